"""What the analyses of a particular design share: their data, and a test of a sharp null."""

import math
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.balancing.outcomes import as_outcome
from designs.design import Design
from designs.inputs import as_choice, labels_of, shared_labels
from optvb.advice.assignment import review_design
from optvb.advice.values import OUTCOME, Column
from optvb.display.card import Card
from optvb.display.export import Exportable
from optvb.errors import InputError

_TIE = 1e-10


@dataclass(frozen=True, kw_only=True, repr=False)
class Significance(Exportable):
    """A test of the hypothesis that every unit's effect equals `effect`."""

    test: str
    outcome: str
    effect: float
    alternative: str
    statistic: float
    """Its observed value, after `effect` is taken out of the outcomes."""
    p_value: float
    draws: int | None
    """The number of simulated statistics, or None if every assignment was listed."""

    def tidy(self) -> pd.DataFrame:
        """One row."""
        return pd.DataFrame([asdict(self)])

    def as_card(self) -> Card:
        title = f"{self.outcome}: {self.test} test ({self.alternative})"
        return Card(title, table=self.figures_table(), notes="\n".join(self.footnotes()))

    def table_row(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "draws"}

    def footnotes(self) -> list[str]:
        source = "all assignments" if self.draws is None else f"{self.draws:,} draws"
        return [
            "The null hypothesis is that every unit has the null effect.",
            f"The p-value is from {source}.",
        ]


def as_hypothesis(effect: Any, alternative: str) -> float:
    as_choice(alternative, "alternative", ("two-sided", "greater", "less"))
    if not isinstance(effect, Real) or not math.isfinite(effect):
        raise InputError(f"effect must be a finite number, not {effect!r}.")
    return float(effect)


def tail(
    observed: float, others: Floats, alternative: str, scale: float, chances: Floats | None = None
) -> float:
    """The chance of a statistic as extreme, counting those within rounding of `scale` as ties.

    Without `chances` the others are draws, and the observed one counts as one more of them.
    """
    turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    extreme = turn(others) >= turn(observed) - _TIE * scale
    if chances is None:
        return float((1 + extreme.sum()) / (1 + len(others)))
    return float(chances[extreme].sum() / chances.sum())


def as_data(outcome: Any, assignment: Any, design: Design) -> tuple[Floats, Ints, str]:
    """The outcomes and the assignment, checked against the design, and the outcome's name."""
    if not isinstance(design, Design):
        raise TypeError("design must be the design that was used, such as designs.Complete(n, m).")
    if (labels := design.labels) is None:
        labels = shared_labels(outcome=labels_of(outcome), assignment=labels_of(assignment))
    name = outcome.name if isinstance(outcome, pd.Series) else None
    y, z = as_outcome(outcome, design.n, labels), design.check(assignment)
    column = Column("outcome", "outcome" if name is None else str(name), y)
    OUTCOME.review(column)
    review_design(design, z, outcome, assignment)
    return y, z, column.name
