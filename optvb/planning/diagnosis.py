"""What a design allows, judged before any outcome exists."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, eigsh

from designs.arrays import Floats, Seed
from designs.errors import counted, show
from designs.inputs import unit_names
from optvb.bounds.bound import Bound, require_problem
from optvb.bounds.quick import AWAITED_ORDER, QUICK_NOTE, is_quick_to_optimize, quick_bound
from optvb.display.card import Card, Displayed
from optvb.display.numbers import plain
from optvb.inference.estimate import FEW_DF
from optvb.matrices import Matrix
from optvb.planning.covariance import Ties, WorkingCovariance
from optvb.planning.forecast import forecast
from optvb.planning.trials import Trials
from optvb.problem.moments import effective_df
from optvb.problem.problem import Problem

_LISTED = 10
_READ_ENTRIES = 2**22
_MOST_DRAWS = 51
_DRAWN_ENTRIES = 2**19


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Diagnosis(Displayed):
    """How hard an effect is to estimate under a design. `diagnose` describes the fields."""

    smallest_probabilities: pd.Series
    expected_counts: dict[Hashable, float]
    smallest_joint: float
    unobservable_pairs: int
    df: float
    complexity: float
    std_error: float
    is_quick: bool

    def as_card(self) -> Card:
        (level, unit), chance = next(iter(self.smallest_probabilities.items()))
        counts = ", ".join(f"{show(k)}: {count:,.1f}" for k, count in self.expected_counts.items())
        few = f", too few for assured coverage, which needs {FEW_DF}" if self.df < FEW_DF else ""
        error = f"{plain(self.std_error, 3)}, for independent outcomes with an sd of 1"
        fields = {
            "expected units by exposure": counts,
            "smallest probability": f"{chance:.3g}, of {show(level)} for unit {show(unit)}",
            "smallest positive joint probability": f"{self.smallest_joint:.3g}",
            "never observed together": counted(self.unobservable_pairs, "pair"),
            "expected standard error": error,
            "effective degrees of freedom": f"{self.df:.1f}{few}",
            "complexity ‖D‖₂": f"{self.complexity:.4g}",
        }
        return Card("Diagnosis", fields, notes=QUICK_NOTE if self.is_quick else "")


def diagnose(problem: Problem | Bound, *, rng: Seed = 0, progress: bool = True) -> Diagnosis:
    """Find out, before the experiment, how hard a design makes it to estimate an effect.

    Parameters
    ----------
    problem : Problem or Bound
        The standard error and the degrees of freedom belong to a bound. A problem gets its default
        bound if that is quick to find, and otherwise a quick bound.
    rng : int or numpy.random.Generator, default 0
        The seed of the assignments over which those two figures are taken.
    progress : bool, default True
        Whether long work shows a progress bar.

    Returns
    -------
    Diagnosis
        Print it for a summary. `smallest_probabilities` lists the ten rarest of the contrasted
        exposures, and `expected_counts` has the mean number of units in each exposure.
        `smallest_joint` is the least positive chance of observing two outcomes together, and
        `unobservable_pairs` counts the pairs with no chance. `df` is the effective degrees of
        freedom in a typical assignment. Horvitz–Thompson's worst-case variance is proportional to
        `complexity`. `std_error` is the expected standard error for independent outcomes with a
        standard deviation of 1, and `is_quick` says whether it and `df` rest on a quick bound.
    """
    bound = problem if isinstance(problem, Bound) else None
    problem = problem.problem if isinstance(problem, Bound) else problem
    require_problem(problem)
    estimand, joint = problem.experiment.estimand, problem.joint
    assert joint is not None
    chances, levels = estimand.probabilities.ravel(), list(estimand.contrast)
    rarest = np.argsort(chances, kind="stable")
    blocks, covered = np.divmod(rarest[:_LISTED], len(estimand.units))
    names = zip(blocks, unit_names(estimand.labels, estimand.units[covered]), strict=True)
    index = pd.MultiIndex.from_tuples(
        [(levels[block], unit) for block, unit in names], names=["exposure", "unit"]
    )
    rows = joint[rarest[: max(1, _READ_ENTRIES // len(joint))]]
    omega = problem.unobservable
    ordered_pairs = (omega @ np.ones(len(omega))).sum() + omega.diagonal().sum()
    is_quick = bound is None and not is_quick_to_optimize(problem, AWAITED_ORDER)
    bound = bound or quick_bound(problem, AWAITED_ORDER, progress=progress)
    return Diagnosis(
        smallest_probabilities=pd.Series(chances[rarest[:_LISTED]], index, name="probability"),
        expected_counts=dict(zip(levels, estimand.probabilities.sum(axis=1).tolist(), strict=True)),
        smallest_joint=float(rows[rows > 0].min()),
        unobservable_pairs=round(ordered_pairs / 2),
        df=_typical_df(bound, rng),
        complexity=_complexity(joint, len(chances)),
        std_error=_std_error(bound, rng),
        is_quick=is_quick,
    )


def _std_error(bound: Bound, rng: Seed) -> float:
    """For independent outcomes with variance 1. It is infinite if there is never an interval."""
    if not bound.certificate.linearized:
        return float(np.sqrt(bound.matrix.diagonal().sum()))
    independent = WorkingCovariance.parse(Ties(bound.problem.experiment.design.n))
    return forecast(bound, independent, rng).std_error


def _typical_df(bound: Bound, rng: Seed) -> float:
    """The median of `Result.df` where that is finite. An assignment with no result counts as 0."""
    design, order = bound.require_estimable().design, len(bound.matrix)
    if not bound.certificate.linearized:
        return effective_df(bound.matrix, bound.joint_probabilities)
    generator = np.random.default_rng(rng)
    assignments = design.sample(np.clip(_DRAWN_ENTRIES // order, 1, _MOST_DRAWS), rng=generator)
    found = Trials(bound.problem, bound, generator.random(order))(assignments)
    return float(np.median(np.where(np.isnan(found[:, 2]), 0, found[:, 3])))


def _complexity(joint: Matrix, contrasted: int) -> float:
    """The largest eigenvalue of D_kl = π_kl / (π_k π_l) − 1, on the first entries of the stack."""
    chances = joint.diagonal()
    used = (np.arange(len(joint)) < contrasted) & (chances > 0)
    inverse = used / np.where(used, chances, 1)

    def apply(x: Floats) -> Floats:
        return inverse * (joint @ (inverse * x.ravel())) - used * (used @ x.ravel())

    start = apply(np.random.default_rng(0).standard_normal(len(joint)))
    if len(joint) == 1 or not start.any():
        return float(apply(np.ones(len(joint))).max())
    operator = LinearOperator(joint.shape, apply, dtype=float)
    return float(eigsh(operator, 1, which="LA", tol=1e-5, v0=start, ncv=min(len(joint), 12))[0][0])
