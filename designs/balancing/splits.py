"""The binary quadratic program of kernel allocation: minimize uᵀKu over even splits u in ±1."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from designs.arrays import Floats, Ints
from designs.balancing.kernels import pivoted_cholesky
from designs.errors import InputError
from designs.inputs import as_choice

_MOST_UNITS = {"branch_and_bound": 40, "highs": 24}
_EXACT_BY_DEFAULT = 30
_FEWEST_STARTS = 8
_SWAPS_TO_TRY = 2**22
"""About how many swaps a descent after each of one start's kicks may look at, all together."""
_MOST_KICKS = 100


def as_solver(solver: str, n: int) -> str:
    """The solver that will run."""
    as_choice(solver, "solver", ("auto", *_MOST_UNITS, "local_search"))
    if solver == "auto":
        return "branch_and_bound" if n <= _EXACT_BY_DEFAULT else "local_search"
    if n > _MOST_UNITS.get(solver, n):
        raise InputError(
            f"Solver {solver!r} takes at most {_MOST_UNITS[solver]} units, since its time "
            f'doubles with each, and there are {n:,}. Use solver="local_search".'
        )
    return solver


def best_splits(F: Floats, count: int, solver: str, rng: np.random.Generator) -> Ints:
    """Up to `count` splits for K = FFᵀ, best first, and none the mirror image of another."""
    order = rng.permutation(len(F))  # so that the order of the rows breaks no ties
    K = F[order] @ F[order].T
    K /= K.diagonal().max() or 1
    if solver == "local_search":
        found = _by_local_search(K, count, rng)
    else:
        found = (_by_highs if solver == "highs" else _by_branching)(K, count)
        found = _with_ties_spread(found, K, rng) if len(found) == count else found
    splits = distinct(found[:, np.argsort(order)])
    return splits[np.argsort(np.sum((splits @ F) ** 2, axis=1), kind="stable")[:count]]


def distinct(splits: Ints) -> Ints:
    """Without repeats or mirror images."""
    return np.unique(splits * splits[:, :1], axis=0)


def _tolerance(K: Floats) -> float:
    """Differences in uᵀKu that rounding could explain."""
    return 8 * len(K) * float(np.finfo(float).eps)


def _with_ties_spread(best: Ints, K: Floats, rng: np.random.Generator) -> Ints:
    """Equally good splits, in which those that tie for last place come from independent searches.

    An exact search keeps the first ties that it meets. With discrete covariates there are so many
    that those differ in only a few units, and the other units would hardly be randomized.
    """

    def values(splits: Ints) -> Floats:
        return np.sum(splits @ K * splits, axis=1)

    last = values(best).max()
    tied = values(best) >= last - _tolerance(K)
    if tied.sum() < 2:
        return best
    others = _by_local_search(K, len(best), rng)
    pool = np.vstack([best[~tied], others[values(others) <= last + _tolerance(K)], best[tied]])
    firsts = np.unique(pool * pool[:, :1], axis=0, return_index=True)[1]
    return pool[np.sort(firsts)[: len(best)]]


def _by_branching(K: Floats, count: int) -> Ints:
    from designs.balancing.search import branch_and_bound

    factor, pivots = pivoted_cholesky(K)
    order = pivots[::-1]
    found = branch_and_bound(np.ascontiguousarray(factor[order]), count, _tolerance(K))
    return found[:, np.argsort(order)]


def _by_local_search(K: Floats, count: int, rng: np.random.Generator) -> Ints:
    """The best of each of many independent starts."""
    from designs.balancing.search import local_search

    n = len(K)
    starts = rng.permuted(np.tile(np.resize([1, -1], n), (max(count, _FEWEST_STARTS), 1)), axis=1)
    rounds = int(np.clip(_SWAPS_TO_TRY // n**2, 1, _MOST_KICKS))
    for u in starts:
        local_search(K, u, rng.integers(n // 2, size=(rounds, 3, 2)), _tolerance(K))
    return starts


def _by_highs(K: Floats, count: int) -> Ints:
    """As a linear program in x = (u + 1) / 2 and the products xᵢxⱼ, cutting off each split found.

    K is centred, so uᵀKu = 4xᵀKx.
    """
    n = len(K)
    i, j = np.triu_indices(n, 1)
    x, products = sparse.eye_array(n, n + len(i)).tocsr(), sparse.eye_array(len(i), n + len(i), k=n)
    treated, total = n // 2, np.r_[np.ones(n), np.zeros(len(i))]
    rules = [
        LinearConstraint(total, treated, treated),
        LinearConstraint(sparse.vstack([products - x[i], products - x[j]]), ub=0),
        LinearConstraint(x[i] + x[j] - products, ub=1),
        LinearConstraint((x[i] + x[j])[:, :n].T @ products - (treated - 1) * x, 0, 0),
    ]
    least = np.zeros(len(total))
    least[0] = n % 2 == 0  # with equal arms, one of each two mirror images
    # HiGHS stops at an absolute gap of 1e-6, which must be small beside the optimum.
    cost, found = 1e4 * np.r_[K.diagonal(), 2 * K[i, j]], []
    for _ in range(count):
        options = {"mip_rel_gap": 0.0}
        answer = milp(
            cost, integrality=total, bounds=Bounds(least, 1), constraints=rules, options=options
        )
        if answer.status == 2:  # every split has been found
            break
        if not answer.success:
            raise RuntimeError(f"HiGHS failed: {answer.message}")
        chosen = np.rint(answer.x) * total
        found.append(2 * chosen[:n].astype(np.int64) - 1)
        rules.append(LinearConstraint(chosen, ub=treated - 1))
    return np.array(found)
