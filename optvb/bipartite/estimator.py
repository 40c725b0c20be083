"""The exposure-reweighted linear (ERL) estimator for bipartite experiments."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Bools, Floats, Seed
from designs.design import Design
from designs.errors import InputError, concerning, counted
from designs.inputs import as_choice, unit_names
from designs.messages import option
from designs.progress import progress_bar
from designs.sweep import Sweep
from optvb.advice.assignment import review
from optvb.advice.assignment.facts import Facts, covariates_of, index_columns
from optvb.advice.hints import hint
from optvb.advice.marketplace import MARKETPLACE, Diagnostics, caveats
from optvb.advice.values import OUTCOME, Column
from optvb.bipartite.adjusted import AdjustedErl, Corrected
from optvb.bipartite.data import BothSides, line_up
from optvb.bipartite.moments import (
    PairBlock,
    PairMoments,
    Spread,
    exposure_moments,
    exposure_spread,
)
from optvb.bipartite.plain import plain_erl
from optvb.bipartite.result import ErlCertificate, ErlResult
from optvb.estimators.basis import Basis
from optvb.estimators.estimand import Estimand
from optvb.inference.estimate import Uncertainty, combination, uncertainty
from optvb.inference.result import as_confidence_level
from optvb.questions.asking import compared, difference_label

_Parts = tuple[Uncertainty, Diagnostics, ErlCertificate]


def erl(
    outcome: Any,
    assignment: Any,
    design: Design,
    weights: Any,
    *,
    estimator: str = "erl",
    covariates: Any = None,
    confidence_level: float = 0.95,
    draws: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    client: Any = None,
) -> ErlResult:
    """The mean effect on the outcome units of treating every diversion unit, against none.

    The estimator and its variance estimate (Harshaw et al., 2023) assume that each outcome is a
    linear function of its exposure, the weighted share of its diversion units that are treated.

    Parameters
    ----------
    outcome : array, Series or mapping
        One value per outcome unit. A Series or mapping is matched by label.
    assignment : array, Series or mapping
        0 or 1 for each diversion unit. A Series or mapping is matched by label.
    design : Design
        Any two-arm design of the diversion units.
    weights : matrix or DataFrame
        A matrix or an edge table, as for `designs.ExposureDesign`. Each outcome unit's weights are
        scaled to sum to one.
    estimator : {"erl", "adjusted"}
        "erl" is unbiased, but its error grows with the outcomes' level. "adjusted" takes that level
        out, and lets it vary with the degree. It is consistent, usually far more precise, and its
        variance is never negative.
    covariates : array or DataFrame, optional
        For "adjusted": a row for each outcome unit, measured before the assignment.
    confidence_level : float
        The level of the interval.
    draws : int, optional
        The number of assignments, if the exposures' moments are simulated; by default 20,000. They
        are exact for independent units or clusters and for small designs, and with "adjusted" for
        fixed counts too.
    rng : int or Generator, optional
        The seed of a simulation. It gives the same result for any `n_jobs`.
    n_jobs : int, optional
        The number of worker processes. By default all cores are used for long work.
    progress : bool
        Whether long work shows a progress bar.
    client : Client or str, optional
        A Dask client, or a scheduler's address, to simulate on in place of local cores.

    Returns
    -------
    ErlResult
        The estimate, its interval, and what they rest on.

    Examples
    --------
    >>> import numpy as np, designs, optvb
    >>> rng = np.random.default_rng(0)
    >>> weights = (np.eye(200) + np.roll(np.eye(200), 1, axis=1)) / 2
    >>> design = designs.Bernoulli(200)
    >>> z = design.sample(rng=rng)
    >>> spend = 50 + 2 * weights @ z + rng.normal(size=200)
    >>> round(optvb.erl(spend, z, design, weights, estimator="adjusted").estimate)
    2
    """
    data = line_up(outcome, assignment, design, weights)
    conditioned = covariates_of(covariates, data.labels, len(data.outcomes))
    columns = index_columns(design, assignment)
    review(Facts(design, data.assignment, conditioned, columns, weights=data.weights))
    market = Marketplace(
        data,
        design,
        estimator=estimator,
        covariates=covariates,
        confidence_level=confidence_level,
        draws=draws,
        rng=rng,
        n_jobs=n_jobs,
        progress=progress,
        client=client,
    )
    return market.overall()


class Marketplace:
    """One outcome of a bipartite experiment, to be asked about any subgroups.

    `weights` says how much each outcome unit counts in the average effect. A unit with a weight of
    zero plays no part, and may have any finite outcome. The other options are those of `erl`.
    """

    def __init__(
        self,
        data: BothSides,
        design: Design,
        weights: Floats | None = None,
        *,
        estimator: str = "erl",
        covariates: Any = None,
        confidence_level: float = 0.95,
        progress: bool = True,
        **simulation: Any,
    ) -> None:
        self._level = as_confidence_level(confidence_level)
        self._estimator = as_choice(estimator, "estimator", ("erl", "adjusted"))
        if covariates is not None and estimator != "adjusted":
            raise InputError(
                "The estimator erl does not use covariates. Leave them out, or use "
                f"{option('estimator', 'adjusted')}."
            )
        self._data = data
        self._design = design
        self._weights = np.ones(len(data.outcomes)) if weights is None else weights
        self._counted = np.flatnonzero(self._weights)
        OUTCOME.review(Column("outcome", data.name, data.outcomes[self._counted]))
        self._covariates = covariates
        self._progress = progress
        # Simulation error is a share of the standard error that does not grow with the units.
        simulation = dict.fromkeys(["draws", "rng", "n_jobs"]) | simulation
        self._plan = partial(Sweep.plan, events=0, progress=progress, **simulation)

    def overall(self) -> ErlResult:
        """The effect on all the units."""
        return self._within(self._weights)[0]

    def by(self, subgroups: Mapping[str, Bools]) -> Iterator[tuple[str, bool, ErlResult]]:
        """Each subgroup's name, False and its result; then the same, with True, for differences."""
        weights = {name: self._weights * members for name, members in subgroups.items()}
        found = {}
        for name in subgroups:
            with concerning(f"subgroup {name}") if len(subgroups) > 1 else nullcontext():
                result, found[name] = self._within(weights[name])
            yield name, False, result
        for later, earlier in compared(list(subgroups)):
            name = difference_label(later, earlier)
            if self._estimator == "erl":
                parts = self._plain(_emphasis(weights[later]) - _emphasis(weights[earlier]))
            else:  # both subgroups' residuals go through the covariance at once
                a, b = found[later], found[earlier]
                gap = combination([(1, a.linearized), (-1, b.linearized)])
                gap = replace(gap, source=Corrected(float(min(a.df, b.df))))
                parts = self._adjusted(uncertainty(gap, a.Q))
            with concerning(f"subgroup {name}"):
                result = self._result(*parts, estimand="a difference of average effects")
            yield name, True, result

    def _within(self, weights: Floats) -> tuple[ErlResult, Uncertainty]:
        emphasis = _emphasis(weights)
        weighted = "weighted " * bool(np.ptp(weights[weights > 0]))
        units = counted(int(np.count_nonzero(weights)), "outcome unit")
        estimand = f"the {weighted}average effect over {units}"
        if self._estimator == "erl":
            parts = self._plain(emphasis)
            result = self._result(*parts, estimand=estimand)
            return replace(result, hint=self._hint(weights, result)), parts[0]
        model, found, terms = self._fit(weights)
        parts = self._adjusted(found, model.unreached)
        return self._result(*parts, estimand=estimand, adjusted_for=terms), found

    def _plain(self, emphasis: Floats) -> _Parts:
        """Plain ERL is linear with known weights, so the estimand's go onto the outcomes."""
        data, moments = self._data, self._moments
        blocks = _visit(moments.blocks, self._progress)
        found, seen, counts = plain_erl(data.outcomes, data.exposures, moments, blocks, emphasis)
        return found, seen, _certificate(moments, **counts)

    def _fit(self, weights: Floats) -> tuple[AdjustedErl, Uncertainty, tuple[str, ...]]:
        """The adjusted model of the units with a weight, its estimate, and what it adjusts for."""
        data, rows = self._data, self._counted
        basis = None
        if self._covariates is not None:
            nothing = np.zeros((0, len(weights)))
            covered = Estimand({}, np.zeros(0, int), np.flatnonzero(weights), nothing, data.labels)
            basis = Basis.parse(self._covariates, covered, len(weights))
        model = AdjustedErl.of(self._spread, weights[rows], basis.values if basis else None)
        terms = ("the outcomes' level", *model.known, *(basis.columns if basis else ()))
        return model, model.estimate(data.outcomes[rows], data.assignment), terms

    def _adjusted(self, found: Uncertainty, unreached: float = 0.0) -> _Parts:
        spread = self._spread
        unevenness = np.abs(spread.marginals.mean - 0.5).mean() * (spread.method != "closed_form")
        seen = Diagnostics(found.df, unreached=unreached, unevenness=unevenness)
        return found, seen, _certificate(spread, linearized=True)

    def _result(
        self, found: Uncertainty, seen: Diagnostics, certificate: ErlCertificate, **fields: Any
    ) -> ErlResult:
        subject = self._design.caveat, found, seen
        MARKETPLACE.review(*subject)
        return found.result(
            ErlResult,
            confidence_level=self._level,
            term="all treated - none treated",
            outcome=self._data.name,
            estimator=self._estimator,
            bound="linear response",
            counts=dict(enumerate(np.bincount(self._data.assignment, minlength=2).tolist())),
            certificate=replace(certificate, notes=tuple(caveats(*subject))),
            **fields,
        )

    def _hint(self, weights: Floats, plain: ErlResult) -> str | None:
        """Only where the adjusted estimator exists, and costs no second simulation."""
        if self._design.structure.classical is None:
            return None
        data, rows = self._data, self._counted
        try:  # the level alone is quick to fit, and is most of the gain
            model = AdjustedErl.of_level(self._spread, weights[rows])
            found = model.estimate(data.outcomes[rows], data.assignment)
        except InputError:
            return None
        return hint(plain, float(found.variance), float(found.df), ["the outcomes' level"])

    @cached_property
    def _moments(self) -> PairMoments:
        return exposure_moments(self._design, self._data.weights, self._data.labels, self._plan)

    @cached_property
    def _spread(self) -> Spread:
        """Of the units that have a weight. The others' exposures need not even vary."""
        data, rows = self._data, self._counted
        if len(rows) == len(data.outcomes):
            return exposure_spread(self._design, data.weights, data.labels, self._plan)
        labels = pd.Index(unit_names(data.labels, rows))
        return exposure_spread(self._design, data.weights[rows], labels, self._plan)


def _emphasis(weights: Floats) -> Floats:
    """The weights, scaled to a mean of one over all the units."""
    if not weights.any():
        raise InputError(f"All units of a subgroup have a {option('unit_weight')} of zero.")
    return weights / weights.mean()


def _visit(blocks: list[Callable[[], PairBlock]], progress: bool) -> Iterator[PairBlock]:
    with progress_bar(len(blocks), "Pairs of outcome units", progress) as bar:
        for block in blocks:
            yield block()
            bar.update()


def _certificate(source: PairMoments | Spread, **fields: Any) -> ErlCertificate:
    return ErlCertificate(
        method=source.method, draws=source.draws, seed=source.seed, violation=None, **fields
    )
