"""Kernel allocation, after Kallus (2018)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from designs.arrays import Floats, Ints, Seed
from designs.balancing.caveats import effective_count, few_assignments
from designs.balancing.kernels import kernel_features, pivoted_cholesky
from designs.balancing.mixing import best_weights, relaxation, rounded
from designs.balancing.scaling import centred, scaled, unit_rows
from designs.classical.enumerated import Enumerated
from designs.covariates import Covariates
from designs.errors import InputError, counted, show
from designs.inputs import as_choice, as_count
from designs.known import Known, balanced
from designs.memory import require_memory
from designs.messages import option
from designs.threads import one_thread

_SOLVERS_IN_WORDS = {
    "branch_and_bound": "found exactly by branch and bound",
    "highs": "found exactly by HiGHS",
    "local_search": "found by local search, not proven optimal",
    "relaxation": "rounded from a semidefinite relaxation",
}
_MOST_UNITS = {"branch_and_bound": 40, "highs": 24}
_EXACT_BY_DEFAULT = 30
_FEWEST_STARTS = 8
_SWAPS_TO_TRY = 2**22
"""About how many swaps a descent after each of one start's kicks may look at, all together."""
_MOST_KICKS = 100


class KernelAllocation(Enumerated):
    """Kernel allocation, which splits the units into two halves that are as alike as possible.

    This design, of Kallus (2018), minimizes the largest difference between the halves' means over a
    class of functions of the covariates. The kernel chooses the class. The design is a short list
    of such splits, and a fair coin decides which half is treated. With an odd number of units, one
    half has one unit more.

    Parameters
    ----------
    covariates : array_like or DataFrame
        One row for each unit. A DataFrame labels the units, and may have categorical columns.
    kernel : {"linear", "polynomial", "exponential", "gaussian"} or callable, default "linear"
        Which functions of the covariates are balanced, as for `GSW`.
    strategy : {"mixed", "uniform", "pure"}, default "mixed"
        "mixed" draws among several splits, with probabilities chosen to lower the worst-case
        variance. "uniform" gives the best splits equal probabilities. "pure" always uses the one
        best split. Its estimate is unbiased, but with only two possible assignments there is no
        useful randomization test or interval; see `optvb.bootstrap_test`.
    algorithm : {1, 2, 3}, default 3
        Which of Kallus's heuristics finds the "mixed" strategy. 1 draws splits by rounding a
        semidefinite relaxation, 2 weights such splits optimally, and 3 weights the best splits
        optimally.
    candidates : int, optional
        The number of splits to draw among. The default is 100, or 2,000 where the splits have equal
        probabilities.
    solver : {"auto", "branch_and_bound", "highs", "local_search"}, default "auto"
        How the best splits are found. "branch_and_bound" and "highs" are exact, and "local_search"
        is not. "auto" is exact for up to 30 units.
    rng : int or numpy.random.Generator, optional
        The seed of the search, which also breaks ties.

    Other Parameters
    ----------------
    scale, degree, bandwidth
        How the covariates are scaled, and the kernel's parameters. See `GSW`.

    Attributes
    ----------
    features : numpy.ndarray
        What is balanced: a factor of the Gram matrix, divided by the largest norm of a row.
    solver : str
        How the splits were found. For algorithms 1 and 2 it is "relaxation".
    strategy, algorithm, candidates
        The options that were used.

    Examples
    --------
    The best split of the ages 20, 30, 40 and 50 puts the youngest with the oldest.

    >>> import designs
    >>> design = designs.KernelAllocation([20, 30, 40, 50], strategy="pure", rng=0)
    >>> design.enumerate()[0].tolist()
    [[0, 1, 1, 0], [1, 0, 0, 1]]
    """

    def __init__(
        self,
        covariates: Any,
        *,
        kernel: Any = "linear",
        strategy: str = "mixed",
        algorithm: int = 3,
        candidates: int | None = None,
        solver: str = "auto",
        scale: str = "auto",
        degree: int = 2,
        bandwidth: float | None = None,
        rng: Seed = None,
    ) -> None:
        self.strategy = as_choice(strategy, "strategy", ("mixed", "pure", "uniform"))
        self.algorithm = _as_algorithm(algorithm, strategy, solver)
        self.candidates = _as_candidates(candidates, strategy, self.algorithm)
        table = Covariates.parse(covariates)
        if (n := len(table.values)) < 2:
            raise InputError("One unit cannot be split in half. Use Bernoulli.")
        self.solver = _as_solver(solver, n) if self.algorithm == 3 else "relaxation"
        require_memory(
            8.0 * (2 if self.algorithm == 3 else 40) * n**2 + 64.0 * n * self.candidates,
            f"Kernel allocation of {n:,} units",
            "Use GSW, whose memory grows only as the covariates' does.",
        )
        self.features = kernel_features(scaled(table, scale), kernel, degree, bandwidth)
        splits, chances = self.splits_for(self.features, np.random.default_rng(rng))
        super().__init__(np.vstack([splits > 0, splits < 0]), np.r_[chances, chances] / 2)
        self.labels = table.labels

    @property
    def exact(self) -> bool:
        """Whether the splits are proven to be the best ones."""
        return self.solver in ("branch_and_bound", "highs")

    @property
    def imbalance(self) -> float:
        """The worst-case variance of the difference between the arms' means.

        The worst case is over the outcomes `features @ β`, for vectors β of length 1.
        """
        sizes = self.listed_rows.sum(axis=1, keepdims=True)
        gaps = (
            self.listed_rows / sizes - (1 - self.listed_rows) / (self.n - sizes)
        ) @ self.features
        return float(np.linalg.norm(gaps * np.sqrt(self.listed_chances[:, None]), 2) ** 2)

    @property
    def arm_probabilities(self) -> Floats:
        return np.full((self.n, 2), 0.5)

    def splits_for(self, features: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The splits, in ±1, that this design's options give for some features, and their odds."""
        F = unit_rows(centred(features))
        with one_thread():
            if self.algorithm == 3:
                splits = _best_splits(F, self.candidates, self.solver, rng)
            else:
                splits = rounded(relaxation(F, rng), self.candidates, rng)
            if self.strategy != "mixed" or self.algorithm == 1:
                return splits, np.full(len(splits), 1 / len(splits))
            splits = _distinct(splits)
            return splits, best_weights(splits @ F)

    def known_covariates(self) -> Known:
        return [balanced(self.features, "the allocation")]

    @property
    def is_symmetric(self) -> bool:
        return True

    @property
    def caveat(self) -> str | None:
        return few_assignments(effective_count(self.listed_chances), self.support_size)

    def _describe(self, noun: str) -> str:
        return (
            f"{self.strategy} kernel allocation of {counted(self.n, noun)}: "
            f"{counted(len(self.listed_rows) // 2, 'split')}, {_SOLVERS_IN_WORDS[self.solver]}"
        )


def _as_algorithm(algorithm: Any, strategy: str, solver: str) -> int:
    if isinstance(algorithm, bool) or algorithm not in (1, 2, 3):
        raise InputError(f"algorithm must be 1, 2 or 3, not {show(algorithm)}.")
    if algorithm != 3 and (strategy != "mixed" or solver != "auto"):
        raise InputError(
            f"Algorithm {algorithm} belongs to {option('strategy', 'mixed')}, and takes no "
            "solver. Leave out algorithm, or else the other option."
        )
    return int(algorithm)


def _as_candidates(candidates: Any, strategy: str, algorithm: int) -> int:
    if candidates is None:
        return 1 if strategy == "pure" else 100 if strategy == "mixed" and algorithm > 1 else 2000
    if strategy == "pure" and candidates != 1:
        raise InputError(
            f"A pure strategy has one split. For more, use {option('strategy', 'uniform')}."
        )
    return as_count(candidates, "candidates", 1)


def _as_solver(solver: str, n: int) -> str:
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


def _best_splits(F: Floats, count: int, solver: str, rng: np.random.Generator) -> Ints:
    """Minimize uᵀKu over even splits u in ±1, for K = FFᵀ.

    It returns up to `count` splits, best first, and none the mirror image of another.
    """
    order = rng.permutation(len(F))  # so that the order of the rows breaks no ties
    K = F[order] @ F[order].T
    K /= K.diagonal().max() or 1
    if solver == "local_search":
        found = _by_local_search(K, count, rng)
    else:
        found = (_by_highs if solver == "highs" else _by_branching)(K, count)
        found = _with_ties_spread(found, K, rng) if len(found) == count else found
    splits = _distinct(found[:, np.argsort(order)])
    return splits[np.argsort(np.sum((splits @ F) ** 2, axis=1), kind="stable")[:count]]


def _distinct(splits: Ints) -> Ints:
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
