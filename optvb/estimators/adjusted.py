"""The estimator "adjusted": a weighted regression on all that the design knows.

Without blocks it is a `Regression` with weights 1/π. With blocks it also has a level for each
block, and the weights of each exposure within a block are scaled to sum to the block's size. The
estimate is then the mean of the blocks' own effects, weighted by their sizes. Plain fixed effects
weight them by their precision instead, and miss the average effect where both the effects and the
probabilities differ by block.

A level that is fitted from the very outcomes that it adjusts brings a bias, which more blocks do
not average out. Two corrections remove it: `_unbiased_ratios` for blocks of unequal clusters, and
`_leaving_series_out` for the periods that a switchback's series share. The slopes are few, so their
bias vanishes as the experiment grows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from designs.arrays import Bools, Floats, Ints, one_hot
from designs.inputs import joint_codes
from designs.memory import require_memory
from designs.messages import option
from optvb.estimators.absorbed import Absorbed, crossing, group_totals, totals_by
from optvb.estimators.base import Draws, Fit, Flaws, Precision
from optvb.estimators.estimand import Estimand
from optvb.estimators.model import slope_inverse
from optvb.estimators.regression import Regression

_UNMET = 1e-6
"""A larger gap between what the weights should sum to and what they do is not rounding."""


@dataclass(frozen=True)
class _Solution:
    """The parts of a `Fit` that do not depend on the outcomes."""

    weights: Floats
    X: Floats
    H: Floats
    absorbed: Absorbed
    crossed: tuple[Absorbed, ...]
    centred: Callable[[Floats], Floats]
    """Takes all the absorbed terms out of assignments by rows by entries."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignAdjusted(Regression):
    """It is a mere name until `optvb.problem.adjustment` has told it what the design knows.

    Its arrays run over the covered units.
    """

    name: str = "adjusted"
    shared: bool = True
    weighting: str = "inverse"
    terms: tuple[str, ...] | None = None
    """What it adjusts for, in words. None until it has met a design."""
    groups: Ints | None = None
    """Each unit's block or series, if those have levels of their own."""
    emphasis: Floats | None = None
    """Each unit's weight in the average effect, with mean one, if those differ."""
    loose: Bools | None = None
    """The units of blocks too small for a level, if they are too few to share one."""
    clusters: Ints | None = None
    """Each unit's cluster, if blocks hold clusters of unequal weight."""
    times: Ints | None = None
    """Each unit's period or run of periods, if those have levels that the series share."""
    series: Ints | None = None
    """Each unit's series, beside `times`."""
    cycles: Floats | None = None
    """Waves by units, if each of the `groups` has slopes of its own on them."""
    uneven: bool = False
    """Whether it has slopes on counts, whose largest values have much of the leverage."""

    uses_design = True

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        return self.terms or ()

    @property
    def block_count(self) -> int:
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

    def has_ratio_bias(self, clusters: Ints, estimand: Estimand) -> bool:
        """Whether the covered units' clusters, numbered from 0, differ in weight within a block."""
        if self.groups is None or clusters.max() + 1 == len(clusters):
            return False
        shares = np.bincount(clusters, self.unit_weights(estimand))[clusters]
        typical = (np.bincount(self.groups, shares) / np.bincount(self.groups))[self.groups]
        return not np.allclose(shares, typical, rtol=1e-9, atol=0)

    def limiting_weights(self, estimand: Estimand) -> Floats:
        plain = estimand.inverse_weights
        return plain if self.emphasis is None else plain * self.emphasis

    def weights(self, estimand: Estimand, assignments: Ints, exposures: Ints) -> Floats:
        if self.groups is None:
            return super().weights(estimand, assignments, exposures)
        draws = Draws.of(estimand, exposures)
        if not draws.entries.size:
            return np.full(exposures.shape, np.nan)
        found = self._within_blocks(draws).weights
        weights = draws.by_unit(found)
        unmet = np.abs(found @ draws.indicators.T - estimand.coefficients).max(axis=1)
        weights[unmet > _UNMET * np.abs(estimand.coefficients).max()] = np.nan
        return weights

    def fit(self, draws: Draws, y: Floats, problem: Precision) -> Fit:
        if self.groups is None:
            return replace(super().fit(draws, y, problem), uneven=self.uneven)
        found = self._within_blocks(draws)
        origins = draws.origins(y)
        y = draws.seen * (y - origins[:, draws.blocks])
        effect = np.vecdot(found.weights, y) + origins @ draws.estimand.coefficients
        within = found.centred(y[:, None])
        residuals = draws.seen * (within - np.vecdot(found.H, within)[:, None] @ found.X)[:, 0]
        fit = Fit(effect, found.weights, residuals, found.X, found.H, found.absorbed, found.crossed)
        return replace(fit, uneven=self.uneven).without_rounding(y)

    def smoother(self, draws: Draws) -> tuple[Floats, Floats, Floats]:
        """With a column for each absorbed term, as the sandwich estimators of variance expect."""
        if self.groups is None:
            return super().smoother(draws)
        found = self._within_blocks(draws)
        columns = [each.columns.T for each in (found.absorbed, *found.crossed)]
        count = sum(rows.shape[0] for rows in columns)
        require_memory(
            56.0 * draws.seen.size * count,
            f"A sandwich estimator with {count:,} block indicators",
            f"Use the bound's own standard error, or {option('estimator', 'hajek')}.",
        )
        slopes = self.regressors(draws.estimand, draws.entries)[1:]
        Z = np.vstack([slopes, *(rows.toarray() for rows in columns)])
        masses = self._masses(draws)[1]
        return found.weights, Z, _least_squares(Z[None], masses / len(draws.indicators), None)

    def diagnostics(self, draws: Draws, y: Floats) -> Flaws:
        if self.groups is None or self.basis is None:
            return super().diagnostics(draws, y)
        estimand, levels = draws.estimand, len(draws.estimand.levels)
        found = self._within_blocks(draws)
        # A covariate that the blocks determine loses its slope too, but that does no harm.
        slopes = self.regressors(estimand, draws.entries)[levels:]
        unmet = self._wanted(estimand) - slopes @ found.weights[0]
        is_lost = np.abs(unmet).max(initial=0) > _UNMET * np.abs(estimand.coefficients).max()
        own = found.absorbed.shares[0, 0]
        leverage = own + np.einsum("ij,ij->j", found.X[0], found.H[0])
        return Flaws(unmet[None][: int(is_lost)], np.where(own < 1, leverage, 0))

    def _within_blocks(self, draws: Draws) -> _Solution:
        """Find the estimate's weights, by partialling out the absorbed terms and then the arms.

        The weights start from those that need no slope. Least squares then adds what they lack of
        the contrast, first on the exposures' indicators and then on the covariates.
        """
        estimand = draws.estimand
        levels = len(estimand.levels)
        inverse, scaled = self._masses(draws)
        # A loose unit keeps its plain weight 1/π, and takes no part in the regression.
        loose = np.False_ if self.loose is None else self.loose[draws.covered]
        stray = inverse * loose
        inverse -= stray
        scaled *= ~loose
        masses = scaled / np.maximum(scaled.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        absorbed, crossed, centred = self._absorbed_terms(draws, masses)

        # The overall level takes what the loose units leave of the contrast's sum.
        coefficients = estimand.coefficients[draws.blocks]
        weights = coefficients * stray
        weights += (estimand.coefficients.sum() - weights.sum(axis=1, keepdims=True)) * masses
        if self.clusters is not None:
            weights += coefficients * self._unbiased_ratios(draws, inverse, scaled)
        if crossed:
            weights += self._series_weights(draws, scaled, masses, centred)

        Z = self.regressors(estimand, draws.entries)
        X = centred(Z[None, 1:])  # the blocks' levels stand in for the first intercept
        arms = X[:, : levels - 1]
        slopes = X[:, levels - 1 :]
        to_arms = _least_squares(arms, masses, None)
        slopes -= (slopes @ to_arms.mT) @ arms  # in place, so that X has the partialled slopes
        to_slopes = _least_squares(slopes, masses, self.metric(levels))
        weights += _lacking(weights, Z[1:levels], estimand.coefficients[1:], to_arms)
        weights += _lacking(weights, Z[levels:], self._wanted(estimand), to_slopes)
        H = np.concatenate([to_arms, to_slopes], axis=1)
        return _Solution(weights, X, H, absorbed, crossed, centred)

    def _absorbed_terms(
        self, draws: Draws, masses: Floats
    ) -> tuple[Absorbed, tuple[Absorbed, ...], Callable[[Floats], Floats]]:
        """The groups' levels, a switchback's further terms, and the map that takes them all out."""
        assert self.groups is not None
        groups = self.groups[draws.covered]
        own = absorbed = Absorbed.fitted(groups, masses)
        crossed = []
        if self.cycles is not None:
            own = Absorbed.fitted(groups, masses, self.cycles[:, draws.covered])
            crossed.append(own.without_levels())
        without_terms: Callable[[Floats], Floats] = own.centred
        if self.times is not None:
            crossed.append(Absorbed.fitted(self.times[draws.covered], masses))
            without_terms = crossing(own, crossed[-1], masses)

        def centred(rows: Floats) -> Floats:
            if self.loose is not None:  # those units have no level but the overall one
                rows = rows - np.vecdot(rows, masses[:, None])[..., None]
            return without_terms(rows)

        return absorbed, tuple(crossed), centred

    def _series_weights(
        self, draws: Draws, scaled: Floats, masses: Floats, centred: Callable[[Floats], Floats]
    ) -> Floats:
        """A switchback's weights, which ignore the absorbed terms and give each series its due."""
        assert self.groups is not None
        groups = self.groups[draws.covered]
        coefficients = draws.estimand.coefficients[draws.blocks]
        start = self._leaving_series_out(draws, coefficients * scaled, masses)
        start /= np.where(masses > 0, masses, 1)
        # Absorbed terms take more from the effect of a short series, which is given back.
        kept = group_totals(masses * centred(start[:, None])[:, 0] * coefficients, groups)
        due = group_totals(scaled * coefficients**2, groups)
        start *= np.divide(due, kept, out=np.ones_like(due), where=kept > due / 2)
        return masses * centred(start[:, None])[:, 0]

    def _masses(self, draws: Draws) -> tuple[Floats, Floats]:
        """Weights 1/π, and the same scaled to the block's size where it shows every exposure."""
        assert self.groups is not None
        levels, due = len(draws.estimand.levels), self.unit_weights(draws.estimand)
        sizes = np.bincount(self.groups, due)
        masses = draws.seen * due[draws.covered] / draws.chances
        cells = self.groups[draws.covered] * levels + draws.blocks
        totals = totals_by(masses, one_hot(cells, len(sizes) * levels))
        totals = totals.reshape(len(masses), len(sizes), levels)
        whole = (totals > 0).all(axis=2, keepdims=True)
        factors = np.divide(sizes[:, None], totals, out=np.ones_like(totals), where=whole)
        return masses, masses * factors.reshape(len(masses), -1)[:, cells]

    def _unbiased_ratios(self, draws: Draws, inverse: Floats, scaled: Floats) -> Floats:
        """What turns each arm's ratio within a block into that of Hartley and Ross (1954).

        Let a block have m clusters, k of them in the arm, and let t be a cluster's total of the
        weights 1/π. Its mean outcome then gets an equal share of the block's size, plus
        (1 − 1/m) k / (k − 1) times the gap between t and the arm's mean of t.
        """
        assert self.groups is not None
        assert self.clusters is not None
        levels = len(draws.estimand.levels)
        groups = self.groups[draws.covered]
        arms = groups * levels + draws.blocks
        t = group_totals(inverse, self.clusters[draws.covered] * levels + draws.blocks)
        within = inverse / np.where(t > 0, t, 1)
        k = np.maximum(group_totals(within, arms).round(), 1)
        m = np.bincount(self.groups, 1 / np.bincount(self.clusters)[self.clusters])[groups]
        slope = (1 - 1 / m) * k / np.maximum(k - 1, 1)
        means = group_totals(scaled, arms) / k + slope * (t - group_totals(inverse, arms) / k)
        return within * means - scaled

    def _leaving_series_out(self, draws: Draws, weights: Floats, masses: Floats) -> Floats:
        """The weights, once each outcome is taken less the other series' mean at its time.

        That mean is independent of the outcome's own exposure, so it brings no bias.
        """
        if self.times is None:
            return weights
        assert self.series is not None
        times = self.times[draws.covered]
        own = joint_codes(times, self.series[draws.covered])
        total = group_totals(masses, times)
        others = total - group_totals(masses, own)
        passed = np.divide(weights, others, out=np.zeros_like(total), where=others > 1e-9 * total)
        return weights - masses * (group_totals(passed, times) - group_totals(passed, own))

    def _wanted(self, estimand: Estimand) -> Floats:
        """What the weights must make of each slope's regressor: its mean in the contrast."""
        if self.basis is None:
            return np.zeros(0)
        rows, users = self.slopes(len(estimand.levels))
        return (self.basis.values @ self.unit_weights(estimand))[rows] * (
            users @ estimand.coefficients
        )


class UncorrectedAdjusted(DesignAdjusted):
    """The estimator as saved bounds of the first releases hold it, without the two corrections."""

    is_outdated = True


def _least_squares(X: Floats, masses: Floats, metric: Floats | None) -> Floats:
    """The map from outcomes to the coefficients of X, for masses that sum to one."""
    weighted = X * masses[:, None]
    return slope_inverse(weighted @ X.mT, metric) @ weighted


def _lacking(weights: Floats, rows: Floats, wanted: Floats, H: Floats) -> Floats:
    """What to add to the weights, so that they make `wanted` of the regressors that H fits."""
    return ((wanted - weights @ rows.T)[:, None] @ H)[:, 0]
