"""ERL, adjusted for the outcomes' level, for what the graph knows, and for any covariates.

The estimand is Σ a_i β_i, for the units' slopes β_i and weights a_i that sum to one. A tilde marks
what is left by a regression on the covariates with the weights a. The estimator is a regression of
y on the exposure x with the instrument u_i = c_i (x_i − E x_i):

    τ̂ = uᵀỹ / uᵀx̃,    e = ỹ − τ̂ x̃.

Plain ERL has c_i = a_i / Var x_i. But the regression absorbs some of each unit's own effect, and
most where its leverage is high, so here c is raised until E[uᵀỹ] = Σ a_i β_i exactly.

The variance is that of uᵀe / uᵀx̃ for fixed e, with each cluster's squared deviation from its
chance in place of its variance. With K for Cov(u) after the regression and ν = (tr K)² / tr K², it
is multiplied by ν / (ν − 1) for the slope, and has ν − 1 degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from designs.arrays import Floats, Ints
from designs.bipartite.covariance import Covariance
from designs.errors import InputError
from designs.messages import option
from optvb.bipartite.moments import Spread
from optvb.inference.estimate import Linearized, Uncertainty, uncertainty
from optvb.inference.variance import Variance

_ROUNDING = 1e-9
_MOST_COST = 1.15
"""How far what the graph knows may raise the variance, for outcomes that do not depend on it."""
_MOST_STEPS = 200
"""In the search for c. A unit with a leverage of 0.98 then has 98% of its weight."""


@dataclass(frozen=True)
class Corrected:
    """The source of residuals that have their small-sample correction in them."""

    df: float

    def variance(self, Q: Covariance, linearized: Linearized) -> Variance:
        value = max(linearized.residuals @ (Q @ linearized.residuals), 0)
        return Variance(np.array(value), np.array(self.df))


@dataclass(frozen=True)
class AdjustedErl:
    """All that is fixed before the assignment. Arrays run over the units that have a weight."""

    spread: Spread
    """Of all the outcome units."""
    units: Ints
    shares: Floats
    """The weights a."""
    columns: Floats
    """The regressors, as rows. The first is the intercept."""
    known: tuple[str, ...] = ()
    """What the graph knows and the regressors include, in words."""

    @classmethod
    def of_level(cls, spread: Spread, weights: Floats) -> Self:
        """The model with an intercept alone. `weights` has one for each outcome unit."""
        units = np.flatnonzero(weights)
        return cls(spread, units, weights[units] / weights.sum(), np.ones((1, len(units))))

    @classmethod
    def of(cls, spread: Spread, weights: Floats, covariates: Floats | None = None) -> Self:
        """The model with as much of what the graph knows as these units can afford.

        `covariates` has a column for each unit with a positive weight.
        """
        least = cls.of_level(spread, weights)
        if covariates is not None:
            least = replace(least, columns=np.vstack([least.columns, covariates]))
        known = _known(spread, least.units)
        while known and least.is_identified:
            names, columns = zip(*known, strict=True)
            words = tuple(dict.fromkeys(names))
            model = replace(least, columns=np.vstack([least.columns, *columns]), known=words)
            affordable = model.is_identified and model._noise <= _MOST_COST * least._noise
            if affordable and model.unreached <= least.unreached + 1e-3:
                return model
            known.pop()
        return least

    @cached_property
    def is_identified(self) -> bool:
        """Whether the regressors leave any of the exposures' variation."""
        plain = self._covariance.scaled(self.shares / self._variances)
        return self._trace(plain) > 1e-6 * plain.diagonal().sum()

    @cached_property
    def unreached(self) -> float:
        """The share of the estimand in units whose exposures the regressors all but determine."""
        return float(np.abs(self.shares - self._reached(self._factors)).sum())

    def weights(self, assignment: Ints) -> Floats:
        """The weight of each unit's outcome in the estimate."""
        return self._instrument(assignment)[0]

    def estimate(self, outcomes: Floats, assignment: Ints) -> Uncertainty:
        """For all units' outcomes. The residuals are c_i e_i / uᵀx̃, and zero without a weight."""
        weights, x, strength = self._instrument(assignment)
        realized = self.spread.realized(assignment)
        size = self._usual_size if realized is self.spread.covariance else self._size(realized)
        if size <= 1 + 1e-6:
            raise _too_few_ways()
        y = outcomes[self.units]
        effect = weights @ (y - y[0])
        left = self._left(y - y[0] - effect * x)
        residuals = np.zeros(len(outcomes))
        if np.abs(left).max() > 1e-12 * np.abs(y).max():  # else a perfect fit, but for rounding
            residuals[self.units] = self._factors * left / strength * np.sqrt(size / (size - 1))
        return uncertainty(Linearized(effect, residuals, Corrected(max(size - 1, 1))), realized)

    def _instrument(self, assignment: Ints) -> tuple[Floats, Floats, float]:
        """The outcomes' weights, the exposures x, and uᵀx̃."""
        if not self.is_identified:
            raise _too_few_ways()
        x = (self.spread.weights @ assignment)[self.units]
        u = self._factors * (x - self.spread.marginals.mean[self.units])
        u_left = self.shares * self._left(u / self.shares)
        strength = u_left @ x
        if abs(strength) <= _ROUNDING:
            raise InputError(
                "This assignment gives all outcome units the same exposure, or one that the "
                "covariates determine, so the effect cannot be told from the outcomes' level. "
                f"Without {option('estimator', 'adjusted')} an estimate can still be computed."
            )
        return u_left / strength, x, strength

    @cached_property
    def _covariance(self) -> Covariance:
        return self.spread.covariance.rows(self.units)

    @cached_property
    def _variances(self) -> Floats:
        return self.spread.marginals.variance[self.units]

    @cached_property
    def _basis(self) -> Floats:
        """Rows that span the regressors, and are orthonormal under the weights."""
        roots = np.sqrt(self.shares)
        _, lengths, rows = np.linalg.svd(self.columns * roots, full_matrices=False)
        return rows[lengths > 1e-7] / roots

    def _left(self, values: Floats) -> Floats:
        return values - (self._basis @ (self.shares * values)) @ self._basis

    def _reached(self, factors: Floats) -> Floats:
        """The weight of each unit's slope in E[uᵀỹ], if c is `factors`."""
        basis = self._basis.T
        absorbed = np.vecdot(basis, self._covariance @ (basis * factors[:, None]))
        return factors * self._variances - self.shares * absorbed

    @cached_property
    def _factors(self) -> Floats:
        """c. Each step makes up what is still absorbed, which shrinks by the largest leverage."""
        factors = self.shares / self._variances
        for _ in range(_MOST_STEPS):
            lacking = self.shares - self._reached(factors)
            factors = factors + lacking / self._variances
            if np.abs(lacking).sum() < _ROUNDING:
                break
        return factors

    @cached_property
    def _noise(self) -> float:
        """The estimate's variance, for independent outcomes of variance one and no effect."""
        return self._trace(self._covariance.scaled(self._factors))

    def _trace(self, C: Covariance) -> float:
        """tr K, where K = JᵀCJ and J takes a vector to what the regressors leave of it."""
        across = C @ self._basis.T
        fits = self._basis * self.shares
        inside = self._basis @ across
        return C.diagonal().sum() - 2 * np.sum(fits.T * across) + np.sum(inside * (fits @ fits.T))

    @cached_property
    def _usual_size(self) -> float:
        return self._size(self.spread.covariance)

    def _size(self, covariance: Covariance) -> float:
        """ν. K is C + U Vᵀ + V Uᵀ for two thin matrices, so no pair of units is listed."""
        C = covariance.rows(self.units).scaled(self._factors)
        across = C @ self._basis.T
        U = (self._basis * self.shares).T
        V = U @ (self._basis @ across) / 2 - across
        inner = U.T @ V
        thin = np.sum(inner * inner.T) + np.sum((U.T @ U) * (V.T @ V))
        square = C.squared_norm() + 4 * np.sum(V * (C @ U)) + 2 * thin
        return float(self._trace(C) ** 2 / square)


def _known(spread: Spread, units: Ints) -> list[tuple[str, Floats]]:
    """Standardized columns that the level may follow. The later ones give hubs more leverage."""
    degrees = np.diff(spread.weights.indptr)[units].astype(float)
    variances = spread.marginals.variance[units]
    columns = [
        ("the exposure's mean", spread.marginals.mean[units]),
        ("the degree", np.log(degrees)),
        ("the exposure's variance", np.log(variances)),
        ("the degree", np.sqrt(degrees)),
        ("the degree", degrees),
        ("the exposure's variance", 1 / variances),
    ]
    if spread.draws:  # simulated means differ by their error alone
        del columns[0]
    return [(name, (x - x.mean()) / x.std()) for name, x in columns if x.std() > 1e-8 * abs(x[0])]


def _too_few_ways() -> InputError:
    return InputError(
        "The exposures vary in too few ways to fit both the outcomes' level and a slope and leave "
        "a standard error. That needs more clusters, as from a larger "
        f"{option('phi', python='phi')}, or fewer covariates."
    )
