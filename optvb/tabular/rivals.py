"""The interval that an analyst would report for a cluster-randomized experiment."""

import math
from dataclasses import replace

import numpy as np

from designs.arrays import Floats, Ints
from designs.errors import InputError
from designs.inputs import Groups, joint_codes
from optvb.admissibility.estimates import cr2_with_df
from optvb.inference.observation import Observation, observe
from optvb.inference.result import Result
from optvb.problem.problem import Problem


def cluster_rival(problem: Problem, y: Floats, z: Ints, like: Result) -> Result | None:
    """CR2, or its counterpart in blocks. None without clusters, or where it does not exist.

    The answer's `bound` names the variance estimator. Its certificate is not its own.
    """
    experiment = problem.experiment
    if experiment.clusters is None or experiment.exposure.interferes:
        return None
    basis = getattr(experiment.estimator, "basis", None)
    if experiment.design.blocks is not None and basis is None:
        figures = _by_block(observe(problem, y, z, problem.covariance))
    else:
        try:
            figures = "CR2", like.estimate, *cr2_with_df(problem, y, z)
        except InputError:
            figures = None
    if figures is None:
        return None
    name, effect, variance, df = figures
    error = math.sqrt(variance)
    return replace(
        like, bound=name, estimate=effect, variance=variance, std_error=error, df=df, limits=None
    )


def _by_block(data: Observation) -> tuple[str, float, float, float] | None:
    """The blocks' differences in means, weighted by size, as R's estimatr analyses them."""
    experiment = data.experiment
    assert experiment.clusters is not None
    coefficients = experiment.estimand.coefficients
    everyone = Groups.parse(experiment.design.blocks, "blocks").codes
    used, sizes = np.unique(everyone[experiment.estimand.units], return_counts=True)
    cells = np.searchsorted(used, everyone[data.units]) * len(coefficients) + data.blocks
    counts = np.bincount(cells, minlength=len(used) * len(coefficients))
    if not counts.all():
        return None
    means = np.bincount(cells, data.outcomes) / counts
    parts = sizes / sizes.sum() * (means.reshape(len(used), -1) @ coefficients)

    clusters = joint_codes(experiment.clusters[data.units])
    leverage = np.bincount(clusters)[clusters] / counts[cells]
    if leverage.max() < 1:
        weights = np.outer(sizes / sizes.sum(), coefficients).ravel() / counts
        terms = weights[cells] * (data.outcomes - means[cells]) / np.sqrt(1 - leverage)
        scores = np.bincount(clusters, terms)
        return "CR2 by block", parts.sum(), float(scores @ scores), float(len(scores) - len(counts))
    if len(parts) < 2:
        return None
    return "Imai–King–Nall", parts.sum(), len(parts) * parts.var(ddof=1), len(parts) - 1.0
