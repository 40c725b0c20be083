"""Outcomes that must be known for every unit, and their means by arm."""

from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.design import Design
from designs.errors import InputError, listing, show
from designs.inputs import as_column, as_floats, unit_names


def as_outcome(outcome: Any, n: int, labels: pd.Index | None) -> Floats:
    """One finite number per unit."""
    y = as_floats(as_column(outcome, "outcome", n, labels), "outcome")
    if (missing := np.flatnonzero(~np.isfinite(y))).size:
        raise InputError(
            f"The outcome is missing or infinite for unit {listing(unit_names(labels, missing))}. "
            "Supply it for every unit."
        )
    if np.abs(y).max() > 1e100:
        raise InputError("The outcomes exceed 1e100, too large to square. Rescale them.")
    return y


def as_two_arms(contrast: Any, arms: int) -> tuple[int, int]:
    """The arms to compare, first minus second."""
    if contrast is None and arms == 2:
        return 1, 0
    pair = list(contrast) if isinstance(contrast, list | tuple | np.ndarray) else []
    if len(pair) != 2 or pair[0] == pair[1] or any(arm not in range(arms) for arm in pair):
        raise InputError(
            f"contrast is {show(contrast)}. Give two of the arms {listing(range(arms))}, such as "
            "(1, 0)."
        )
    return int(pair[0]), int(pair[1])


def arm_weights(design: Design) -> Floats:
    """Units by arms: inverse probabilities where the design knows them, and otherwise ones."""
    chances = design.arm_probabilities
    if chances is None:
        return np.ones((design.n, design.arms))
    return 1 / np.where(chances > 0, chances, np.inf)


def arm_means(values: Floats, assignments: Ints, weights: Floats, arm: int) -> Floats:
    """Assignments by columns of `values`: their weighted means in an arm; NaN if it is empty."""
    weighted = weights[:, arm, None] * np.c_[values, np.ones(len(values))]
    totals = (assignments == arm).astype(float) @ weighted
    return totals[:, :-1] / np.where(totals[:, -1:] > 0, totals[:, -1:], np.nan)
