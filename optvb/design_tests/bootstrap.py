"""The bootstrap test of Kallus (2018, algorithm 4), for designs that hardly randomize."""

from functools import partial
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints, Seed
from designs.balancing.allocation import KernelAllocation
from designs.inputs import as_draws
from designs.progress import progress_bar
from designs.workers import Workers
from optvb.design_tests.significance import Significance, as_data, as_hypothesis, tail
from optvb.errors import InputError

_DRAWS_PER_JOB = 20


def bootstrap_test(
    outcome: Any,
    assignment: Any,
    design: KernelAllocation,
    *,
    effect: float = 0.0,
    alternative: str = "two-sided",
    corrected: bool = True,
    draws: int = 499,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Significance:
    """Test that every unit has the same given effect, by allocating resampled units anew.

    This is the test of Kallus (2018). Unlike `randomization_test`, it has power under a pure
    strategy. In return it assumes that the units are an independent sample from a population, and
    its level is only approximate.

    Parameters
    ----------
    outcome : array_like or Series
        Each unit's observed outcome.
    assignment : array_like or Series
        Each unit's arm.
    design : designs.KernelAllocation
        The design that the assignment was drawn from. Each resample solves it again.
    effect : float, default 0.0
        Every unit's effect, under the hypothesis.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        The side on which the test rejects.
    corrected : bool, default True
        A rich kernel puts the copies of a resampled unit in opposite arms, where their noise
        cancels, and the test then rejects too often. The correction scales each draw to restore
        that noise. False gives the test as published.
    draws : int, default 499
        The number of resamples.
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
    effect, draws = as_hypothesis(effect, alternative), as_draws(draws)
    if not isinstance(design, KernelAllocation):
        raise InputError(
            "The bootstrap test is for a KernelAllocation. Use randomization_test, which is exact "
            "for any design."
        )
    y, z, name = as_data(outcome, assignment, design)
    y = y - effect * z
    y -= np.median(y)
    seeds = np.random.default_rng(rng).integers(2**63, size=draws)
    batches = np.split(seeds, range(_DRAWS_PER_JOB, draws, _DRAWS_PER_JOB))
    jobs = (partial(_replicates, design, y, corrected, batch) for batch in batches)
    others: list[float] = []
    with progress_bar(draws, "resampling", progress) as bar:
        for found in Workers(n_jobs).map(jobs, len(batches)):
            others += found
            bar.update(len(found))
    observed = _difference(y, z)
    return Significance(
        test="bootstrap",
        outcome=name,
        effect=effect,
        alternative=alternative,
        statistic=observed,
        p_value=tail(observed, np.array(others), alternative, float(np.ptp(y))),
        draws=draws,
    )


def _replicates(design: KernelAllocation, y: Floats, corrected: bool, seeds: Ints) -> list[float]:
    n, found = design.n, []
    for rng in map(np.random.default_rng, seeds):
        units = rng.integers(n, size=n)
        splits, chances = design.splits_for(design.features[units], rng)
        split = rng.choice(splits, p=chances) * rng.choice([-1, 1])
        # Independent noise enters with variance Σ(net count of each unit)², which should be n.
        noise = np.sum(np.bincount(units, split) ** 2)
        factor = (n / noise) ** 0.5 if corrected and 0 < noise < n else 1.0
        found.append(factor * _difference(y[units], split))
    return found


def _difference(y: Floats, z: Ints) -> float:
    return float(y[z == 1].mean() - y[z != 1].mean())
