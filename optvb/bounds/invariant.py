"""The default bounds that follow from a formula, and ignore the level of each block or group."""

import numpy as np

from designs.arrays import Bools, Floats, Ints
from designs.errors import counted
from designs.inputs import joint_codes
from designs.messages import Message, option
from designs.structure import SecondStage
from optvb.bounds.neyman import stored_like
from optvb.bounds.reduction import ClosedForm
from optvb.estimators.estimand import Estimand
from optvb.matrices import Matrix
from optvb.problem.problem import Problem


class OneStageInvariant(ClosedForm):
    """The default bound of a blocked design, which ignores a constant added to a block.

    The true variance ignores such a constant, but the Frobenius bound does not, so differences
    between the blocks would widen its interval. Two classical slacks ignore it. Neyman's is the
    variance of the effects within the block, and needs two clusters in each contrasted arm. In any
    other block the slack is the square of the block's own effect, as in the estimator for matched
    pairs.

    Both are optimal. Every valid slack has the entries w_a w_b between the arms a and b of one
    unit, where w is an arm's expected weight. So the sum of S_aa / w_a² over those arms is at least
    their number, and both slacks attain that. A bound that minimizes a weighted trace is
    admissible.
    """

    bound_name = "block-invariant"

    @staticmethod
    def formula(problem: Problem) -> tuple[Matrix, Message] | None:
        if (found := _within_blocks(problem)) is None:
            return None
        B, small = found
        terms = [f"Neyman's variance in {counted((~small).sum(), 'block')}"] * (not small.all())
        if small.any():
            terms.append(f"the squared effect in {counted(small.sum(), 'block')} with a lone unit")
        frobenius = option("objective", "frobenius", python="Frobenius()")
        note = Message(
            f"Symmetry within blocks gives it in closed form: {', and '.join(terms)}. It ignores a "
            f"constant added to a block, which the bound of {frobenius} need not.",
            kind="symmetry",
        )
        return B, note


def _within_blocks(problem: Problem) -> tuple[Matrix, Bools] | None:
    """The bound and which blocks have an arm of one cluster, or None for any other problem."""
    experiment = problem.experiment_or_none
    if not experiment or problem.provenance.method != "closed_form":
        return None
    strata = experiment.design.structure.classical
    if strata is None or strata.arm_sizes is None or experiment.exposure.interferes:
        return None
    estimand = experiment.estimand
    cluster = strata.cluster[estimand.units]
    stratum = strata.stratum[cluster]
    used = np.bincount(stratum, minlength=len(strata.arm_sizes)) > 0
    totals = strata.arm_sizes.sum(axis=1)
    u = experiment.estimator.limiting_weights(estimand)
    # Every cluster of a block must have its equal share of the block's units and weights.
    equal = np.bincount(cluster)[cluster] * totals[stratum] == np.bincount(stratum)[stratum]
    if used.sum() < 2 or not equal.all() or joint_codes(stratum, *u).max() >= used.sum():
        return None
    p = estimand.probabilities
    small = strata.arm_sizes[:, estimand.levels].min(axis=1) < 2
    # The square of a block's effect ignores its level only if the expected weights cancel.
    if (np.abs((u * p).sum(axis=0)) > 1e-12 * np.abs(u * p).sum(axis=0))[small[stratum]].any():
        return None
    assert problem.joint is not None
    joint = problem.joint

    def entries(rows: Ints, columns: Ints) -> Floats:
        rows, columns = np.broadcast_arrays(rows, columns)
        (a, i), (b, j) = np.divmod(rows, len(stratum)), np.divmod(columns, len(stratum))
        m = totals[stratum[i]]
        centring = (m * (cluster[i] == cluster[j]) - 1) / np.maximum(m - 1, 1)
        square = joint.entries_at(rows.ravel(), columns.ravel()).reshape(rows.shape)
        return (
            u[a, i] * u[b, j] * np.where(small[stratum[i]], square, (a == b) * p[a, i] * centring)
        )

    B = stored_like(problem.covariance, entries)
    # Pairs that are hidden only for being rare have no such closed form.
    spoiled = problem.is_thresholded and B.why_invalid(problem.covariance, problem.unobservable)
    return None if spoiled else (B, small[used])


class TwoStageInvariant(ClosedForm):
    """The default bound of a two-stage design, where groups' or blocks' levels should not matter.

    The variance of a direct effect ignores a constant added to a group, but the Frobenius bound
    does not, so differences between the groups would widen its interval. The same holds for blocks
    of groups. With w the arms' expected weights, any slack w wᵀ ⊗ M ignores those constants. It is
    valid if M is positive semidefinite, and one at each pair of units whose arms can exclude each
    other.

    - For a direct effect, M centres the units within each group. That gives the bound of Hudgens
      and Halloran (2008), whose slack is the variance of the effects within the groups.
    - For other contrasts, M centres the groups' totals within each block. That is Neyman's bound
      with groups for units.
    - Where an arm has a lone unit, or a saturation a lone group, M is all ones over the group or
      block.

    M has a unit diagonal, so the bound minimizes a weighted trace as in one stage, and is
    admissible.
    """

    bound_name = "group-wise"

    @staticmethod
    def formula(problem: Problem) -> tuple[Matrix, Message] | None:
        if (B := _within_groups(problem)) is None:
            return None
        frobenius = option("objective", "frobenius", python="Frobenius()")
        note = Message(
            "Symmetry within groups gives it in closed form. Its slack ignores a constant added to "
            f"a group, which that of {frobenius} need not.",
            kind="symmetry",
        )
        return B, note


def _within_groups(problem: Problem) -> Matrix | None:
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
