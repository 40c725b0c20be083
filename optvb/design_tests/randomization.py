"""Fisher's randomization test."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints, Seed
from designs.balancing.outcomes import arm_means, arm_weights, as_two_arms
from designs.design import Design
from designs.inputs import as_floats
from designs.sweep import Sweep
from optvb.design_tests.significance import Significance, as_data, as_hypothesis, tail
from optvb.errors import EmptyExposureError, InputError, warn


def randomization_test(
    outcome: Any,
    assignment: Any,
    design: Design,
    *,
    effect: float = 0.0,
    alternative: str = "two-sided",
    contrast: Any = None,
    statistic: Callable[[Floats, Ints], float] | None = None,
    draws: int = 9999,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Significance:
    """Test that every unit has the same given effect, by redrawing from the design.

    This is Fisher's test. It holds its level in any sample and under any design, but it says
    nothing about an average of effects that differ.

    Parameters
    ----------
    outcome : array_like or Series
        Each unit's observed outcome.
    assignment : array_like or Series
        Each unit's arm.
    design : designs.Design
        The design that the assignment was drawn from.
    effect : float, default 0.0
        By how much the contrast's first arm exceeds every other arm, under the hypothesis.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        The side on which the test rejects. The two-sided test compares absolute values.
    contrast : tuple, optional
        Two arms, first minus second. With two arms the default is `(1, 0)`.
    statistic : callable, optional
        `statistic(outcome, assignment)` returns a number. The default is the difference in means,
        weighted by inverse probabilities where the design knows them.
    draws : int, default 9999
        The number of assignments to simulate, if they are too many to list.
    rng : int or numpy.random.Generator, optional
        Their seed, which gives the same result for any `n_jobs`.
    n_jobs : int, optional
        The number of worker processes. By default all cores are used for long work.
    progress : bool, default True
        Whether long work shows a progress bar.

    Returns
    -------
    Significance
        It has the observed `statistic`, the `p_value` and `tidy()`.
    """
    effect = as_hypothesis(effect, alternative)
    y, z, name = as_data(outcome, assignment, design)
    arms = as_two_arms(contrast, design.arms)
    y = y - effect * (z == arms[0])
    if statistic is None:
        if empty := [arm for arm in arms if arm not in z]:
            raise EmptyExposureError(f"Arm {empty[0]} is empty, so there are no means to compare.")
        task = partial(_difference, y - np.median(y), arm_weights(design), arms)
    elif callable(statistic):
        task = partial(_each, statistic, y)
    else:
        raise TypeError("statistic must be a function of the outcomes and an assignment.")
    observed = float(task(z[None])[0])
    sweep = Sweep.plan(design, events=0, draws=draws, rng=rng, n_jobs=n_jobs, progress=progress)
    others, chances = map(np.concatenate, zip(*sweep.map(task, "redrawing"), strict=True))
    if caveat := design.caveat:
        warn(caveat, kind="design_caveat")
    scale = float(np.ptp(y) if statistic is None else abs(observed))
    return Significance(
        test="randomization",
        outcome=name,
        effect=effect,
        alternative=alternative,
        statistic=observed,
        p_value=tail(observed, others, alternative, scale, None if sweep.draws else chances),
        draws=sweep.draws,
    )


def _difference(y: Floats, weights: Floats, arms: tuple[int, int], assignments: Ints) -> Floats:
    """Zero where an arm is empty: any fixed rule keeps the level."""
    first, second = (arm_means(y, assignments, weights, arm)[:, 0] for arm in arms)
    return np.nan_to_num(first - second)


def _each(statistic: Callable[[Floats, Ints], float], y: Floats, assignments: Ints) -> Floats:
    values = as_floats([statistic(y.copy(), z.copy()) for z in assignments], "The statistic")
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(
            "The statistic must return one finite number for every assignment of the design, "
            "including any that leave an arm empty."
        )
    return values
