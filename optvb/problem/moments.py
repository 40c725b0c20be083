"""A = Cov(v) and the joint probabilities, in closed form, by enumeration or by simulation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import eigsh

from designs.arrays import Bools, Floats, Ints
from designs.errors import InputError
from designs.exposures.mappings import Exposure
from designs.exposures.probabilities import ExposureProbabilities
from designs.memory import require_memory
from designs.messages import option
from designs.sweep import Sweep
from optvb.certificate import Provenance
from optvb.estimators.base import Estimator
from optvb.estimators.estimand import Estimand
from optvb.matrices import ComponentMatrix, Layout, Matrix
from optvb.problem import network, symmetry


@dataclass(frozen=True)
class Moments:
    """Matrices over the stacked outcomes: all covered units for each of `levels` in turn."""

    levels: Ints
    covariance: Matrix
    joint: Matrix
    provenance: Provenance
    seen: Floats | None = None
    """How many simulated assignments showed each outcome, if A rests on them."""
    mean: Floats | None = None
    """E[v], if it was computed from the estimator's own coefficients."""
    simulated: int | None = None
    """The number of events that were simulated, if they are fewer than the outcomes."""


def require_dense(order: int) -> None:
    """Enumeration and simulation hold several full matrices at once."""
    require_memory(
        64.0 * order**2,
        f"Enumerating or simulating the covariance of {order:,} potential outcomes",
        "A classical design with own-arm or neighbour exposures and a built-in estimator, with "
        f"{option('variance', 'auto')}, has a closed form. Otherwise cover fewer units with "
        f"{option('units')}.",
    )


def effective_df(B: Matrix, joint: Matrix) -> float:
    """(tr B)² / Σ B_kl² / π_kl: twice the squared mean of yᵀQy over its variance, for white y."""
    trace = B.diagonal().sum()
    return float(trace**2 / B.squares_over(joint)) if trace > 0 else np.inf


def of_fixed_weights(
    weights: Floats, estimand: Estimand, probabilities: ExposureProbabilities
) -> Moments:
    """For v_k = u_k · 1[k is observed], where A_kl = u_k u_l (π_kl − π_k π_l)."""
    events = _events(estimand.levels, estimand, probabilities)
    u, p = weights.ravel(), estimand.probabilities.ravel()
    u = np.where(p > 1 - 1e-14, 0.0, u)  # a sure event has no variance, whatever the rounding
    if local := probabilities.local:
        A, joint = network.matrices(u, p, events, local, estimand.labels)
    elif probabilities.method == "closed_form" or probabilities.exchangeability:
        A, joint = symmetry.matrices(u, p, events, probabilities)
    else:
        return _of_counts(u, p, events, estimand.levels, probabilities)
    if probabilities.draws is None:
        return Moments(estimand.levels, A, joint, Provenance(method=probabilities.method))
    # Only the first of two stages was simulated, so its error is that of the whole.
    groups, needed = probabilities.first_stage(events)
    arms = np.unique(needed // len(groups.first))
    counted = _of_counts(np.ones(len(needed)), groups.first.T.ravel()[needed], needed, arms, groups)
    return Moments(estimand.levels, A, joint, counted.provenance, simulated=len(needed))


def _of_counts(
    u: Floats, p: Floats, events: Ints, levels: Ints, probabilities: ExposureProbabilities
) -> Moments:
    def second_moment(joint: Floats) -> Floats:
        # About the marginals p, exact or not, so that it is positive semidefinite either way.
        seen = joint.diagonal()
        return (joint - np.outer(seen, seen) + np.outer(seen - p, seen - p)) * np.outer(u, u)

    if probabilities.draws is None:
        joint = probabilities.pairs(events[None], events[None])[0]
        return _dense(levels, second_moment(joint), joint, Provenance(method="enumeration"))
    halves = probabilities.halves()
    first, second = (half.pairs(events[None], events[None])[0] for half in halves)
    share = (halves[0].draws or 0) / probabilities.draws
    joint = share * first + (1 - share) * second
    A = second_moment(joint)
    provenance = Provenance(
        method="simulation",
        draws=probabilities.draws,
        spectral_error=_spectral_error(A, second_moment(first), probabilities.draws),
        unseen_pairs=_unseen_pairs(joint, len(levels)),
    )
    return replace(
        _dense(levels, A, joint, provenance), seen=joint.diagonal() * probabilities.draws
    )


def of_coefficients(
    estimator: Estimator,
    estimand: Estimand,
    exposure: Exposure,
    levels: Ints,
    probabilities: ExposureProbabilities,
    sweep: Sweep,
) -> Moments:
    """For any linear estimator, from its coefficients on each assignment where it is defined.

    `levels` are those that it may weight, the contrasted ones first. Others are kept if it does.
    """
    units = len(estimand.units)
    require_dense(len(levels) * units)
    halves = [_Scatter(len(levels) * units), _Scatter(len(levels) * units)]
    together = np.zeros_like(halves[0].scatter)
    undefined = 0.0
    batches = sweep.map(partial(_coefficients, estimator, estimand, exposure), "covariance")
    for number, ((weights, exposures), chances) in enumerate(batches):
        defined = ~np.isnan(weights).any(axis=1)
        undefined += chances[~defined].sum()
        seen: Bools = np.hstack([exposures[defined] == level for level in levels])
        v = seen * np.tile(weights[defined], len(levels))
        halves[number % 2 if sweep.draws else 0].add(v, chances[defined])
        rooted = seen.astype(np.float32) if sweep.draws else seen * np.sqrt(chances[defined, None])
        together += rooted.T @ rooted
    whole, first = halves[1], halves[0]
    if first.weight == 0:
        raise InputError(
            "The estimator is undefined on practically every assignment: an exposure is empty, or "
            "its weights are not finite. Correct the weights, or use "
            f"{option('estimator', 'horvitz_thompson')}."
        )
    whole.merge(first)

    weighted = ((whole.mean != 0) | (whole.scatter.diagonal() != 0)).reshape(-1, units).any(axis=1)
    weighted[: len(estimand.levels)] = True
    kept = np.ix_(np.repeat(weighted, units), np.repeat(weighted, units))
    levels, A = levels[weighted], whole.scatter[kept] / whole.weight
    joint, exact_joint = together[kept] / whole.weight, not (undefined or probabilities.draws)
    mean = whole.mean[np.repeat(weighted, units)]
    if sweep.draws is None:
        provenance = Provenance(method="enumeration", undefined_probability=float(undefined))
        return replace(_dense(levels, A, joint, provenance), mean=mean)
    if exact_joint:
        events = _events(levels, estimand, probabilities)
        joint = probabilities.pairs(events[None], events[None])[0]
    provenance = Provenance(
        method="simulation",
        draws=sweep.draws,
        spectral_error=_spectral_error(A, first.scatter[kept] / first.weight, whole.weight),
        unseen_pairs=0 if exact_joint else _unseen_pairs(joint, len(levels)),
        undefined_probability=float(undefined / sweep.draws),
    )
    return replace(_dense(levels, A, joint, provenance), seen=together[kept].diagonal(), mean=mean)


def _coefficients(
    estimator: Estimator, estimand: Estimand, exposure: Exposure, assignments: Ints
) -> tuple[Floats, Ints]:
    exposures = exposure.level_codes(assignments)[:, estimand.units]
    return estimator.weights(estimand, assignments, exposures), exposures


class _Scatter:
    """A running weighted mean and sum of centred outer products, merged without cancellation."""

    def __init__(self, order: int) -> None:
        self.weight, self.mean, self.scatter = 0.0, np.zeros(order), np.zeros((order, order))

    def add(self, rows: Floats, weights: Floats) -> None:
        if not len(rows):
            return
        # Measured from one row, so that a constant coefficient has exactly no variance.
        origin = rows[weights.argmax()]
        mean = origin + weights @ (rows - origin) / weights.sum()
        centred = (rows - mean) * np.sqrt(weights[:, None])
        centred = np.vstack([centred, self._absorb(mean, weights.sum())])
        self.scatter += centred.T @ centred

    def merge(self, other: "_Scatter") -> None:
        between = self._absorb(other.mean, other.weight)
        self.scatter += other.scatter + np.outer(between, between)

    def _absorb(self, mean: Floats, weight: float) -> Floats:
        """Update the mean, and return the vector whose square is the scatter between the two."""
        shift, share = mean - self.mean, weight / (self.weight + weight)
        between = shift * np.sqrt(self.weight * share)
        self.mean, self.weight = self.mean + share * shift, self.weight + weight
        return between


def _events(levels: Ints, estimand: Estimand, probabilities: ExposureProbabilities) -> Ints:
    return (levels[:, None] * len(probabilities.first) + estimand.units).ravel()


def _dense(levels: Ints, A: Floats, joint: Floats, provenance: Provenance) -> Moments:
    layout = Layout(np.zeros(len(A), dtype=np.int64))
    return Moments(
        levels,
        ComponentMatrix(layout, [A[None]]),
        ComponentMatrix(layout, [joint[None]]),
        provenance,
    )


def _unseen_pairs(joint: Floats, levels: int) -> int:
    """Pairs never drawn together, less those of one unit, which are known to be impossible."""
    units = len(joint) // levels
    unseen = (joint == 0).reshape(levels, units, levels, units).sum(axis=(0, 2))
    return int(unseen.sum() - unseen.trace()) // 2


def _spectral_error(A: Floats, half: Floats, draws: float) -> float:
    """A cautious estimate of the simulation's error, with A scaled to a unit diagonal.

    The estimate from half of the draws differs from A about as much as A does from the truth.
    One such difference is too noisy where a single direction dominates, so three standard errors
    of the largest eigenvalue are added.
    """
    scale = np.where(A.diagonal() > 0, A.diagonal(), np.inf) ** -0.5
    scaling = np.outer(scale, scale)
    return float(_norm((half - A) * scaling) + 3 * np.sqrt(2 / draws) * _norm(A * scaling))


def _norm(matrix: Floats) -> float:
    if len(matrix) <= 200 or not matrix.any():
        return float(np.abs(np.linalg.eigvalsh(matrix)).max())
    start = np.random.default_rng(0).standard_normal(len(matrix))
    return float(abs(eigsh(matrix, k=1, tol=1e-3, v0=start, return_eigenvectors=False)[0]))
