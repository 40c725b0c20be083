"""Blocks of units with similar covariates."""

from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.balancing.scaling import centred, principal_axes, scaled, unit_rows
from designs.classical.fixed import Blocked
from designs.covariates import Covariates
from designs.errors import InputError, counted
from designs.inputs import as_count, as_positive


def covariate_blocks(
    covariates: Any,
    *,
    size: int | None = None,
    bins: int | None = None,
    p: float = 0.5,
    scale: str = "auto",
) -> Blocked:
    """Build a blocked design in which the units of a block have similar covariates.

    Parameters
    ----------
    covariates : array_like or DataFrame
        One row for each unit. A DataFrame labels the units, and may have categorical columns.
    size : int, optional
        The number of units in a block, which is 4 by default. One block also takes the remainder.
        The blocks are found by cutting the units in two, again and again, across the direction in
        which they spread most.
    bins : int, optional
        In place of `size`, the number of bins into which each covariate is cut, at its quantiles. A
        covariate with no more values than that keeps its values. Each combination of bins is a
        block, and the units that would be alone in theirs are pooled.
    p : float, default 0.5
        The share of each block to treat. It is rounded to leave at least one unit in each arm.
    scale : {"auto", "none", "standardize", "whiten"}, default "auto"
        How the covariates are scaled before they are cut by `size`, as for `GSW`.

    Returns
    -------
    Blocked
        The design, whose `blocks` hold each unit's block.

    Examples
    --------
    >>> import designs
    >>> print(designs.covariate_blocks([21, 64, 25, 58, 23, 61, 27, 66], size=4))
    complete randomization of 8 units within 2 blocks, 4 treated units
    """
    if size is not None and bins is not None:
        raise InputError("Give either size or bins, not both.")
    if as_positive(p, "p", 1) == 1:
        raise InputError("p is 1, which leaves no controls. It must be above 0 and below 1.")
    table = Covariates.parse(covariates)
    points = scaled(table, scale)
    least = 2 if bins is not None else as_count(4 if size is None else size, "size", 2)
    if len(points) < least:
        raise InputError(
            f"A block needs {least} units, and there are only {counted(len(points), 'unit')} in "
            "all. Use a smaller size, or Bernoulli."
        )
    if bins is None:
        blocks = _by_cutting(unit_rows(points), least)
    else:
        blocks = _by_cells(table.values, as_count(bins, "bins", 2))
    sizes = np.bincount(blocks)
    treated = np.clip(np.ceil(p * sizes - 0.5), 1, sizes - 1)
    labelled = blocks if table.labels is None else pd.Series(blocks, table.labels)
    design = Blocked(labelled, dict(enumerate(treated)))
    design.matched_on = points
    return design


def _by_cutting(points: Floats, size: int) -> Ints:
    blocks, count = np.empty(len(points), dtype=np.int64), 0
    pending = [np.arange(len(points))]
    while pending:
        members = pending.pop()
        if len(members) < 2 * size:
            blocks[members], count = count, count + 1
        else:
            pending += [members[half] for half in _cut(centred(points[members]), size)]
    return blocks


def _cut(points: Floats, size: int) -> list[Ints]:
    """The two sides of the cut along the first principal axis that leaves the least spread."""
    n, axes = len(points), principal_axes(points)[0]
    order = np.argsort(axes[:, 0], kind="stable") if axes.size else np.arange(n)
    cuts = np.arange(size, n - size + 1, size)
    between = np.sum(np.cumsum(points[order], axis=0)[cuts - 1] ** 2, axis=1) / (cuts * (n - cuts))
    return np.split(order, [cuts[between.argmax() if axes.size else len(cuts) // 2]])


def _by_cells(values: Floats, bins: int) -> Ints:
    codes = np.column_stack([_coarsened(column, bins) for column in values.T])
    cells = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    alone = np.flatnonzero(np.bincount(cells)[cells] == 1)
    cells[alone] = -1
    if alone.size == 1:  # it joins the cell that differs from its own in the fewest covariates
        differences = (codes != codes[alone]).sum(axis=1)
        cells[alone] = cells[np.where(cells < 0, np.inf, differences).argmin()]
    return np.unique(cells, return_inverse=True)[1]


def _coarsened(column: Floats, bins: int) -> Ints:
    distinct = np.unique(column)
    if len(distinct) <= bins:
        return np.searchsorted(distinct, column)
    # A cut at the largest value would separate nothing.
    edges = np.minimum(np.quantile(column, np.arange(1, bins) / bins), distinct[-2])
    return np.searchsorted(edges, column)
