"""How large an experiment must be to detect an effect.

The table is taken to grow by more of the same, under the recommended design. At f times its size
the variance is divided by f. The degrees of freedom grow in proportion, apart from those that the
fit spends. Fitting q slopes to covariates that chance leaves unbalanced multiplies the variance by
about 1 + q / (n − 3 − q), which fades as the table grows.
"""

import math
from dataclasses import dataclass

import numpy as np

from designs.errors import InputError
from designs.messages import option
from optvb.planning.forecast import Forecast
from optvb.planning.power import Goal
from optvb.tabular import sources
from optvb.tabular.planning.appraisal import Appraisal
from optvb.tabular.planning.population import FEWEST, Population

_LARGEST = 10**10
_FEWEST_DF = 2


@dataclass(frozen=True)
class Size:
    """What the table lets one add, and how much of it the table has."""

    noun: str
    count: int
    alike: str
    """What stays the same as it grows, in words."""

    @classmethod
    def of(cls, population: Population, best: Appraisal) -> "Size":
        request = population.request
        design = best.experiment.design
        timeline = design.structure.timeline
        if request.period is not None:
            timeline = sources.timeline_of(request, population.table)
        if timeline is not None:
            alike = "in the same series, with runs of the same length"
            return cls("period", len(np.unique(timeline.steps)), alike)
        if request.bipartite:
            return cls("unit", len(population.ids), "with their targets in proportion")
        own_clusters = request.cluster or request.group or request.design
        if own_clusters and design.clusters is not None:
            noun = "group" if design.structure.second else "cluster"
            return cls(noun, len(set(design.clusters)), "")
        if request.edges is not None:
            clusters = " and graph clusters of the same sizes" * (design.clusters is not None)
            return cls("unit", design.n, f"with as many neighbours each{clusters}")
        return cls("unit", design.n, "in blocks of the same sizes" * (design.blocks is not None))


def require_detectable(goal: Goal) -> None:
    """Refuse, before any search, the effect that no size can detect."""
    if goal.effect == 0:
        raise InputError(
            f"No size can detect {option('effect', 0)}: the power is then α, however large the "
            "experiment. Give the smallest effect that would matter, in the outcome's units."
        )


def needed(size: Size, best: Appraisal, goal: Goal) -> int:
    """The least size at which every contrast has the power that is asked for."""
    assert goal.effect is not None

    def is_enough(count: int) -> bool:
        assert goal.effect is not None
        for forecast in best.forecasts:
            grown = _grown(forecast, size.count, count, best)
            if grown is None or grown.power(goal.effect, goal.confidence_level) < goal.power:
                return False
        return True

    if not is_enough(_LARGEST):
        raise InputError(
            f"No size can detect {option('effect', goal.effect)}: it would take more than "
            f"{_LARGEST:,} {size.noun}s, where these {size.count:,} detect {best.mde:.3g}. Check "
            f"that it is in the same units as {option('sd')} or the baseline."
        )
    short = FEWEST - 1
    enough = _LARGEST
    while enough - short > 1:
        middle = (short + enough) // 2
        if is_enough(middle):
            enough = middle
        else:
            short = middle
    return enough


def _grown(forecast: Forecast, now: int, count: int, best: Appraisal) -> Forecast | None:
    """The forecast for a table of `count` in place of `now`, or None if that gives no interval."""
    factor = count / now
    slopes = best.slopes
    df = forecast.df
    if math.isinf(df) or factor == 1:
        return forecast.scaled(1 / factor, 1)
    spent = 2 + slopes
    grown_df = (df + spent) * factor - spent
    if grown_df < _FEWEST_DF:
        return None
    cost = 1.0
    if not best.is_balanced:
        cost = (1 + slopes / max(count - 3 - slopes, 1)) / (1 + slopes / max(now - 3 - slopes, 1))
    return forecast.scaled(cost / factor, grown_df / df)
