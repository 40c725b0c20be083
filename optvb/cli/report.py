"""An analysis, as text for people or as JSON for programs."""

import json
import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from designs.errors import counted, listing
from optvb.inference.result import COVERAGE_CAVEAT, Result

_WIDTH = 96
_MARGIN = 11


@dataclass(frozen=True)
class Report:
    design: str
    exposure: str
    units: int
    left_out: list[str]
    optimal: Result
    baseline: Result

    def as_text(self) -> str:
        result = self.optimal
        covered = counted(self.units - len(self.left_out), "unit")
        estimand = f"{result.term}: the average effect on {result.outcome!r} over {covered}"
        if self.left_out:
            estimand += f"\nleft out as unexposable: {listing(self.left_out)}"
        counts = ", ".join(f"{level}: {count:,}" for level, count in result.counts.items())
        header = [
            "Bound",
            "Std. error",
            "df",
            f"{100 * result.confidence_level:g}% interval",
            "p-value",
        ]
        rows = [
            [
                each.bound,
                number(each.std_error, 4),
                f"{each.df:.1f}" if math.isfinite(each.df) else "normal",
                "[{}, {}]".format(*(number(end, 4) for end in each.conf_int())),
                f"{each.p_value:.3g}",
            ]
            for each in (result, self.baseline)
        ]
        return "\n".join(
            [
                field("Design", self.design),
                field("Exposure", self.exposure),
                field("Estimand", estimand),
                field("Counts", counts),
                field("Estimate", f"{number(result.estimate, 5)} ({result.estimator})"),
                "",
                table([header, *rows]),
                "",
                field("Certified", f"{result.certificate}\n{COVERAGE_CAVEAT}"),
            ]
        )

    def as_json(self) -> str:
        result = self.optimal
        record = {
            **_figures(result),
            "confidence_level": result.confidence_level,
            "term": result.term,
            "outcome": result.outcome,
            "estimator": result.estimator,
            "design": self.design,
            "exposure": self.exposure,
            "units": self.units,
            "left_out": self.left_out,
            "counts": result.counts,
            "aronow_samii": _figures(self.baseline),
        }
        return json.dumps(record, indent=2, allow_nan=False)


def _figures(result: Result) -> dict[str, object]:
    low, high = result.conf_int()
    certificate = result.certificate
    return {
        "estimate": result.estimate,
        "std_error": result.std_error,
        "df": result.df if math.isfinite(result.df) else None,
        "conf_low": low,
        "conf_high": high,
        "p_value": result.p_value,
        "variance": result.variance,
        "certificate": {
            "valid": certificate.valid,
            "basis": certificate.basis,
            **asdict(certificate),
        },
    }


def number(value: float, digits: int) -> str:
    """`digits` significant digits below 1, and from 1 up two more, with no exponent."""
    if abs(value) < 1:
        return f"{value:.{digits}g}"
    return f"{value:.{max(digits + 1 - int(math.log10(abs(value))), 0)}f}"


def field(name: str, text: str) -> str:
    """A heading with its text wrapped beside it."""
    lines = [part for line in text.splitlines() for part in textwrap.wrap(line, _WIDTH - _MARGIN)]
    return name.ljust(_MARGIN) + ("\n" + " " * _MARGIN).join(lines)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )
