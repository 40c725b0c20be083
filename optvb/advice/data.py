"""Checks of the checked `Observation`, which run once on the way to all its results."""

import numpy as np

from designs.arrays import Floats
from designs.errors import show
from designs.messages import option
from optvb.advice import Advice, Stage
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
