"""The exposure-reweighted linear (ERL) estimator for bipartite experiments."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Bools, Floats, Seed
from designs.bipartite.covariance import Covariance
from designs.design import Design
from designs.errors import InputError, counted
from designs.inputs import as_choice, unit_names
from designs.messages import option
from designs.progress import progress_bar
from designs.sweep import Sweep
from optvb.bipartite.adjusted import AdjustedErl, Slope
from optvb.bipartite.data import Data, line_up
from optvb.bipartite.moments import Moments, Pairs, Spread, exposure_moments, exposure_spread
from optvb.bipartite.result import ErlCertificate, ErlResult
from optvb.bipartite.variance import Estimates, estimates
from optvb.errors import concerning, warn
from optvb.estimators.basis import Basis
from optvb.estimators.estimand import Estimand
from optvb.inference.estimate import FEW_DF
from optvb.inference.hints import hint
from optvb.inference.result import as_confidence_level
from optvb.questions.asking import compared, difference_label

_EVEN = 0.15
"""With chances this close to one half, it hardly matters if the arms' outcomes vary differently."""
_UNEVEN = (
    "The arms' chances are far from one half, and this design has no closed form. The standard "
    "error is then too small if the outcomes vary more under the rarer arm. Plain ERL's is not."
)
_UNREACHED = (
    "The covariates all but determine the exposures of {:.0%} of the units, whose effects "
    "therefore hardly count. Merge rare categories, or use fewer covariates."
)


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

    The estimator and its variance estimate (Harshaw et al., 2021) assume that each outcome is a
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
    market = Marketplace(
        line_up(outcome, assignment, design, weights),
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
        data: Data,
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
        self._covariates = covariates
        self._progress = progress
        # Simulation error is a share of the standard error that does not grow with the units.
        simulation = dict.fromkeys(["draws", "rng", "n_jobs"]) | simulation
        self._plan = partial(Sweep.plan, events=0, progress=progress, **simulation)
        design._review(data.assignment, "diversion unit")

    def overall(self) -> ErlResult:
        """The effect on all the units."""
        return self._within(self._weights)[0]

    def by(self, subgroups: Mapping[str, Bools]) -> Iterator[tuple[str, bool, ErlResult]]:
        """Each subgroup's name, False and its result; then the same, with True, for differences."""
        slopes = {}
        for name, members in subgroups.items():
            with concerning(f"subgroup {name}") if len(subgroups) > 1 else nullcontext():
                result, slopes[name] = self._within(self._weights * members)
            yield name, False, result
        for later, earlier in compared(list(subgroups)):
            name = difference_label(later, earlier)
            gap = _emphasis(self._weights * subgroups[later])
            gap -= _emphasis(self._weights * subgroups[earlier])
            about = {"estimand": "a difference of average effects"}
            first, second = slopes[later], slopes[earlier]
            with concerning(f"subgroup {name}"):
                if first is None or second is None:
                    result = self._unbiased(gap, about)
                else:
                    result = self._adjusted([(1, first), (-1, second)], about)
            yield name, True, result

    def _within(self, weights: Floats) -> tuple[ErlResult, Slope | None]:
        emphasis = _emphasis(weights)
        weighted = "weighted " * bool(np.ptp(weights[weights > 0]))
        units = counted(np.count_nonzero(weights), "outcome unit")
        about = {"estimand": f"the {weighted}average effect over {units}"}
        if self._estimator == "erl":
            found = self._unbiased(emphasis, about)
            return replace(found, _hint=self._hint(weights, found)), None
        model, slope, terms = self._fit(weights)
        notes = [_UNREACHED.format(model.unreached)] * (model.unreached > 0.01)
        return self._adjusted([(1, slope)], about | {"adjusted_for": terms}, notes), slope

    def _unbiased(self, emphasis: Floats, about: dict[str, Any]) -> ErlResult:
        """Plain ERL is linear with known weights, so the estimand's go onto the outcomes."""
        data, moments = self._data, self._moments
        blocks = _visit(moments.blocks, self._progress)
        found = estimates(data.outcomes, data.exposures, moments, blocks, emphasis)
        certificate = ErlCertificate(
            method=moments.method,
            draws=moments.draws,
            seed=moments.seed,
            violation=None,
            notes=_concerns(self._design, found.usable_variance, found.df, _negative(found)),
            pairs=found.pairs,
            degenerate_units=found.degenerate_units,
            degenerate_pairs=found.degenerate_pairs,
            fragile_terms=found.fragile_terms,
        )
        return self._result(
            certificate,
            estimate=found.effect,
            variance=found.variance,
            std_error=math.sqrt(found.usable_variance),
            df=math.inf,
            **about,
        )

    def _fit(self, weights: Floats) -> tuple[AdjustedErl, Slope, tuple[str, ...]]:
        """The adjusted model of the units with a weight, its slope, and what it adjusts for."""
        data, rows = self._data, self._counted
        basis = None
        if self._covariates is not None:
            nothing = np.zeros((0, len(weights)))
            covered = Estimand({}, np.zeros(0, int), np.flatnonzero(weights), nothing, data.labels)
            basis = Basis.parse(self._covariates, covered, len(weights))
        model = AdjustedErl.of(self._spread, weights[rows], basis.values if basis else None)
        slope = model.slope(data.outcomes[rows], data.exposures[rows], self._realized)
        terms = ("the outcomes' level", *model.known, *(basis.columns if basis else ()))
        return model, slope, terms

    def _adjusted(
        self, terms: list[tuple[int, Slope]], about: dict[str, Any], notes: Sequence[str] = ()
    ) -> ErlResult:
        """A signed sum of slopes. Their residuals go through the covariance together."""
        spread = self._spread
        variance = self._variance(terms)
        df = min(slope.df for _, slope in terms)
        if spread.clusters is None and np.abs(spread.marginals.mean - 0.5).mean() > _EVEN:
            notes = [*notes, _UNEVEN]
        certificate = ErlCertificate(
            method=spread.method,
            linearized=True,
            draws=spread.draws,
            seed=spread.seed,
            violation=None,
            notes=_concerns(self._design, variance, df, notes),
        )
        return self._result(
            certificate,
            estimate=sum(sign * slope.effect for sign, slope in terms),
            variance=variance,
            std_error=math.sqrt(variance),
            df=df,
            **about,
        )

    def _variance(self, terms: list[tuple[int, Slope]]) -> float:
        parts = [sign * math.sqrt(slope.correction) * slope.residuals for sign, slope in terms]
        residuals = np.sum(parts, axis=0)
        return max(float(residuals @ (self._realized @ residuals)), 0.0)

    def _result(self, certificate: ErlCertificate, **fields: Any) -> ErlResult:
        for note in certificate.notes:
            warn(note, kind="bipartite_caveat")
        return ErlResult(
            confidence_level=self._level,
            term="all treated - none treated",
            outcome=self._data.name,
            estimator=self._estimator,
            bound="linear response",
            counts=dict(enumerate(np.bincount(self._data.assignment, minlength=2).tolist())),
            certificate=certificate,
            **fields,
        )

    def _hint(self, weights: Floats, plain: ErlResult) -> str | None:
        """Only where the adjusted estimator exists, and costs no second simulation."""
        if self._design._strata() is None:
            return None
        try:
            _, slope, terms = self._fit(weights)
        except InputError:
            return None
        return hint(plain, self._variance([(1, slope)]), slope.df, terms)

    @cached_property
    def _moments(self) -> Moments:
        return exposure_moments(self._design, self._data.weights, self._data.labels, self._plan)

    @cached_property
    def _spread(self) -> Spread:
        """Of the units that have a weight. The others' exposures need not even vary."""
        data, rows = self._data, self._counted
        if len(rows) == len(data.outcomes):
            return exposure_spread(self._design, data.weights, data.labels, self._plan)
        labels = pd.Index(unit_names(data.labels, rows))
        return exposure_spread(self._design, data.weights[rows], labels, self._plan)

    @cached_property
    def _realized(self) -> Covariance:
        return self._spread.realized(self._data.assignment)


def _emphasis(weights: Floats) -> Floats:
    """The weights, scaled to a mean of one over all the units."""
    if not weights.any():
        raise InputError(f"All units of a subgroup have a {option('unit_weight')} of zero.")
    return weights / weights.mean()


def _visit(blocks: list[Callable[[], Pairs]], progress: bool) -> Iterator[Pairs]:
    with progress_bar(len(blocks), "Pairs of outcome units", progress) as bar:
        for block in blocks:
            yield block()
            bar.update()


def _negative(found: Estimates) -> list[str]:
    notes = []
    if found.steadied < 0:
        notes.append(
            "The variance estimate is negative, as can happen when clusters are few or exposures "
            "are nearly degenerate. The standard error comes instead from the units' squared "
            "terms, weighted by their exposures' correlations, which is usually cautious."
        )
    elif found.variance < 0:
        notes.append(
            "The variance estimate is negative, as can happen when exposures are nearly "
            "degenerate. The standard error bounds those terms instead, so it is not affected."
        )
    return notes


def _concerns(
    design: Design, variance: float, df: float, others: Sequence[str] = ()
) -> tuple[str, ...]:
    """What the user is warned of, and the certificate repeats."""
    notes = [caveat, *others] if (caveat := design._caveat) else [*others]
    if not variance:
        notes.append(
            "The standard error is zero. Do not read the interval or the p-value as certainty."
        )
    elif df < FEW_DF - 1e-4:
        notes.append(
            f"Few effective degrees of freedom: the exposures amount to {df:.3g} independent "
            f"ones. Below {FEW_DF}, the interval's coverage can fall short. More clusters "
            "help, as from a larger phi."
        )
    return tuple(notes)
