"""What is worth saying about a problem before any outcome is seen.

`ESTIMAND` runs before the covariance is worked out. It takes the estimator, the estimand, and the
number of draws behind its probabilities, if they are simulated. `MOMENTS` runs once it is.
"""

import numpy as np

from designs.errors import InputError, counted, show
from designs.exposures.probabilities import ExposureProbabilities
from designs.messages import option
from optvb.advice import Advice, Stage
from optvb.estimators.base import Estimator
from optvb.estimators.estimand import Estimand
from optvb.problem.experiment import Experiment
from optvb.problem.moments import Moments, effective_df

ESTIMAND = Stage()
MOMENTS = Stage()

_HEAVY_WEIGHT = 100
_OVERFLOW = 1e-100
_FEW_DRAWS_PER_ENTRY = 10
_OFTEN_UNDEFINED = 0.05
_FEW_SIGHTINGS = 20
_FEW_TO_TUNE = 20
_OFF_TARGET = 0.5
_UNEQUAL = 1.1
"""Kish's design effect of the weights 1/π, from which a regression's interval can fail."""
_FEW_TO_FIT = 18
"""In `benchmarks.sweep`, regressions fell short in designs worth up to 16 outcomes."""
_SCANT = 10
_AMPLE = 1000
"""An exposure worth under `_SCANT` outcomes has few degrees of freedom, which is warned of anyway.
One worth `_AMPLE` is steady whatever the weights."""


@ESTIMAND.check("biased_estimator")
def biased_estimator(estimator: Estimator, estimand: Estimand, draws: int | None) -> Advice:
    """An estimator that does not weight by the chances of exposure can miss the estimand."""
    if not estimator.linearizable or estimator.always_on_target:
        return
    chances = estimand.probabilities
    # The weight that each potential outcome gets on average, as a multiple of its due.
    aim = estimator.limiting_weights(estimand) * chances * chances.shape[1]
    aim /= estimand.coefficients[:, None]
    typical = chances.mean(axis=1, keepdims=True)
    alike = draws and (np.abs(chances - typical) <= 6 * np.sqrt(typical / draws)).all()
    if np.abs(aim - 1).max() > 1e-7 and not alike:
        unweighted = estimator.is_weighted_means
        what = "the difference in means" if unweighted else f"the {estimator.name} estimator"
        names = ["hajek"] if unweighted else ["wls", "greg"]
        instead = " or ".join(option("estimator", name) for name in names)
        yield (
            f"Units differ in their chances of exposure, so {what} is biased for the average "
            f"effect: it counts potential outcomes from {aim.min():.3g} to {aim.max():.3g} times "
            f"their due, and its interval does not allow for that. Use {instead}."
        )


@ESTIMAND.check("rare_exposure")
def rare_exposure(estimator: Estimator, estimand: Estimand, draws: int | None) -> Advice:
    """Some units are too rarely exposed to be weighted."""
    rarest = estimand.probabilities.min(axis=0)
    rare = np.flatnonzero(rarest * len(rarest) * _HEAVY_WEIGHT < 1)
    if not (rare.size and estimator.linearizable and estimator.always_on_target):
        return
    floor = 10 ** np.ceil(np.log10(1 / (len(rarest) * _HEAVY_WEIGHT)))
    message = (
        f"A contrasted exposure has a probability as low as {rarest.min():.1e} for "
        f"{counted(len(rare), 'unit')}: {estimand.names(rare[np.argsort(rarest[rare])])}. One "
        "such outcome can outweigh all others, and the interval is then unreliable. Leave them "
        f"out with {option('units', python='a units= mask')}, or with "
        f"{option('units', 'exposable')} and {option('min_probability', floor)}, which leaves out "
        f"{counted((rarest < floor).sum(), 'unit')}; or contrast exposures that they do get."
    )
    if rarest.min() < _OVERFLOW:
        raise InputError(message)
    yield message


@MOMENTS.check("too_few_to_tune")
def too_few_to_tune(
    experiment: Experiment, found: Moments, chances: ExposureProbabilities
) -> Advice:
    """Coefficients chosen for the least variance are only as good as the estimate of it."""
    estimator = experiment.estimator
    if estimator.tuned and (size := effective_df(found.covariance, found.joint)) < _FEW_TO_TUNE:
        is_unequal = np.ptp(experiment.estimand.probabilities, axis=1).max() > 1e-9
        trimming = (
            f", or leave out rarely exposed units with {option('units', 'exposable')} and "
            f"{option('min_probability')}"
        )
        yield (
            f"This design is worth only about {size:.1f} equally weighted outcomes, too "
            f"few to tune the {estimator.name} estimator, whose promises hold in large samples. "
            f"Use {option('estimator', 'qmle')}{trimming * bool(is_unequal)}."
        )


@MOMENTS.check("unequal_probabilities")
def unequal_probabilities(
    experiment: Experiment, found: Moments, chances: ExposureProbabilities
) -> Advice:
    """A regression fails on the assignments that miss the few units of great weight.

    Those assignments also show many degrees of freedom, so only the design can tell.
    """
    estimator = experiment.estimator
    weighted = estimator.fits_model and estimator.always_on_target
    if not weighted or estimator.uses_design or estimator.tuned or experiment.ignores_level:
        return
    probabilities = experiment.estimand.probabilities
    mean_weights = np.mean(1 / probabilities, axis=1)
    design_effect = np.max(mean_weights * probabilities.mean(axis=1))
    worth = probabilities.shape[1] / mean_weights.max()
    if design_effect < _UNEQUAL or not _SCANT <= worth < _AMPLE:
        return
    if (size := effective_df(found.covariance, found.joint)) < _FEW_TO_FIT:
        yield (
            f"The chances of exposure are unequal, from {probabilities.min():.2g} to "
            f"{probabilities.max():.2g}, and the design is worth only about {size:.0f} equally "
            "weighted outcomes. If the outcomes rise or fall with those chances, as they often do "
            f"with a network's degrees, the interval of the {estimator.name} estimator covers less "
            f"often than it should. Use {option('estimator', 'adjusted')}."
        )


@MOMENTS.check("design_caveat")
def design_caveat(experiment: Experiment, found: Moments, chances: ExposureProbabilities) -> Advice:
    """The design has something to say of every analysis."""
    if caveat := experiment.design.caveat:
        yield caveat


@MOMENTS.check("rarely_simulated")
def rarely_simulated(
    experiment: Experiment, found: Moments, chances: ExposureProbabilities
) -> Advice:
    """An exposure that a simulation hardly saw has an error that nothing in it can reveal."""
    if found.seen is None:
        return
    seen = found.seen.reshape(len(found.levels), -1).round()
    possible = chances.first[np.ix_(experiment.estimand.units, found.levels)].T > 0
    missed = (seen == 0) & possible
    scarce = missed if missed.any() else (seen < _FEW_SIGHTINGS) & possible
    if not scarce.any():
        return
    block = scarce.any(axis=1).argmax()
    names = experiment.estimand.names(np.flatnonzero(scarce[block]))
    level = chances.levels[found.levels[block]]
    times = "never" if missed.any() else f"fewer than {_FEW_SIGHTINGS} times"
    message = (
        f"In {found.provenance.draws:,} draws, unit {names} got exposure {show(level)} {times}, "
        "although it can. The simulated covariance may then be far too small, by more than any "
        f"margin covers. Raise {option('draws')}, or leave such units out with "
        f"{option('units', python='a units= mask')}."
    )
    if missed.any():
        raise InputError(message)
    yield message


@MOMENTS.check("off_target")
def off_target(experiment: Experiment, found: Moments, chances: ExposureProbabilities) -> Advice:
    """A function's weights should add up, on average, to the contrast that names its result."""
    if found.mean is None:
        return
    estimand = experiment.estimand
    wanted = estimand.coefficients
    totals = found.mean.reshape(len(found.levels), -1).sum(axis=1)[: len(wanted)]
    if np.abs(totals - wanted).max() > _OFF_TARGET * np.abs(wanted).max():
        yield (
            f"The estimator's weights average {', '.join(f'{total:.3g}' for total in totals)} over "
            f"the exposures of the contrast {estimand}, so it estimates something else. Check the "
            f"function against {option('contrast')}."
        )


@MOMENTS.check("few_draws")
def few_draws(experiment: Experiment, found: Moments, chances: ExposureProbabilities) -> Advice:
    """The simulation is too short for the size of the covariance."""
    draws = found.provenance.draws
    order = found.simulated or len(found.covariance)
    if draws and draws < _FEW_DRAWS_PER_ENTRY * order and not found.provenance.margin:
        yield (
            f"{draws:,} draws are few for {order:,} potential outcomes: a bound on the "
            f"simulated covariance may understate the true variance. Raise {option('draws')}, or "
            f"pass {option('margin', True)}."
        )


@MOMENTS.check("often_undefined")
def often_undefined(
    experiment: Experiment, found: Moments, chances: ExposureProbabilities
) -> Advice:
    """Conditioning on the estimator's being defined changes the question."""
    chance = found.provenance.undefined_probability
    if chance > (_OFTEN_UNDEFINED if experiment.estimator.linearizable else 0):
        yield (
            f"The estimator is undefined with probability {chance:.3g} "
            "(an empty exposure, or weights that are not finite), so its variance is taken "
            "conditional on its being defined. Horvitz–Thompson is always defined."
        )
