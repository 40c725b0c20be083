"""The ERL estimate and the estimate of its variance, from the exposures' moments.

Unit i contributes t_i = y_i (x_i − E x_i) / Var x_i, whose mean is its slope β_i. Cov(t_i, t_j) is
estimated by t_i t_j − y_i y_j S_ij. Here S_ij is the residual of x_i x_j on 1, x_i and x_j, divided
by its variance, which gives y_i y_j S_ij the mean β_i β_j. This solves the linear systems of
Harshaw et al. (2021), in standardized exposures, where rounding error is least.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from designs.arrays import Bools, Floats
from optvb.bipartite.moments import Moments, Pairs

_DEGENERATE = 1e-9
"""A residual with less than this share of the second moment is taken for rounding error."""


@dataclass(frozen=True)
class Estimates:
    effect: float
    variance: float
    """Unbiased if nothing is degenerate, and otherwise conservative. It can be negative."""
    replacement: float
    """Σ t_i² |Corr(x_i, x_j)| / n², which is never negative."""
    pairs: int
    degenerate_units: int
    degenerate_pairs: int

    @property
    def usable_variance(self) -> float:
        """The square of the standard error."""
        if self.variance >= 0:
            return self.variance
        return max(self.replacement, -self.variance)


def estimates(y: Floats, x: Floats, moments: Moments, blocks: Iterable[Pairs]) -> Estimates:
    """The estimates for outcomes y at exposures x, in one pass over the blocks of pairs."""
    n = len(y)
    terms = y * (x - moments.marginals.mean) / moments.marginals.variance
    scale = np.sqrt(moments.standardization.variance)
    standard, scaled = (x - moments.standardization.mean) / scale, y / scale
    own, copies, correlation = np.zeros(n), np.ones(n), np.ones(n)
    crossed, pairs, degenerate_units, degenerate_pairs = 0.0, 0, 0, 0
    for block in blocks:
        i, j, same = block.first, block.second, block.first == block.second
        S, degenerate = _product_weights(block, standard[i], standard[j], same)
        covariances = terms[i] * terms[j] - scaled[i] * scaled[j] * S
        own[i[same]] = covariances[same]  # a degenerate unit has S = 0, so it is left with t_i²
        crossed += 2 * covariances[~same & ~degenerate].sum()
        for side in (i, j):
            # A degenerate pair's two covariances give way to the two variances, which bound them.
            copies += np.bincount(side[degenerate & ~same], minlength=n)
            correlation += np.bincount(side, np.abs(block.moments[0]) * ~same, minlength=n)
        pairs += int((~same).sum())
        degenerate_units += int((degenerate & same).sum())
        degenerate_pairs += int((degenerate & ~same).sum())
    return Estimates(
        float(terms.mean()),
        float(copies @ own + crossed) / n**2,
        float(correlation @ terms**2) / n**2,
        pairs,
        degenerate_units,
        degenerate_pairs,
    )


def _product_weights(pairs: Pairs, a: Floats, b: Floats, same: Bools) -> tuple[Floats, Bools]:
    """S at the standardized exposures a and b, and where it does not exist and is given as 0."""
    ab, aab, abb, aabb = pairs.moments
    apart = 1 - ab**2  # the variance of b − E[ab] a, the part of b that a does not explain
    collinear = apart <= _DEGENERATE
    covariance = abb - ab * aab
    slope = np.divide(covariance, apart, out=np.zeros_like(ab), where=~collinear)
    variance = aabb - ab**2 - aab**2 - slope * covariance
    degenerate = (collinear & ~same) | (variance <= _DEGENERATE * aabb)
    residual = a * b - ab - aab * a - slope * (b - ab * a)
    return np.divide(residual, variance, out=np.zeros_like(ab), where=~degenerate), degenerate
