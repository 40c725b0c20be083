"""Checks of the data against the design, which run once whatever is asked of the data.

`ROWS` takes the design, and the outcome and assignment as the user gave them. `OBSERVED` takes the
checked `Observation`, and runs on the way to every result: it is the place for checks of whether
the assignment is typical of the design.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from designs.arrays import Floats, Ints
from designs.design import Design
from designs.errors import counted, show
from designs.inputs import labels_of
from designs.messages import in_python, option
from optvb.advice import Advice, Stage
from optvb.inference.observation import Observation
from optvb.inference.rare import FEWEST_REVIEWED

ROWS = Stage()
OBSERVED = Stage()

_UNEQUAL = 1.6
"""Kish's design effect of the weights 1/π, from which Hájek's interval can fail."""
_SOMEWHAT_UNEQUAL = 1.25
_FOLLOWING = 0.3
"""A correlation of outcomes with chances at which somewhat unequal weights are enough."""
_AMPLE = 1000
"""With an exposure worth this many outcomes, the ratio is steady whatever the weights."""
_NEARLY_ALL = 0.9
"""How much of the way from chance to full agreement the arms must go."""
_BY_CHANCE = 1e-5
_FEWEST_GROUPS = 3
"""In each of two arms. A column with fewer is more likely a recoding of the treatment."""


@ROWS.check("repeated_rows")
def repeated_labels(design: Design, outcome: Any, assignment: Any) -> Advice:
    """The data's labels repeat, and the design takes every row for a unit of its own."""
    rows = outcome.index if isinstance(outcome, pd.Series | pd.DataFrame) else None
    carried = (rows, labels_of(assignment), design.labels)
    labels = next((index for index in carried if index is not None and not index.is_unique), None)
    if labels is None or design.clusters is not None or np.shape(assignment) != labels.shape:
        return
    groups, names = pd.factorize(labels)
    if move_together(groups, pd.factorize(np.asarray(assignment), use_na_sentinel=False)[0]):
        yield (
            f"The {len(labels):,} rows have only {counted(len(names), 'different label')} in their "
            "index, and rows with one label share their arm. The design takes each row as "
            "assigned on its own, so the standard error may be far too small. If the labels were "
            "assigned whole, declare them as clusters, as in "
            f"{in_python('designs.from_assignment(assignment, clusters=labels)')}."
        )


def move_together(groups: Ints, arms: Ints) -> bool:
    """Whether rows of one group share their arm far more often than chance allows.

    A row whose group is negative belongs to none.
    """
    arms = arms[groups >= 0]
    groups = groups[groups >= 0]
    if not len(groups):
        return False
    sizes = np.bincount(groups)
    leader = np.zeros(len(sizes), dtype=np.int64)
    leader[groups] = arms
    if (np.bincount(leader[sizes > 1]) >= _FEWEST_GROUPS).sum() < 2:
        return False
    leaders = np.count_nonzero(sizes)
    followers = len(groups) - leaders
    agreeing = np.count_nonzero(arms == leader[groups]) - leaders
    shares = np.bincount(arms) / len(arms)
    chance = shares[leader] @ np.maximum(sizes - 1, 0) / followers
    if agreeing < followers * (chance + _NEARLY_ALL * (1 - chance)):
        return False
    return bool(bdtrc(agreeing - 1, followers, chance) < _BY_CHANCE)


@OBSERVED.check("unlikely_assignment")
def unlikely_assignment(data: Observation) -> Advice:
    """The design itself warns of a possible assignment that is so unlikely as to cast doubt."""
    data.experiment.design._review(data.assignment, "unit")
    yield from ()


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
