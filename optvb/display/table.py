"""A table of plain text, written in each format with that format's escapes."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from optvb.escaping import escape_html, escape_latex, escape_markdown

# Styles are inline and name no colour but a translucent grey, so any theme can show through.
CELL = "padding:.15em 1.2em .15em 0;vertical-align:top;border:0;background:none"
RULE = "1px solid rgba(128,128,128,.5)"

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_MATH = {"−": "-", "≤": r"\le", "≥": r"\ge", "≈": r"\approx", "∞": r"\infty"}


@dataclass(frozen=True)
class DisplayColumn:
    header: str
    cells: Sequence[str]
    numeric: bool = False


@dataclass(frozen=True)
class DisplayTable:
    columns: Sequence[DisplayColumn]
    notes: Sequence[str] = ()
    """Printed under an exported table."""

    def text(self) -> str:
        padded = [
            _padded([" ".join(cell.split()) for cell in (c.header, *c.cells)], c.numeric)
            for c in self.columns
        ]
        return "\n".join("   ".join(row).rstrip() for row in zip(*padded, strict=True))

    def html(self) -> str:
        cells = []
        for column in self.columns:
            style = f"{CELL};text-align:{'right;white-space:nowrap' if column.numeric else 'left'}"
            header = f'<th style="{style};border-bottom:{RULE}">{escape_html(column.header)}</th>'
            body = [f'<td style="{style}">{escape_html(cell)}</td>' for cell in column.cells]
            cells.append([header, *body])
        return html_table(list(zip(*cells, strict=True)))

    def markdown(self) -> str:
        cells = []
        for column in self.columns:
            escaped = [escape_markdown(cell) for cell in (column.header, *column.cells)]
            if column.numeric:  # our own intervals, which no renderer takes for links
                escaped[1:] = column.cells
            header, *body = _padded(escaped, column.numeric, least=3)
            cells.append([header, "-" * (len(header) - 1) + "-:"[column.numeric], *body])
        rows = "\n".join(f"| {' | '.join(row)} |" for row in zip(*cells, strict=True))
        return "\n\n".join([rows, *map(escape_markdown, self.notes)]) + "\n"

    def latex(self) -> str:
        cells = [
            [_latex(c.header), *map(_latex_number if c.numeric else _latex, c.cells)]
            for c in self.columns
        ]
        header, *body = (" & ".join(row) + r" \\" for row in zip(*cells, strict=True))
        alignment = "".join("r" if column.numeric else "l" for column in self.columns)
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *body]
        lines += [r"\hline", r"\end{tabular}"]
        if self.notes:
            lines += [r"\par\smallskip{\footnotesize", *map(_latex, self.notes), r"\par}"]
        return "\n".join(lines) + "\n"


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """From rows of finished cells."""
    body = "".join(f'<tr style="background:none">{"".join(row)}</tr>' for row in rows)
    style = "border-collapse:collapse;table-layout:auto;margin:.4em 0;color:inherit;font:inherit"
    return f'<table style="{style}">{body}</table>'


def _padded(cells: list[str], right: bool, least: int = 0) -> list[str]:
    width = max(least, *map(len, cells))
    return [cell.rjust(width) if right else cell.ljust(width) for cell in cells]


def _latex(text: str) -> str:
    """pdfLaTeX reads accents and dashes, but not the symbols that statisticians put in labels."""
    return re.sub(f"[{_GREEK}{''.join(_MATH)}]", _symbol, escape_latex(text))


def _symbol(match: re.Match[str]) -> str:
    if match[0] in _MATH:
        return f"${_MATH[match[0]]}$"
    name = unicodedata.name(match[0]).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.title() if match[0].isupper() else name.lower()}$"


def _latex_number(cell: str) -> str:
    """In math mode, for true minus signs."""
    math = re.sub(r"e([-+]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", cell)
    math = math.replace("inf", r"\infty").replace("%", r"\%").replace(", ", r",\,")
    return f"${math}$" if cell else ""
