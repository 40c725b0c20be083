"""The interval that a marketplace's design will report, under the adjusted estimator.

A marketplace has no bound. Its estimate is wᵀy for weights w that depend on the assignment, so its
variance is wᵀΣw. Its standard error is averaged over outcomes that are drawn with the covariance Σ.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Floats
from designs.bipartite.covariance import Covariance
from designs.bipartite.weights import Weights
from designs.errors import InputError
from designs.messages import option
from designs.sweep import Sweep
from optvb.analysis.recipe import Analysis
from optvb.bipartite.adjusted import AdjustedErl
from optvb.bipartite.moments import exposure_spread
from optvb.estimators.basis import Basis
from optvb.estimators.estimand import Estimand
from optvb.planning.correlations import Correlation, Mixture
from optvb.planning.covariance import Ties, WorkingCovariance
from optvb.planning.forecast import Forecast

_DRAWN_CELLS = 2**20
_FEWEST_DRAWS = 24
_MOST_DRAWS = 200


class SharedTargets(Correlation):
    """The cosine of two units' weights: each target gives one shock to all who are linked to it."""

    def __init__(self, weights: sparse.csr_array) -> None:
        self.n = weights.shape[0]
        lengths = np.sqrt(weights.power(2).sum(axis=1))
        self.factor = sparse.csr_array(sparse.diags_array(1 / lengths) @ weights)

    def times(self, right: Floats) -> Floats:
        return self.factor @ (self.factor.T @ right)


@dataclass(frozen=True, eq=False, kw_only=True)
class MarketTies(Ties):
    """In a marketplace, units are alike as far as they are linked to the same targets."""

    shared: SharedTargets

    @property
    def pair(self) -> str:
        return "two units with the same targets"

    def mixture(self, correlation: float) -> Mixture:
        if correlation < 0:
            raise InputError(
                f"In a marketplace, {option('correlation')} is that of {self.pair}, and cannot be "
                "negative. Give one from 0 to 1."
            )
        return [(correlation, self.shared)]

    def fitted(self, scores: Floats) -> tuple[float, Mixture]:
        """By least squares, of the products of two units' scores on their cosine."""
        factor = self.shared.factor
        products = scores @ self.shared.times(scores) - scores @ scores
        squares = Covariance(factor, np.ones(factor.shape[1])).squared_norm() - self.n
        correlation = float(np.clip(products / squares, 0, 1)) if squares > 1e-9 else 0.0
        return correlation, self.mixture(correlation)


def market_forecast(
    analysis: Analysis, weights: Weights, covariance: WorkingCovariance
) -> Forecast:
    """`weights` has its targets in the design's order."""
    design = analysis.design
    labels = weights.outcome_labels
    n = weights.matrix.shape[0]
    simulation: dict[str, Any] = {
        "draws": analysis.draws,
        "rng": analysis.rng,
        "n_jobs": analysis.n_jobs,
    }
    sweep = partial(Sweep.plan, events=0, progress=analysis.progress, **simulation)
    columns = None
    if analysis.covariates is not None:
        everyone = Estimand({}, np.zeros(0, int), np.arange(n), np.zeros((0, n)), labels)
        columns = Basis.parse(analysis.covariates, everyone, n).values
    model = AdjustedErl.of(
        exposure_spread(design, weights.matrix, labels, sweep), np.ones(n), columns
    )

    # Every candidate meets the same outcomes, so that chance moves them all alike.
    outcomes = np.random.default_rng(0)
    count = int(np.clip(_DRAWN_CELLS // n, _FEWEST_DRAWS, _MOST_DRAWS))
    rows = []
    for assignment in design.sample(count, rng=1):
        y = np.sqrt(max(covariance.independent, 0)) * outcomes.standard_normal(n)
        for share, part in covariance.mixture:
            assert isinstance(part, SharedTargets)
            y += np.sqrt(share) * (part.factor @ outcomes.standard_normal(part.factor.shape[1]))
        with suppress(InputError):  # this assignment gives no interval
            found = model.estimate(y, assignment)
            variance = covariance.variances(model.weights(assignment)[None])[0]
            rows.append((variance, float(found.variance), float(found.df)))
    if not rows:
        return replace(Forecast.of(np.inf, np.inf, 0.0), undefined=1.0)
    variances, reported, dfs = np.array(rows).T
    ratio = np.mean(reported / variances)
    return Forecast(
        variances, ratio * variances, dfs, covariance.sd, undefined=1 - len(rows) / count
    )
