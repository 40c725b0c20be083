"""The default bound of a two-stage design, where groups' or blocks' levels should not matter.

The variance of a direct effect ignores a constant added to a group, but the Frobenius bound does
not, so differences between the groups would widen its interval. The same holds for blocks of
groups. With w the arms' expected weights, any slack w wᵀ ⊗ M ignores those constants. It is valid
if M is positive semidefinite, and one at each pair of units whose arms can exclude each other.

- For a direct effect, M centres the units within each group. That gives the bound of Hudgens and
  Halloran (2008), whose slack is the variance of the effects within the groups.
- For other contrasts, M centres the groups' totals within each block. That is Neyman's bound with
  groups for units.
- Where an arm has a lone unit, or a saturation a lone group, M is all ones over the group or block.

M has a unit diagonal, so the bound minimizes a weighted trace as in `blocked`, and is admissible.
"""

import numpy as np

from designs.arrays import Bools, Floats, Ints
from designs.inputs import joint_codes
from designs.messages import Message, option
from designs.structure import SecondStage
from optvb.bounds.neyman import stored_like
from optvb.bounds.reduction import ClosedForm
from optvb.estimators.estimand import Estimand
from optvb.matrices import Matrix
from optvb.problem.problem import Problem


class TwoStageInvariant(ClosedForm):
    """The bound that ignores a constant added to a group, or to a block of groups."""

    bound_name = "group-wise"

    @staticmethod
    def formula(problem: Problem) -> tuple[Matrix, Message] | None:
        if (B := _closed_form(problem)) is None:
            return None
        frobenius = option("objective", "frobenius", python="Frobenius()")
        note = Message(
            "Symmetry within groups gives it in closed form. Its slack ignores a constant added to "
            f"a group, which that of {frobenius} need not.",
            kind="symmetry",
        )
        return B, note


def _closed_form(problem: Problem) -> Matrix | None:
    """The bound, or None for a problem that it does not suit."""
    experiment = problem.experiment_or_none
    if not experiment or experiment.exposure.interferes:
        return None
    design = experiment.design
    estimand = experiment.estimand
    second = design.structure.second
    if second is None or not experiment.estimator.linearizable:
        return None
    if len(experiment.levels) > len(estimand.levels):  # the estimator weights other arms too
        return None
    saturations = estimand.levels // second.width
    sums = np.bincount(saturations, estimand.coefficients)
    rounding = 1e-12 * np.abs(estimand.coefficients).sum()
    in_blocks = design.blocks is not None and abs(sums.sum()) <= rounding
    if not (in_blocks or (np.abs(sums) <= rounding).all()):
        return None

    A = problem.covariance
    w = experiment.estimator.limiting_weights(estimand) * estimand.probabilities
    n = w.shape[1]
    if problem.provenance.draws and len(w) == 2:
        # The slack must cancel the simulated covariance of a unit's two arms, not the true one.
        w *= np.sqrt(np.abs(A.entries_at(np.arange(n), n + np.arange(n)) / w.prod(axis=0)))
    together, among = _sets(second, estimand)
    sets = np.bincount(among[np.unique(together, return_index=True)[1]])

    def entries(rows: Ints, columns: Ints) -> Floats:
        shape = np.broadcast_shapes(rows.shape, columns.shape)
        rows, columns = (np.broadcast_to(x, shape).ravel() for x in (rows, columns))
        i, j = rows % n, columns % n
        M = np.where(among[i] == among[j], -1 / np.maximum(sets[among[i]] - 1, 1), 0.0)
        M[together[i] == together[j]] = 1
        B = A.entries_at(rows, columns) + w.ravel()[rows] * w.ravel()[columns] * M
        return np.where(problem.unobservable.entries_at(rows, columns), 0.0, B).reshape(shape)

    B = stored_like(A, entries)
    # In any other case there may be unobservable pairs that `_sets` does not know of.
    classical = second.design.structure.classical and problem.provenance.method == "closed_form"
    sure = classical and not problem.is_thresholded
    return B if sure or not B.why_invalid(A, problem.unobservable) else None


def _sets(second: SecondStage, estimand: Estimand) -> tuple[Ints, Ints]:
    """For each covered unit: its set, where M is one, and the sets among which M centres those."""
    group = second.groups.codes[estimand.units]
    saturations = np.unique(estimand.levels // second.width)
    cluster = stratum = group
    lone_group: Bools = np.zeros(len(group), dtype=bool)
    if (strata := second.design.structure.classical) is not None:
        cluster = strata.cluster[group]
        stratum = strata.stratum[cluster]
        if strata.arm_sizes is not None:
            lone_group = strata.arm_sizes[:, saturations].min(axis=1)[stratum] < 2
    if len(saturations) > 1:
        together, among = cluster, stratum
    else:
        lone_unit = second.arm_sizes[:, estimand.levels].min(axis=1)[group] < 2
        together, among = np.where(lone_unit, -1, np.arange(len(group))), group
    among = joint_codes(stratum, np.where(lone_group, -1, among))
    return joint_codes(among, np.where(lone_group, -1, together)), among
