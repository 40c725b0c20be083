"""Checks of the checked `Observation`, which run once on the way to all its results."""

from typing import cast

import numpy as np

from designs.arrays import Floats
from designs.errors import show
from designs.inputs import joint_codes
from designs.messages import option
from optvb.advice import Advice, Stage
from optvb.estimators.adjusted import DesignAdjusted
from optvb.inference.observation import Observation
from optvb.inference.rare import FEWEST_REVIEWED

OBSERVED = Stage()

_UNEQUAL = 1.6
"""Kish's design effect of the weights 1/π, from which Hájek's interval can fail."""
_SOMEWHAT_UNEQUAL = 1.25
_FOLLOWING = 0.3
"""A correlation of outcomes with chances at which somewhat unequal weights are enough."""
_AMPLE = 1000
"""With an exposure worth this many outcomes, the ratio is steady whatever the weights."""
_SCANT = 0.5
"""A bend in the curve that an exposure shows fewer times than this, in effect, goes unnoticed."""
_UNSEEN = 0.15
"""Below this, even a bend at very few units is worth a warning."""
_PLAUSIBLE = 6
"""The most residual standard deviations by which some units are feared to depart from the curve."""
_SIGHTINGS = 3
"""Units that show an exposure this often between them are all missed in one assignment of 20."""
_SELDOM = 0.2


@OBSERVED.check("unequal_probabilities")
def unequal_probabilities(data: Observation) -> Advice:
    """Hájek's interval fails on the assignments that miss the few units of great weight."""
    estimand = data.experiment.estimand
    if not data.estimator.is_hajek or len(estimand.units) < FEWEST_REVIEWED:
        return
    if data.experiment.ignores_level:
        return  # fixed counts give every kind of unit its due weight in each assignment
    for level, chances in zip(estimand.contrast, estimand.probabilities, strict=True):
        mean_weight = np.mean(1 / chances)
        design_effect = mean_weight * chances.mean()
        if design_effect < _SOMEWHAT_UNEQUAL or len(chances) >= _AMPLE * mean_weight:
            continue
        if design_effect >= _UNEQUAL or _outcomes_follow(data, np.log(chances)):
            yield (
                f"The chances of exposure {show(level)} are very unequal, from {chances.min():.2g} "
                f"to {chances.max():.2g}. If the outcomes rise or fall with those chances, as they "
                "often do with a network's degrees, Hájek's interval covers less often than it "
                f"should. Use {option('estimator', 'adjusted')}."
            )
            return


def _outcomes_follow(data: Observation, values: Floats) -> bool:
    """Whether, within exposures, they are clearly correlated with values of the covered units."""
    x = values[np.searchsorted(data.experiment.estimand.units, data.units)]
    x, y = (within_exposures(data, column) for column in (x, data.outcomes))
    least = max(_FOLLOWING, 4 / np.sqrt(len(x)))
    return bool(abs(x @ y) > least * np.linalg.norm(x) * np.linalg.norm(y))


def within_exposures(data: Observation, values: Floats) -> Floats:
    """Values of the observed entries, less the mean of their exposure."""
    means = np.bincount(data.blocks, values) / np.maximum(np.bincount(data.blocks), 1)
    return values - means[data.blocks]


@OBSERVED.check("outdated_estimator")
def outdated_estimator(data: Observation) -> Advice:
    """A saved bound keeps its estimator, even where that one is known to be biased."""
    experiment = data.experiment
    if not experiment.estimator.is_outdated:
        return
    estimator = cast(DesignAdjusted, experiment.estimator)
    estimand = experiment.estimand
    exposure = experiment.exposure
    where = None
    if exposure.interferes:
        unequal = np.ptp(estimand.probabilities, axis=1).max() > 1e-9
        if unequal and (estimator.block_count or not exposure.lags):
            where = "effects differ with the units' chances of exposure"
    elif experiment.clusters is not None:
        clusters = joint_codes(experiment.clusters[estimand.units])
        if estimator.has_ratio_bias(clusters, estimand):
            where = "effects differ with the clusters' sizes, however many blocks there are"
    if where:
        yield (
            f"This bound was saved with an earlier form of {option('estimator', 'adjusted')}, and "
            f"keeps it. For this design, that form is biased if {where}. Report beside it an "
            "analysis that declares the design in place of the saved bound."
        )


@OBSERVED.check("extrapolation")
def extrapolation(data: Observation) -> Advice:
    """The best-connected units are seldom seen under some exposure, so a curve speaks for them."""
    experiment = data.experiment
    graph = experiment.exposure.adjacency
    if graph is None or not experiment.estimator.uses_design:
        return
    estimand = experiment.estimand
    degrees = np.diff(graph.indptr)[estimand.units]
    if len(np.unique(degrees)) < 4:
        return
    curve = np.c_[np.ones(len(degrees)), degrees, np.log(degrees + (degrees.min() == 0))]
    bend = degrees**2 - curve @ np.linalg.lstsq(curve, degrees**2)[0]
    # The standard error for outcomes of unit variance, times the number of units.
    noise = np.sqrt(np.sum(estimand.coefficients**2 @ (1 / estimand.probabilities)))
    exposures = zip(estimand.contrast.items(), estimand.probabilities, strict=True)
    for (level, coefficient), chances in exposures:
        sightings = np.bincount(degrees, chances)[::-1].cumsum()[::-1]
        tail = sightings[degrees] <= _SIGHTINGS
        hubs = tail & (chances < _SELDOM)
        shown = np.sum(bend**2 / chances) ** 2 / np.sum(bend**4 / chances**3)
        matters = _PLAUSIBLE * abs(coefficient) * tail.sum() >= noise
        if shown > (_SCANT if matters else _UNSEEN) or not hubs.any():
            continue
        floor = float(np.ceil(100 * chances[hubs].max() + 1e-6) / 100)
        yield (
            f"Units with {degrees[hubs].min():,} or more neighbours seldom get exposure "
            f"{show(level)}: {chances[hubs].sum():.1f} of {hubs.sum():,} do in a typical "
            "assignment. Their outcomes are mostly predicted from the other units', and the "
            "interval is too narrow if they depart from that pattern. To leave them out of the "
            f"estimand, give {option('drop_unexposable', True)} and "
            f"{option('min_probability', floor)}."
        )
        return
