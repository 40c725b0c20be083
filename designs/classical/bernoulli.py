"""Independent assignment."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.classical.support import product, size_from_log
from designs.design import Design
from designs.errors import InputError, counted, listing
from designs.inputs import as_column, as_count, as_floats, by_arm, labels_of, unit_names
from designs.structure import Strata, Structure


class Bernoulli(Design):
    """A design that assigns each unit independently, so that the arms' sizes are random.

    Parameters
    ----------
    n : int
        The number of units.
    p : float, array_like, Series or mapping, default 0.5
        The probability of treatment, as one number or as one for each unit. A Series or mapping
        labels the units.
    arm_probabilities : array_like or DataFrame, optional
        In place of `p`, the probability of each arm from arm 0 up. Give one row for all units, or a
        row for each unit. A DataFrame's index labels the units.

    Examples
    --------
    >>> import designs
    >>> designs.Bernoulli(2, p=[0.25, 0.5]).arm_probabilities.tolist()
    [[0.75, 0.25], [0.5, 0.5]]
    >>> print(designs.Bernoulli(90, arm_probabilities=[0.5, 0.25, 0.25]))
    Bernoulli assignment of 90 units to 3 arms
    """

    def __init__(self, n: int, p: Any = 0.5, *, arm_probabilities: Any = None) -> None:
        n = as_count(n, "n", 1)
        if arm_probabilities is None:
            labels = labels_of(p)
            one = labels is None and np.ndim(p) == 0
            treated = as_floats(p if one else as_column(p, "p", n), "p")
            if (bad := np.flatnonzero(~((treated >= 0) & (treated <= 1)))).size:
                whose = "" if one else f" for unit {listing(unit_names(labels, bad[:1]))}"
                raise InputError(
                    f"p is {treated.flat[bad[0]]:g}{whose}. It must be between 0 and 1."
                )
            table = as_arm_probabilities(np.stack([1 - treated, treated], axis=-1), n, labels)
        elif np.ndim(p) != 0 or p != 0.5:
            raise InputError("Give either p or arm_probabilities, not both.")
        else:
            per_unit = isinstance(arm_probabilities, pd.DataFrame)
            labels = arm_probabilities.index if per_unit else None
            table = as_arm_probabilities(arm_probabilities, n, labels)
        super().__init__(n, table.shape[1], labels)
        self.chance_table = table

    @property
    def support_size(self) -> float:
        return size_from_log(np.log((self.chance_table > 0).sum(axis=1)).sum())

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        uniform = rng.random((size, self.n))
        cuts = np.cumsum(self.chance_table, axis=1)
        cuts /= cuts[:, -1:]  # so that rounding never opens an arm of probability zero
        assignments = np.zeros((size, self.n), dtype=np.int64)
        for cut in cuts.T[:-1]:
            assignments += uniform >= cut
        return assignments

    def _enumerate(self) -> tuple[Ints, Floats]:
        parts = (
            (np.array([unit]), np.argwhere(row > 0), row[row > 0])
            for unit, row in enumerate(self.chance_table)
        )
        return product(parts, int(self.support_size), self.n)

    def why_impossible(self, assignment: Ints, noun: str, labels: pd.Index | None) -> str | None:
        barred = np.flatnonzero(self.chance_table[np.arange(self.n), assignment] == 0)
        if not barred.size:
            return None
        return f"{noun} {listing(unit_names(labels, barred))} got an arm that has probability 0"

    @cached_property
    def structure(self) -> Structure:
        return Structure(Strata(np.arange(self.n), np.arange(self.n), self.chance_table, None))

    @property
    def is_exchangeable(self) -> bool:
        return bool((self.chance_table == self.chance_table[0]).all())

    def _describe(self, noun: str) -> str:
        text = f"Bernoulli assignment of {counted(self.n, noun)}"
        if self.arms > 2:
            return f"{text} to {self.arms} arms"
        low, high = self.chance_table[:, 1].min(), self.chance_table[:, 1].max()
        return f"{text}, p = {low:g}" + ("" if low == high else f" to {high:g}")


def as_arm_probabilities(values: Any, n: int, labels: pd.Index | None) -> Floats:
    """A table of units by arms whose rows are probability distributions."""
    table = as_floats(by_arm(values, "arm_probabilities"), "arm_probabilities")
    if table.ndim not in (1, 2) or table.shape[-1] < 2 or table.shape[:-1] not in ((), (n,)):
        raise InputError(
            f"arm_probabilities has shape {table.shape}. Give one probability for each of at least "
            f"two arms, either once or in {counted(n, 'row')}, one per unit."
        )
    rows = np.atleast_2d(table)
    bad = np.flatnonzero(~(rows >= 0).all(axis=1) | ~(np.abs(rows.sum(axis=1) - 1) < 1e-8))
    if bad.size:
        whose = f" of unit {listing(unit_names(labels, bad[:1]))}" if table.ndim == 2 else ""
        raise InputError(
            f"The probabilities{whose} for arms 0, 1, ... come to "
            f"{', '.join(f'{x:g}' for x in rows[bad[0]])}. Each must be between 0 and 1, and "
            "together they must sum to 1."
        )
    return np.broadcast_to(rows / rows.sum(axis=1, keepdims=True), (n, rows.shape[1]))
