"""The working model of a regression estimator: an intercept for each exposure, and slopes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from designs.arrays import Bools, Floats, Ints
from designs.errors import listing, show
from designs.memory import require_memory
from designs.messages import option
from optvb.estimators.base import Draws, Flaws, Linearizable
from optvb.estimators.basis import Basis
from optvb.estimators.estimand import Estimand

_SINGULAR = 1e-11
_COPIES = 7
"""About how many arrays of the regressors' size are alive on the way to an interval."""
_TABLE_CELLS = 2**23


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingModel(Linearizable):
    """An estimator that regresses the outcomes of the contrasted exposures on covariates."""

    name: str
    shared: bool
    """Whether all exposures have the same slopes."""
    weighting: str
    """An outcome's weight in the regression: "one", "inverse" for 1/π or "odds" for 1/π − 1."""
    basis: Basis | None = None
    own_slopes: int = 0
    """How many of the first regressors have a slope for each exposure, though `shared`."""

    fits_model = True

    @property
    def linear_instead(self) -> str:
        """How a message names the same estimator with a linear model in place of a logistic one."""
        return option("estimator", self.name.removesuffix("_logistic"), 'model="linear"')

    def with_covariates(self, covariates: object, estimand: Estimand, n: int) -> Self:
        return replace(self, basis=Basis.parse(covariates, estimand, n))

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        return self.basis.columns if self.basis else ()

    def slopes(self, levels: int) -> tuple[Ints, Bools]:
        """Each slope's regressor in the basis, and slopes by exposures: which of those use it."""
        assert self.basis is not None
        count = len(self.basis.values)
        separate = self.own_slopes if self.shared else count
        rows = np.r_[np.tile(np.arange(separate), levels), np.arange(separate, count)]
        own = np.eye(levels, dtype=bool).repeat(separate, axis=0)
        return rows, np.vstack([own, np.ones((count - separate, levels), dtype=bool)])

    def metric(self, levels: int) -> Floats | None:
        """The size of the slopes as a quadratic form, measured on the user's own columns."""
        if self.basis is None:
            return None
        rows, users = self.slopes(levels)
        return self.basis.metric[np.ix_(rows, rows)] * (1.0 * users @ users.T)

    def regressors(self, estimand: Estimand, entries: Ints) -> Floats:
        """Coefficients by entries: the intercepts, then the slopes."""
        blocks, covered = np.divmod(entries, len(estimand.units))
        own = blocks == np.arange(len(estimand.levels))[:, None]
        if self.basis is None:
            return own.astype(float)
        rows, users = self.slopes(len(own))
        size = len(own) + len(rows)
        require_memory(
            _COPIES * 8.0 * size * len(entries),
            f"A regression of {len(entries):,} outcomes on {size:,} columns",
            "Use fewer covariates or categories, or shared slopes, as "
            f"{option('estimator', 'wls')} has.",
        )
        return np.vstack([own, self.basis.values[:, covered][rows] * users[:, blocks]])

    def masses(self, chances: Floats) -> Floats:
        """The regression's weights."""
        if self.weighting == "one":
            return np.ones_like(chances)
        return 1 / chances - (self.weighting == "odds")

    def diagnostics(self, draws: Draws, y: Floats) -> Flaws:
        if self.basis is None:
            return Flaws(np.zeros((0, 0)), np.zeros(len(draws.entries)))
        estimand, levels = draws.estimand, len(draws.estimand.levels)
        Z, masses = self.regressors(estimand, draws.entries), self.masses(draws.chances)
        G = gram(Z, draws.seen * masses)
        values, vectors, _ = _slope_spectrum(G, levels)
        leverage = masses * np.einsum("ij,ij->j", Z, inverse(G, levels)[0] @ Z)
        return Flaws(vectors[0].T[np.isinf(values[0])], leverage)

    def culprits(self, estimand: Estimand, slopes: Floats) -> str:
        """'exposure 1, covariate 'a' is', for the exposure that most bears these rows of slopes."""
        assert self.basis is not None
        rows, users = self.slopes(len(estimand.levels))
        placed = users.T[:, :, None] * np.eye(len(self.basis.values))[rows]
        parts = (slopes @ placed).swapaxes(0, 1)
        block = int(np.square(parts).sum(axis=(0, 2)).argmax())
        level = show(list(estimand.contrast)[block])
        where = "each exposure" if self.shared and not self.own_slopes else f"exposure {level}"
        names = self.basis.involved(parts[:, block])
        return f"{where}, covariate{'s' * (len(names) > 1)} {listing(names)} " + (
            "are" if len(names) > 1 else "is"
        )


Adjusted = WorkingModel
"""Only for the first release's tests, which import the class under this name."""


def gram(Z: Floats, weights: Floats) -> Floats:
    """Z diag(w) Zᵀ for each row w of `weights`."""
    size = len(Z)
    if len(weights) > size and size * Z.size <= _TABLE_CELLS:
        return (weights @ (Z[:, None] * Z).reshape(size**2, -1).T).reshape(-1, size, size)
    return np.array([(Z * row) @ Z.T for row in weights]).reshape(-1, size, size)


def inverse(G: Floats, levels: int, metric: Floats | None = None) -> Floats:
    """Inverses of Gram matrices. Of a singular one: that which gives the smallest slopes.

    Their size is measured by `metric`, so that a column that cannot be fitted gets no slope, and
    takes nothing from the others. The intercepts are never shrunk, so the fit still follows a shift
    of the outcomes.
    """
    values, vectors, means = _slope_spectrum(G, levels)
    vectors = _smallest(vectors, np.isinf(values), metric)
    directions = np.concatenate([-means @ vectors, vectors], axis=1)
    result = (directions / values[:, None]) @ directions.mT
    result[:, np.arange(levels), np.arange(levels)] += 1 / _totals(G, levels)
    return result


def slope_inverse(scatter: Floats, metric: Floats | None) -> Floats:
    """The same for the scatter of regressors of about unit size, once intercepts are taken out."""
    values, vectors = np.linalg.eigh(scatter)
    lost = values <= _SINGULAR
    vectors = _smallest(vectors, lost, metric)
    return (vectors / np.where(lost, np.inf, values)[:, None]) @ vectors.mT


def _smallest(vectors: Floats, lost: Bools, metric: Floats | None) -> Floats:
    """Eigenvectors, each moved along the lost ones to where it is smallest under the metric."""
    singular = lost.any(axis=1)
    if metric is None or not singular.any():
        return vectors
    null = vectors[singular] * lost[singular, None]
    overlap = null.mT @ metric
    gram = overlap @ null + np.eye(len(metric)) * ~lost[singular, None]
    vectors[singular] -= null @ np.linalg.solve(gram, overlap @ vectors[singular])
    return vectors


def _totals(G: Floats, levels: int) -> Floats:
    totals = G.diagonal(axis1=1, axis2=2)[:, :levels]
    return np.where(totals > 0, totals, np.inf)


def _slope_spectrum(G: Floats, levels: int) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues (infinite for zero) and vectors of the scatter about the returned means."""
    means = G[:, :levels, levels:] / _totals(G, levels)[:, :, None]
    values, vectors = np.linalg.eigh(G[:, levels:, levels:] - G[:, levels:, :levels] @ means)
    floor = _SINGULAR * G.diagonal(axis1=1, axis2=2).max(axis=1, keepdims=True)
    return np.where(values > floor, values, np.inf), vectors, means
