"""The estimate of the effect and of its bound, with the warnings that they call for."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from designs.arrays import Floats, Ints
from designs.classical.clustered import Clustered
from designs.design import Design
from designs.errors import InputError, listing
from designs.inputs import Groups
from optvb.certificate import Certificate
from optvb.errors import warn
from optvb.estimators.linear import WeightedMeans
from optvb.inference.observation import Observation
from optvb.inference.result import Result
from optvb.inference.variance import Variance, quadratic_form, residual_form
from optvb.matrices import Form


def estimate(
    data: Observation, Q: Form, bound: str, certificate: Certificate, level: float
) -> Result:
    """The result for checked data, given Q = B / π on the observed entries."""
    estimator, estimand = data.experiment.estimator, data.experiment.estimand
    y = data.outcomes
    # A ratio follows a shift of the outcomes exactly, so take the shift out before it costs digits.
    origin = float(np.median(y)) if isinstance(estimator, WeightedMeans) and estimator.ratio else 0
    effect = data.weights @ (y - origin) + origin * math.fsum(estimand.coefficients)

    form: Callable[[Form], Variance | None]
    if certificate.linearized:
        assert isinstance(estimator, WeightedMeans)
        Q, form = _on_residuals(data, estimator, Q)
    else:
        form = partial(_unbiased, y)
        _review_level(data, Q)
    raw = form(Q)
    used = raw if raw is not None and raw.value >= 0 else form(Q.positive_part())
    if used is None:
        raise InputError(
            "The residuals say nothing about this bound: each exposure has a single unit or "
            "cluster, or the bound depends on the data only through the exposures' means, as the "
            'trace\'s can. Use the Frobenius() objective, or estimator="horvitz_thompson".'
        )
    if used is not raw:
        warn(
            "The estimate of the variance bound, or its small-sample correction, is negative, as "
            "can happen when few units are observed or some pairs are rarely observed together. "
            "The standard error comes from the positive part of the quadratic form instead. "
            "Problem(min_joint=) can steady the estimate."
        )
    if used.value <= 0:
        warn(
            "The standard error is zero, because the observed outcomes do not vary in any way "
            "that the bound can see. Do not read the interval or the p-value as certainty."
        )
    return Result(
        estimate=float(effect),
        variance=float((raw or used).value),
        std_error=math.sqrt(max(used.value, 0.0)),
        df=float(used.df),
        confidence_level=level,
        term=str(estimand),
        outcome=data.name,
        estimator=estimator.name,
        bound=bound,
        counts=data.counts,
        certificate=certificate,
    )


def _unbiased(y: Floats, Q: Form) -> Variance:
    return Variance(quadratic_form(Q, y), math.inf)


def _on_residuals(
    data: Observation, estimator: WeightedMeans, Q: Form
) -> tuple[Form, Callable[[Form], Variance | None]]:
    """Q rescaled to the realized weights, and the form that applies it to the residuals."""
    estimand = data.experiment.estimand
    realized = data.weights / estimator.limiting_weights(estimand).ravel()[data.observed]
    Q = Q.scaled(realized)
    X = np.eye(len(estimand.levels))[data.blocks]
    H = X.T * data.weights / estimand.coefficients[:, None]
    clusters = coarsest_clusters(data.experiment.design)
    clusters = None if clusters is None else clusters[data.units]
    members = data.units if clusters is None else clusters
    alone = [
        level for k, level in enumerate(estimand.contrast) if np.ptp(members[data.blocks == k]) == 0
    ]
    if 0 < len(alone) < len(estimand.contrast):
        warn(
            f"Only one {'unit' if clusters is None else 'cluster'} got exposure {listing(alone)}, "
            "so the standard error assumes that outcomes vary as much there as under the other "
            'exposures. estimator="horvitz_thompson" needs no such assumption.'
        )
    first = np.unique(data.blocks, return_index=True)[1]
    y = data.outcomes - data.outcomes[first][data.blocks]  # constant outcomes give exact zeros
    return Q, partial(residual_form, y=y, X=X, H=H, w=data.weights, clusters=clusters)


def coarsest_clusters(design: Design) -> Ints | None:
    """The coarsest groups of units that are always assigned together."""
    if design.clusters is None:
        return None
    if isinstance(design, Clustered) and (inner := coarsest_clusters(design.design)) is not None:
        return inner[design._groups.codes]
    return Groups.parse(design.clusters, "clusters").codes


def _review_level(data: Observation, Q: Form) -> None:
    """The unbiased form moves with the outcomes' mean even where the true variance does not."""
    if not data.experiment.ignores_level or not len(y := data.outcomes):
        return
    centred = quadratic_form(Q, y - y.mean())
    if abs(quadratic_form(Q, y) - centred) > abs(centred):
        warn(
            "The outcomes' mean level, which does not affect this estimator's variance, dominates "
            'the estimate of its bound. Use estimator="hajek" with variance="linearized", or '
            "subtract a constant, chosen in advance, from the outcomes."
        )
