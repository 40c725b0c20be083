"""Optimal pair matching, after Greevy, Lu, Silber and Rosenbaum (2004)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from designs.arrays import Floats, Ints
from designs.balancing.scaling import scaled
from designs.classical.fixed import Blocked, Paired
from designs.covariates import Covariates
from designs.errors import InputError, counted, listing
from designs.inputs import as_choice, as_positive, unit_names
from designs.memory import require_memory
from designs.messages import option

_RESOLUTION = 2.0**46
"""The matching works in whole numbers, so distances keep this many parts of the largest."""


def optimal_pairs(
    covariates: Any, *, caliper: float | None = None, leftover: str = "refuse", scale: str = "auto"
) -> Paired | Blocked:
    """Build the matched-pair design with the least total distance within its pairs.

    This is the optimal matching of Greevy, Lu, Silber and Rosenbaum (2004). The distance is
    Euclidean, on the scaled covariates, and Edmonds's algorithm finds the exact optimum.

    Parameters
    ----------
    covariates : array_like or DataFrame
        One row for each unit. A DataFrame labels the units, and may have categorical columns.
    caliper : float, optional
        The largest distance that is allowed within a pair, after scaling. As many pairs as possible
        are formed, and among such matchings the one with the least total distance is taken.
    leftover : {"refuse", "pool"}, default "refuse"
        What to do if the caliper, or an odd number of units, leaves some unpaired. "refuse" raises
        an error. "pool" randomizes them as one block, except that a single such unit joins the pair
        of its nearest neighbour to make a triple.
    scale : {"auto", "none", "standardize", "whiten"}, default "auto"
        How the covariates are scaled, as for `GSW`. "whiten" gives the Mahalanobis distance.

    Returns
    -------
    Paired or Blocked
        The design, whose `blocks` hold each unit's pair. It is `Blocked` if units were left over.

    Examples
    --------
    >>> import designs
    >>> designs.optimal_pairs([23, 61, 25, 58]).blocks.tolist()
    [0, 1, 0, 1]
    """
    pool = as_choice(leftover, "leftover", ("refuse", "pool")) == "pool"
    limit = np.inf if caliper is None else as_positive(caliper, "caliper")
    table = Covariates.parse(covariates)
    points, n = scaled(table, scale), len(table.values)
    if n == 1:
        raise InputError("One unit cannot be paired. Use Bernoulli.")
    if n % 2 and not pool:
        raise InputError(
            f"An odd number of units cannot be paired, and there are {n:,}. Add or drop one, or "
            f"pass {option('leftover', 'pool')} for one block of three."
        )
    require_memory(
        200.0 * n**2,
        f"Matching {n:,} units",
        f"Use {option('method', 'covariate-blocks', python='covariate_blocks')} with "
        f"{option('size', 2)} instead.",
    )
    size = np.abs(points).max() or 1
    distances = cdist(points / size, points / size) * size
    slack = 4 * points.shape[1] * np.finfo(float).eps * size  # a pair at the caliper is within it
    blocks = np.full(n, -1)
    pairs = _match(distances, limit + slack)
    blocks[pairs] = np.arange(len(pairs))[:, None]
    left = np.flatnonzero(blocks < 0)
    if left.size and not pool:
        raise InputError(
            f"A caliper of {limit:g} leaves {counted(len(left), 'unit')} unpaired: "
            f"{listing(unit_names(table.labels, left))}. Widen it, or pass "
            f"{option('leftover', 'pool')} to randomize them as one block."
        )
    if left.size == 1:
        blocks[left] = blocks[np.where(blocks < 0, np.inf, distances[left[0]]).argmin()]
    labelled = blocks if table.labels is None else pd.Series(blocks, table.labels)
    design = Blocked(labelled) if left.size else Paired(labelled)
    design.matched_on = points
    return design


def _match(distances: Floats, limit: float) -> Ints:
    """As many pairs within the limit as possible, of least total distance, one a row."""
    n, close = len(distances), distances <= limit
    # A pair that is too far apart costs more than all others together, and is dropped afterwards.
    costs = np.where(close, distances / (distances[close].max() or 1), n)
    costs = np.rint(costs * _RESOLUTION / (costs.max() or 1))
    pairs = _perfect_matching(np.pad(costs, (0, n % 2)))  # an odd unit gets a free partner
    pairs = pairs[pairs[:, 1] < n]
    return pairs[close[tuple(pairs.T)]]


def _perfect_matching(costs: Floats) -> Ints:
    import rustworkx

    # Every perfect matching pays each unit's price once, so prices leave the best one as it is.
    # These make most of its pairs cost nothing, and the blossom algorithm then finds them at once.
    prices = _prices(costs)
    first, second = np.triu_indices(len(costs), 1)
    reduced = 2 * costs[first, second] - prices[first] - prices[second]
    gains = 1 + reduced.max() - reduced
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(costs)))
    graph.add_edges_from(list(zip(first.tolist(), second.tolist(), gains.tolist(), strict=True)))
    pairs = rustworkx.max_weight_matching(graph, max_cardinality=True, weight_fn=int)
    return np.array(sorted(map(sorted, pairs)))


def _prices(costs: Floats) -> Floats:
    """Twice the dual solution of the fractional matching problem, by Bellman and Ford's method."""
    costs = costs + np.diag(np.full(len(costs), np.inf))
    units, partners = linear_sum_assignment(costs)
    own, theirs = costs[units, partners], np.zeros(len(costs))
    for _ in units:
        previous = theirs
        theirs = (costs - (own - previous[partners])[:, None]).min(axis=0)
        if np.array_equal(theirs, previous):
            break
    return own - theirs[partners] + theirs
