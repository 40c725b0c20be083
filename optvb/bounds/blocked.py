"""The default bound of a blocked design, which ignores a constant added to a block.

The true variance ignores such a constant, but the Frobenius bound does not, so differences between
the blocks would widen its interval. Two classical slacks ignore it. Neyman's is the variance of the
effects within the block, and needs two clusters in each contrasted arm. In any other block the
slack is the square of the block's own effect, as in the estimator for matched pairs.

Both are optimal. Every valid slack has the entries w_a w_b between the arms a and b of one unit,
where w is an arm's expected weight. So the sum of S_aa / w_a² over those arms is at least their
number, and both slacks attain that. A bound that minimizes a weighted trace is admissible.
"""

import numpy as np

from designs.arrays import Bools, Floats, Ints
from designs.errors import counted
from designs.inputs import joint_codes
from designs.messages import Message, option
from optvb.bounds.neyman import stored_like
from optvb.bounds.reduction import ClosedForm
from optvb.matrices import Matrix
from optvb.problem.problem import Problem


class OneStageInvariant(ClosedForm):
    """Each type of block has its own formula."""

    bound_name = "block-invariant"

    @staticmethod
    def formula(problem: Problem) -> tuple[Matrix, Message] | None:
        if (found := _closed_form(problem)) is None:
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


def _closed_form(problem: Problem) -> tuple[Matrix, Bools] | None:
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
