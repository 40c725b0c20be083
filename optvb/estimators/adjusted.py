"""The estimator "adjusted": a weighted regression on all that the design knows.

Without blocks it is a `Regression` with weights 1/π. With blocks it also has a level for each
block, and the weights of each exposure within a block are scaled to sum to the block's size. The
estimate is then the mean of the blocks' own effects, weighted by their sizes. Plain fixed effects
weight them by their precision instead, and miss the average effect where both the effects and the
probabilities differ by block.
"""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Floats, Ints, one_hot
from designs.memory import require_memory
from designs.messages import option
from optvb.estimators.absorbed import Absorbed, totals_by
from optvb.estimators.base import Draws, Fit, Precision
from optvb.estimators.estimand import Estimand
from optvb.estimators.model import slope_inverse
from optvb.estimators.regression import Regression

_UNMET = 1e-6
"""A larger gap between what the weights should sum to and what they do is not rounding."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignAdjusted(Regression):
    """It is a mere name until `optvb.problem.adjustment` has told it what the design knows."""

    name: str = "adjusted"
    shared: bool = True
    weighting: str = "inverse"
    terms: tuple[str, ...] | None = None
    """What it adjusts for, in words. None until it has met a design."""
    groups: Ints | None = None
    """Each covered unit's block, if blocks have levels of their own."""
    emphasis: Floats | None = None
    """Each covered unit's weight in the average effect, with mean one, if those differ."""

    uses_design = True

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        return self.terms or ()

    @property
    def block_count(self) -> int:
        """How many levels are absorbed."""
        return 0 if self.groups is None else int(self.groups.max()) + 1

    def unit_weights(self, estimand: Estimand) -> Floats:
        plain = super().unit_weights(estimand)
        return plain if self.emphasis is None else plain * self.emphasis

    @property
    def emphasis_in_words(self) -> str | None:
        if self.emphasis is None:
            return None
        return (
            "each block weighted by its number of units and the clusters of a small block weighted "
            "equally, as by Imai, King and Nall (2009)"
        )

    def limiting_weights(self, estimand: Estimand) -> Floats:
        plain = estimand.inverse_weights
        return plain if self.emphasis is None else plain * self.emphasis

    def weights(self, estimand: Estimand, assignments: Ints, exposures: Ints) -> Floats:
        if self.groups is None:
            return super().weights(estimand, assignments, exposures)
        draws = Draws.of(estimand, exposures)
        if not draws.entries.size:
            return np.full(exposures.shape, np.nan)
        found = self._within_blocks(draws)[0]
        weights = draws.by_unit(found)
        unmet = np.abs(found @ draws.indicators.T - estimand.coefficients).max(axis=1)
        weights[unmet > _UNMET * np.abs(estimand.coefficients).max()] = np.nan
        return weights

    def fit(self, draws: Draws, y: Floats, problem: Precision) -> Fit:
        if self.groups is None:
            return super().fit(draws, y, problem)
        weights, X, H, absorbed = self._within_blocks(draws)
        origins = draws.origins(y)
        y = draws.seen * (y - origins[:, draws.blocks])
        effect = np.vecdot(weights, y) + origins @ draws.estimand.coefficients
        within = absorbed.centred(y[:, None])
        residuals = draws.seen * (within - np.vecdot(H, within)[:, None] @ X)[:, 0]
        return Fit(effect, weights, residuals, X, H, absorbed).without_rounding(y)

    def smoother(self, draws: Draws) -> tuple[Floats, Floats, Floats]:
        """With an indicator for each block, as the sandwich estimators of variance expect."""
        if self.groups is None:
            return super().smoother(draws)
        require_memory(
            56.0 * draws.seen.size * self.block_count,
            f"A sandwich estimator with {self.block_count:,} block indicators",
            f"Use the bound's own standard error, or {option('estimator', 'hajek')}.",
        )
        weights, _, H, absorbed = self._within_blocks(draws)
        Z = self.regressors(draws.estimand, draws.entries)[1:]
        arms = len(draws.estimand.levels) - 1
        # From the coefficients of regressors that were partialled out to those of Z itself.
        H[:, :arms] -= (H[:, :arms] @ Z[arms:].T) @ H[:, arms:]
        indicators = absorbed.members.T.toarray()
        means = indicators * absorbed.shares[:, None]
        means -= (means @ Z.T) @ H
        return weights, np.vstack([Z, indicators]), np.hstack([H, means])

    def review(self, draws: Draws, y: Floats) -> None:
        if self.groups is None or self.basis is None:
            return super().review(draws, y)
        estimand, levels = draws.estimand, len(draws.estimand.levels)
        weights, X, H, absorbed = self._within_blocks(draws)
        # A covariate that the blocks determine loses its slope too, but that does no harm.
        slopes = self.regressors(estimand, draws.entries)[levels:]
        unmet = self._wanted(estimand) - slopes @ weights[0]
        if np.abs(unmet).max(initial=0) > _UNMET * np.abs(estimand.coefficients).max():
            self.review_lost(draws, unmet[None])
        own = absorbed.shares[0]
        leverage = own + np.einsum("ij,ij->j", X[0], H[0])
        return self.review_leverage(draws, np.where(own < 1, leverage, 0))

    def _within_blocks(self, draws: Draws) -> tuple[Floats, Floats, Floats, Absorbed]:
        """The weights, X and H of a `Fit`, by partialling out blocks, then exposures."""
        assert self.groups is not None
        estimand, levels = draws.estimand, len(draws.estimand.levels)
        groups = self.groups[draws.covered]
        masses = self._masses(draws, groups)
        totals = totals_by(masses, one_hot(groups))
        absorbed = Absorbed(groups, masses / np.where(totals > 0, totals, 1)[:, groups])
        size = np.maximum(totals.sum(axis=1), np.finfo(float).tiny)
        masses /= size[:, None]

        Z = self.regressors(estimand, draws.entries)
        X = absorbed.centred(Z[None, 1:])  # the blocks' levels stand in for the first intercept
        arms, slopes = X[:, : levels - 1], X[:, levels - 1 :]
        to_arms = _least_squares(arms, masses, None)
        slopes -= (slopes @ to_arms.mT) @ arms
        to_slopes = _least_squares(slopes, masses, self.metric(levels))

        weights = estimand.coefficients.sum() * masses
        for rows, wanted, H in (
            (Z[1:levels], estimand.coefficients[1:], to_arms),
            (Z[levels:], self._wanted(estimand), to_slopes),
        ):
            weights += ((wanted - weights @ rows.T)[:, None] @ H)[:, 0]
        return weights, X, np.concatenate([to_arms, to_slopes], axis=1), absorbed

    def _masses(self, draws: Draws, groups: Ints) -> Floats:
        """Weights 1/π, scaled to the block's size wherever a block shows every exposure."""
        assert self.groups is not None
        levels, due = len(draws.estimand.levels), self.unit_weights(draws.estimand)
        sizes = np.bincount(self.groups, due)
        masses = draws.seen * due[draws.covered] / draws.chances
        cells = groups * levels + draws.blocks
        totals = totals_by(masses, one_hot(cells, len(sizes) * levels))
        totals = totals.reshape(len(masses), len(sizes), levels)
        whole = (totals > 0).all(axis=2, keepdims=True)
        factors = np.divide(sizes[:, None], totals, out=np.ones_like(totals), where=whole)
        return masses * factors.reshape(len(masses), -1)[:, cells]

    def _wanted(self, estimand: Estimand) -> Floats:
        """What the weights must make of each slope's regressor: its mean in the contrast."""
        if self.basis is None:
            return np.zeros(0)
        means = self.basis.values @ self.unit_weights(estimand)
        each = np.outer(estimand.coefficients, means)
        return each.sum(axis=0) if self.shared else each.ravel()


def _least_squares(X: Floats, masses: Floats, metric: Floats | None) -> Floats:
    """The map from outcomes to the coefficients of X, for masses that sum to one."""
    weighted = X * masses[:, None]
    return slope_inverse(weighted @ X.mT, metric) @ weighted
