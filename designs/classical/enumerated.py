"""A design given as a list of its assignments."""

from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.design import Design
from designs.errors import InputError, counted
from designs.frames import as_array
from designs.inputs import as_arms, as_column, as_floats, labels_of


class Enumerated(Design):
    """A design of your own, given as a list of its possible assignments.

    Parameters
    ----------
    assignments : array_like or DataFrame
        One row for each assignment, and one column for each unit. A DataFrame's columns label the
        units. Rows may repeat.
    probabilities : array_like, optional
        The probability of each row. They must sum to 1. By default all rows are equally likely.

    Examples
    --------
    >>> import designs
    >>> design = designs.Enumerated([[1, 0, 0], [0, 1, 1]], [0.25, 0.75])
    >>> design.arm_probabilities[:, 1].tolist()
    [0.25, 0.75, 0.75]
    """

    def __init__(self, assignments: Any, probabilities: Any = None) -> None:
        labels = assignments.columns if isinstance(assignments, pd.DataFrame) else None
        try:
            table = as_array(assignments, "assignments")
        except InputError:
            raise
        except ValueError:
            raise InputError(
                "The assignments differ in length. Give each one arm per unit."
            ) from None
        if table.ndim != 2 or not table.size:
            raise InputError(
                f"assignments has shape {table.shape}. Give a table with one assignment a row."
            )
        rows = as_arms(table, "assignments", labels)
        chances = _chances(probabilities, len(rows), labels_of(assignments))
        super().__init__(rows.shape[1], max(2, int(rows.max()) + 1), labels)
        self.listed_rows, same = np.unique(rows[chances > 0], axis=0, return_inverse=True)
        self.listed_chances = np.bincount(same.ravel(), chances[chances > 0])

    @property
    def support_size(self) -> float:
        return float(len(self.listed_rows))

    @property
    def arm_probabilities(self) -> Floats:
        return np.stack(
            [self.listed_chances @ (self.listed_rows == arm) for arm in range(self.arms)], axis=1
        )

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        return self.listed_rows[rng.choice(len(self.listed_rows), size, p=self.listed_chances)]

    def _enumerate(self) -> tuple[Ints, Floats]:
        return self.listed_rows.copy(), self.listed_chances.copy()

    def why_impossible(self, assignment: Ints, noun: str, labels: pd.Index | None) -> str | None:
        listed = (self.listed_rows == assignment).all(axis=1).any()
        return None if listed else "it is not among the listed assignments of positive probability"

    @property
    def is_listed(self) -> bool:
        return True

    def _describe(self, noun: str) -> str:
        return (
            f"a list of {counted(len(self.listed_rows), 'assignment')} of {counted(self.n, noun)}"
        )


def _chances(probabilities: Any, rows: int, row_labels: pd.Index | None) -> Floats:
    if probabilities is None:
        return np.full(rows, 1 / rows)
    chances = as_floats(
        as_column(probabilities, "probabilities", labels=row_labels), "probabilities"
    )
    if len(chances) != rows or not (chances >= 0).all() or abs(chances.sum() - 1) > 1e-8:
        raise InputError(
            f"probabilities must be {counted(rows, 'nonnegative number')}, one per assignment, "
            f"that sum to 1. There are {len(chances)}, from {chances.min():g} up, and they sum to "
            f"{chances.sum():g}."
        )
    return chances / chances.sum()
