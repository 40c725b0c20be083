"""Kernel allocation, after Kallus (2018)."""

from typing import Any

import numpy as np

from designs.arrays import Floats, Ints, Seed
from designs.balancing.caveats import effective_count, few_assignments
from designs.balancing.kernels import kernel_features
from designs.balancing.mixing import best_weights, relaxation, rounded
from designs.balancing.scaling import centred, scaled, unit_rows
from designs.balancing.splits import as_solver, best_splits, distinct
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
        self.solver = as_solver(solver, n) if self.algorithm == 3 else "relaxation"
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
                splits = best_splits(F, self.candidates, self.solver, rng)
            else:
                splits = rounded(relaxation(F, rng), self.candidates, rng)
            if self.strategy != "mixed" or self.algorithm == 1:
                return splits, np.full(len(splits), 1 / len(splits))
            splits = distinct(splits)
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
