"""Plain ERL's estimate and the estimate of its variance, from the exposures' moments.

Unit i contributes t_i = y_i (x_i − E x_i) / Var x_i, whose mean is its slope β_i. Cov(t_i, t_j) is
estimated by t_i t_j − y_i y_j S_ij. Here S_ij is the residual of x_i x_j on 1, x_i and x_j, divided
by its variance, which gives y_i y_j S_ij the mean β_i β_j. This solves the linear systems of
Harshaw et al. (2023), in standardized exposures, where rounding error is least.

A residual of small variance makes S_ij noisy. The fallback for terms that have no residual is
conservative for any set of terms fixed in advance, so the standard error can extend it to those.
"""

from collections.abc import Iterable

import numpy as np

from designs.arrays import Bools, Floats
from optvb.advice.marketplace import Diagnostics
from optvb.bipartite.moments import PairBlock, PairMoments
from optvb.inference.estimate import Linearized, Uncertainty

_DEGENERATE = 1e-9
"""A residual with less than this share of the second moment is taken for rounding error."""
_NEARLY_DEGENERATE = 0.1
"""A residual's variance. Independent exposures have 1, and normal ones 1 to 2."""
_STEADY_DF = 100
"""Noise that alone leaves fewer degrees of freedom than this makes the estimate fragile."""


class _Covariances:
    """The sum of the estimated covariances, in which some terms take the fallback."""

    def __init__(self, terms: Floats) -> None:
        self.own, self.copies, self.crossed = terms**2, np.ones(len(terms)), 0.0
        self.units = self.pairs = 0

    def add(self, block: PairBlock, covariances: Floats, fallback: Bools) -> None:
        same = block.first == block.second
        self.own[block.first[same & ~fallback]] = covariances[same & ~fallback]
        self.crossed += 2 * covariances[~same & ~fallback].sum()
        for side in (block.first, block.second):
            # A pair's two covariances give way to the two variances, which bound them.
            np.add.at(self.copies, side[fallback & ~same], 1.0)
        self.units += int((fallback & same).sum())
        self.pairs += int((fallback & ~same).sum())

    @property
    def variance(self) -> float:
        return float(self.copies @ self.own + self.crossed) / len(self.own) ** 2


def plain_erl(
    y: Floats,
    x: Floats,
    moments: PairMoments,
    blocks: Iterable[PairBlock],
    emphasis: Floats | float = 1.0,
) -> tuple[Uncertainty, Diagnostics, dict[str, int]]:
    """The estimate for outcomes y at exposures x, in one pass over the blocks of pairs.

    The estimand is the mean over all the units of their slopes times their `emphasis`. The raw
    variance is unbiased if nothing is degenerate, and otherwise conservative. The counts that are
    returned last are those of `ErlCertificate`.
    """
    n = len(y)
    y = y * emphasis
    terms = y * (x - moments.marginals.mean) / moments.marginals.variance
    scale = np.sqrt(moments.standardization.variance)
    standard, scaled = (x - moments.standardization.mean) / scale, y / scale
    shares = scale**-2 / np.sum(scale**-2)  # of the variance, for independent outcomes
    emphasized = shares * emphasis**2 / np.sum(shares * emphasis**2)
    exact, steady, correlation = _Covariances(terms), _Covariances(terms), np.ones(n)
    pairs, overlap, noise = 0, 0.0, 0.0
    for block in blocks:
        i, j, same = block.first, block.second, block.first == block.second
        S, spread = _product_weights(block, standard[i], standard[j], same)
        covariances = terms[i] * terms[j] - scaled[i] * scaled[j] * S
        degenerate, near = spread == 0, spread < _NEARLY_DEGENERATE
        exact.add(block, covariances, degenerate)
        steady.add(block, covariances, near)
        for side in (i, j):
            correlation += np.bincount(side, np.abs(block.moments[0]) * ~same, minlength=n)
        weights = (2 - same) * shares[i] * shares[j]
        overlap += ((2 - same) * emphasized[i] * emphasized[j]) @ block.moments[0] ** 2
        noise += np.sum(weights[near & ~degenerate] / spread[near & ~degenerate])
        pairs += int((~same).sum())
    used = steady if noise * _STEADY_DF > 1 else exact
    variance = used.variance
    if variance < 0:  # Σ t_i² |Corr(x_i, x_j)| / n² never is
        variance = max(float(correlation @ terms**2) / n**2, -variance)
    counts = {
        "pairs": pairs,
        "degenerate_units": exact.units,
        "degenerate_pairs": exact.pairs,
        "fragile_terms": used.units + used.pairs - exact.units - exact.pairs,
    }
    # The pairs are too many to keep, so the form has been applied as it was made.
    found = Uncertainty(Linearized(terms.mean(), y), None, exact.variance, variance, np.inf)
    return found, Diagnostics(1 / overlap, replaced=used.variance < 0), counts


def _product_weights(pairs: PairBlock, a: Floats, b: Floats, same: Bools) -> tuple[Floats, Floats]:
    """S at the standardized exposures a and b, and the residual's variance; 0 if degenerate."""
    ab, aab, abb, aabb = pairs.moments
    apart = 1 - ab**2  # the variance of b − E[ab] a, the part of b that a does not explain
    collinear = apart <= _DEGENERATE
    covariance = abb - ab * aab
    slope = np.divide(covariance, apart, out=np.zeros_like(ab), where=~collinear)
    variance = aabb - ab**2 - aab**2 - slope * covariance
    variance[(collinear & ~same) | (variance <= _DEGENERATE * aabb)] = 0
    residual = a * b - ab - aab * a - slope * (b - ab * a)
    return np.divide(residual, variance, out=np.zeros_like(ab), where=variance > 0), variance
