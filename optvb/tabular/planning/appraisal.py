"""The effect that each candidate can detect, and the order that the candidates come in.

A small problem gets its bound at once. A large one is first screened on the estimate's own
variance, which needs no matrix and gives a lower limit on the detectable effect. Only a candidate
whose limit could still win is then given a bound.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Ints, one_hot
from designs.design import Design
from designs.errors import InputError, collected_advice, warn
from designs.exposures.mappings import exposure_for
from designs.known import Columns
from designs.messages import Message, option
from designs.progress import progress_bar
from optvb.analysis.recipe import Analysis
from optvb.bounds.quick import is_quick_to_optimize, quick_bound
from optvb.inference.estimate import FEW_DF
from optvb.planning.covariance import WorkingCovariance
from optvb.planning.forecast import Forecast, forecast, standard_deviation
from optvb.planning.power import Goal
from optvb.problem.adjustment import adjusted, stand_in
from optvb.problem.experiment import Experiment
from optvb.problem.problem import Outline, Problem
from optvb.tabular.experiment import Randomization
from optvb.tabular.options import BOUNDING, TableRequest
from optvb.tabular.planning.candidates import name_of, without_balancing
from optvb.tabular.planning.marketplace import market_forecast
from optvb.tabular.planning.population import Population

ENOUGH_COVERED = 0.9
NOISE = 0.005
"""A gain that may be only the forecast's own error, and is not worth balancing for."""
_HANDICAP = 0.05
"""What a candidate must gain if its analysis is slow, or if it has half of `FEW_DF`."""
_QUICKLY_SIMULATED = 1000
_MOST_SIMULATED = 2500
"""Units in a simulated covariance: as many as are analysed in under a minute, and at all."""
MOST_UNDEFINED = 0.05
"""The share of assignments without an interval that a candidate may have, unless all have more."""
_MOST_UNSCREENED = 1500
"""Units, up to which every candidate gets a bound."""
_MOST_PATIENT = 20_000
_MOST_BOUNDS = 3
"""With more units, a further bound must promise a gain of `_HANDICAP`, and few are found."""
_MOST_PAIRS = 10**7
"""Dependent pairs in a clustered network whose analysis takes under a minute."""

BOUND = "bound"
QUICK = "quick bound"
SCREENED = "lower limit"


@dataclass(frozen=True)
class Appraisal:
    """A candidate, with the figures of its hardest contrast."""

    request: TableRequest
    experiment: Randomization
    term: str
    forecasts: list[Forecast]
    """One for each contrast, the hardest first."""
    mde: float
    covered: float = 1.0
    estimator: str = "adjusted"
    slopes: float = 0.0
    """How many the estimator fits from the differences between clusters, or else between units."""
    simulated_units: int = 0
    """How many the analysis must simulate a dense covariance for."""
    pairs: float = 0.0
    """In a clustered network that was screened, about how many pairs its covariance would list."""
    hurdle: float = 1.0
    """The factor by which its lower limit must win, for its bound to be worth the wait."""
    basis: str = BOUND
    """What the figures rest on: `BOUND`, `QUICK` or `SCREENED`."""
    advice: Sequence[Message] = ()

    @property
    def name(self) -> str:
        return name_of(self.request)

    @property
    def df(self) -> float:
        return self.forecasts[0].df

    @property
    def is_balanced(self) -> bool:
        """Whether the design balances covariates."""
        known = self.experiment.design.known_covariates()
        return any(isinstance(term, Columns) and term.balanced for term in known)

    @property
    def drawbacks(self) -> dict[str, float]:
        """Each in words, with the factor by which it must then beat a candidate that has none."""
        found = {}
        if max(each.undefined for each in self.forecasts) > MOST_UNDEFINED:
            found[f"over {MOST_UNDEFINED:.0%} of its assignments give no interval"] = math.inf
        if self.simulated_units > _QUICKLY_SIMULATED:
            factor = math.inf if self.simulated_units > _MOST_SIMULATED else 1 + _HANDICAP
            found["its analysis would be slow, as it simulates a large covariance"] = factor
        if self.pairs > _MOST_PAIRS:
            found["its analysis would be slow, as so many of its units share clusters"] = math.inf
        if self.hurdle > 1:
            found["its bound would take long to find"] = self.hurdle
        if self.df < FEW_DF:
            factor = 1 + 2 * _HANDICAP * (1 - self.df / FEW_DF)
            found[f"it has only {self.df:.0f} degrees of freedom"] = factor
        if self.is_balanced:
            found["it is less simple"] = 1 + NOISE
        return found

    @property
    def rank(self) -> tuple[bool, float, bool, float]:
        """Less is better. Below 90% of the units, only covering more counts."""
        factor = math.prod(self.drawbacks.values())
        is_barred = math.isinf(factor)
        # Figures that differ only by rounding are a tie, which goes to the simpler design.
        score = float(f"{self.mde * (1 if is_barred else factor):.6g}")
        return math.isinf(score), -min(self.covered, ENOUGH_COVERED), is_barred, score


@dataclass(frozen=True)
class Appraiser:
    """All that the candidates share."""

    population: Population
    analyses: list[Analysis]
    covariance: WorkingCovariance
    goal: Goal

    @property
    def terms(self) -> list[str]:
        """The contrasts in words."""
        if self.population.request.bipartite:
            return ["all treated - none treated"]
        return [analysis.title for analysis in self.analyses]

    def appraise(
        self, request: TableRequest, experiment: Randomization, *, screen: bool = False
    ) -> Appraisal:
        """One candidate's figures. To `screen` is to spare the bound, where it is costly."""
        found = []
        with collected_advice() as advice:
            for analysis, term in zip(self.analyses, self.terms, strict=True):
                figures = self._figures(
                    request, replace(analysis, design=experiment.design), screen
                )
                expected = figures.pop("forecast")
                mde = expected.mde(self.goal.power, self.goal.confidence_level)
                found.append(Appraisal(request, experiment, term, [expected], mde, **figures))
        found.sort(key=lambda each: -each.mde)
        bases = {each.basis for each in found}
        return replace(
            found[0],
            forecasts=[each.forecasts[0] for each in found],
            covered=min(each.covered for each in found),
            basis=next(basis for basis in (SCREENED, QUICK, BOUND) if basis in bases),
            advice=advice,
        )

    def _figures(self, request: TableRequest, analysis: Analysis, screen: bool) -> dict[str, Any]:
        """One contrast's `forecast`, and the fields of its appraisal that are not the usual."""
        if (weights := self.population.weights_for(analysis.design)) is not None:
            return {"forecast": market_forecast(analysis, weights, self.covariance)}
        design = analysis.design
        is_costly = exposure_for(design, analysis.exposure).interferes or design.structure.second
        screen = screen and bool(is_costly)
        problem = self._stand_in(request, analysis)
        drawn_from = None if problem is None else design
        problem = problem or analysis.problem(Outline if screen else Problem)
        experiment = problem.experiment
        wanted = analysis.design.n if analysis.units is None else int(analysis.units.sum())
        figures = {
            "covered": len(experiment.estimand.units) / wanted,
            "estimator": experiment.estimator.name,
            "slopes": _slopes(experiment),
        }
        if without_balancing(request) is not None:
            figures["simulated_units"] = _simulated_units(analysis)
        if screen:
            figures["pairs"] = _dependent_pairs(experiment)
            return figures | {
                "forecast": _most_hopeful(problem, self.covariance),
                "basis": SCREENED,
            }
        if self.population.request.given.isdisjoint([*BOUNDING.names, "constraints"]):
            bound = quick_bound(problem, progress=analysis.progress, n_jobs=analysis.n_jobs)
            figures["basis"] = (
                BOUND if is_quick_to_optimize(problem) and drawn_from is None else QUICK
            )
        else:
            bound = analysis.bound(problem)
        return figures | {"forecast": forecast(bound, self.covariance, drawn_from=drawn_from)}

    def _stand_in(self, request: TableRequest, analysis: Analysis) -> Problem | None:
        """For a balancing design and "adjusted", the same estimator under the design's base.

        Balancing leaves alone what the covariates do not explain, so the base's bound serves, and
        spares a simulated covariance. The forecast still draws from the design itself.
        """
        base = without_balancing(request)
        exposure = exposure_for(analysis.design, analysis.exposure)
        if base is None or analysis.estimator != "adjusted" or exposure.interferes:
            return None
        plain = replace(analysis, design=self.population.randomization(base).design)
        estimand = plain.problem(Outline).experiment.estimand
        estimator = adjusted(analysis.design, exposure, estimand, analysis.covariates)
        return replace(plain, estimator=estimator, covariates=None).problem()


def _slopes(experiment: Experiment) -> float:
    """A regressor counts by the share of its variance that lies between the clusters."""
    if (regressors := getattr(experiment.estimator, "basis", None)) is None:
        return 0.0
    if experiment.clusters is None:
        return len(regressors.values)
    columns = pd.DataFrame(regressors.values.T)
    means = columns.groupby(experiment.clusters[experiment.estimand.units]).transform("mean")
    return float((means.var() / columns.var()).sum())


def _dependent_pairs(experiment: Experiment) -> float:
    """Units that touch the same clusters are one class. Two classes depend if they share one."""
    clusters = experiment.clusters
    adjacency = experiment.exposure.adjacency
    if clusters is None or adjacency is None:
        return 0.0
    members = one_hot(clusters)
    touched = sparse.csr_array((adjacency @ members + members) != 0)[experiment.estimand.units]
    signatures = touched @ np.random.default_rng(0).integers(2**40, size=touched.shape[1])
    classes = touched[np.unique(signatures, return_index=True)[1]]
    return float(min(np.sum(classes.sum(axis=0) ** 2.0), classes.shape[0] ** 2))


def _most_hopeful(problem: Problem, covariance: WorkingCovariance) -> Forecast:
    """A forecast that no bound could better.

    No valid bound is below the variance. And the degrees of freedom are fewer than the clusters,
    and than the units that are expected in the contrasted exposures.
    """
    experiment = problem.experiment
    least = standard_deviation(problem, covariance)
    df = float(experiment.estimand.probabilities.sum())
    if experiment.design.structure.second is None and experiment.clusters is not None:
        df = min(df, experiment.clusters.max())
    return Forecast.of(least, least, df if problem.provenance.linearized else math.inf)


def _simulated_units(analysis: Analysis) -> int:
    """The number of units in the dense covariance that a balancing design's analysis simulates."""
    design = analysis.design
    exposure = exposure_for(design, analysis.exposure)
    is_spared = analysis.estimator == "adjusted" and stand_in(design, exposure, None) is not None
    return 0 if is_spared else design.n


def ranked(
    population: Population, requests: list[TableRequest], goal: Goal
) -> tuple[Appraiser, list[Appraisal], dict[str, Message]]:
    """The candidates from the best down, and for those that cannot be run, the reason by name."""
    appraiser = None
    found: list[Appraisal] = []
    refused: dict[str, InputError] = {}
    screen = len(population.ids) > _MOST_UNSCREENED and len(requests) > 1
    with progress_bar(len(requests) + screen, "Candidates", population.request.progress) as bar:
        for request in requests:
            bar.set_postfix_str(name_of(request))
            experiment = None
            with _noting_refusal(request, refused), collected_advice() as advice:
                experiment = population.randomization(request)
            if experiment is not None and not _is_repeat(request, experiment, found):
                # What fails here is at fault under every candidate, so it is not caught.
                appraiser = appraiser or _appraiser(population, experiment, goal)
                with _noting_refusal(request, refused):
                    appraisal = appraiser.appraise(request, experiment, screen=screen)
                    found.append(replace(appraisal, advice=[*advice, *appraisal.advice]))
            bar.update()
        bounds = 0
        while found and (best := min(found, key=lambda each: each.rank)).basis == SCREENED:
            assert appraiser is not None
            bar.set_postfix_str(f"a bound for {best.name}")
            place = next(k for k, each in enumerate(found) if each is best)
            del found[place]
            with _noting_refusal(best.request, refused):
                appraisal = appraiser.appraise(best.request, best.experiment)
                found.insert(place, replace(appraisal, advice=[*best.advice, *appraisal.advice]))
            bounds += 1
            if len(population.ids) > _MOST_PATIENT:
                hurdle = 1 + _HANDICAP if bounds < _MOST_BOUNDS else math.inf
                found = [replace(x, hurdle=hurdle) if x.basis == SCREENED else x for x in found]
    useless = [each for each in found if math.isinf(each.mde)]
    refused |= {each.name: _no_interval() for each in useless}
    found = sorted((each for each in found if math.isfinite(each.mde)), key=lambda each: each.rank)
    if appraiser is None or not found:
        raise refused[name_of(requests[len(requests) // 2])]
    for message in dict.fromkeys(found[0].advice):
        warn(message, kind=message.kind)
    return appraiser, found, {name: error.message for name, error in refused.items()}


def _is_repeat(request: TableRequest, experiment: Randomization, found: list[Appraisal]) -> bool:
    """Whether a marketplace's φ has led to the clusters of an earlier candidate."""

    def clusters(design: Design) -> Ints:
        labels = np.arange(design.n) if design.clusters is None else np.asarray(design.clusters)
        return pd.factorize(labels)[0]

    earlier = (clusters(each.experiment.design) for each in found)
    return request.bipartite and any(
        np.array_equal(x, clusters(experiment.design)) for x in earlier
    )


def _appraiser(population: Population, experiment: Randomization, goal: Goal) -> Appraiser:
    analyses = population.analyses(experiment)
    return Appraiser(population, analyses, population.covariance(analyses[0]), goal)


@contextmanager
def _noting_refusal(request: TableRequest, refused: dict[str, InputError]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        refused[name_of(request)] = error


def _no_interval() -> InputError:
    return InputError(
        "This experiment would detect no effect, however large: an exposure is all but sure to "
        "be empty, or has no more units or clusters than there are coefficients to fit. Use more "
        f"units or fewer {option('covariates')}."
    )
