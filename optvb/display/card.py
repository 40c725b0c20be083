"""One description of an object serves both the terminal and Jupyter."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from optvb.display.table import CELL, RULE, DisplayTable, html_table
from optvb.escaping import escape_html


@dataclass(frozen=True)
class Card:
    title: str
    fields: Mapping[str, str] = field(default_factory=dict)
    table: DisplayTable | None = None
    notes: str = ""
    """A paragraph on each line."""

    def text(self) -> str:
        """Sentences are left whole, for the terminal to wrap at its own width."""
        margin = max(map(len, self.fields), default=0)
        lines = [self.title, *(f"  {name:{margin}}  {text}" for name, text in self.fields.items())]
        lines += [textwrap.indent(self.table.text(), "  ")] if self.table else []
        return "\n".join(lines + self.notes.splitlines())

    def html(self) -> str:
        style = f"{CELL};text-align:left"
        rows = [
            [
                f'<th style="{style};white-space:nowrap">{escape_html(name)}</th>',
                f'<td style="{style}">{escape_html(text)}</td>',
            ]
            for name, text in self.fields.items()
        ]
        parts = [f"<strong>{escape_html(self.title)}</strong>"]
        parts += [html_table(rows)] if rows else []
        parts += [self.table.html()] if self.table else []
        parts += [
            f'<div style="font-size:92%">{escape_html(note)}</div>'
            for note in self.notes.splitlines()
        ]
        # The classes keep MathJax from reading the dollar signs in a label.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore" style="border-left:{RULE};'
            f'padding-left:.8em;max-width:56em;line-height:1.4">{"".join(parts)}</div>'
        )


class Displayed(ABC):
    """Shown as its card."""

    @abstractmethod
    def as_card(self) -> Card:
        """What a reader should see."""

    def __repr__(self) -> str:
        return self.as_card().text()

    def _repr_html_(self) -> str:
        return self.as_card().html()
