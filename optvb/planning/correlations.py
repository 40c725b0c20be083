"""The ways in which units' outcomes can be alike, as correlation matrices that are never stored."""

import math
from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.sparse.linalg import eigsh

from designs.arrays import Floats, Ints, one_hot

_PROBED_CELLS = 2**19
_FEWEST_PROBES = 4
_MOST_PROBES = 32
_SMALL_GRAPH = 2000


class ObservedForm(Protocol):
    """A quadratic form yᵀKy in the observed outcomes, such as a squared standard error."""

    @property
    def units(self) -> Ints:
        """Each observed outcome's unit."""

    @property
    def trace(self) -> float: ...

    def times(self, right: Floats) -> Floats:
        """K times some columns."""

    def trace_within(self, groups: Ints) -> float | None:
        """The sum of K over the pairs of one group, or None if it has no quick formula."""


class Correlation(ABC):
    """A correlation matrix R over the n units."""

    n: int

    @abstractmethod
    def times(self, right: Floats) -> Floats:
        """R times some columns."""

    def mean_of(self, form: ObservedForm, rng: np.random.Generator) -> float:
        """tr(KR), from products with random signs (Hutchinson, 1989).

        The same signs estimate tr K, which is known, and so their error mostly cancels.
        """
        count = int(np.clip(_PROBED_CELLS // self.n, _FEWEST_PROBES, _MOST_PROBES))
        signs = np.zeros((self.n, count))
        signs[form.units] = 2.0 * rng.integers(2, size=(len(form.units), count)) - 1
        applied = form.times(signs[form.units])
        plain = np.vdot(applied, signs[form.units])
        excess = np.vdot(applied, self.times(signs)[form.units]) - plain
        return float(form.trace * (1 + excess / plain) if plain > 0 else form.trace)


class SameGroup(Correlation):
    """One for two units of a group, and otherwise zero."""

    def __init__(self, groups: Ints) -> None:
        self.n = len(groups)
        self.groups = groups
        self._members = one_hot(groups)

    def times(self, right: Floats) -> Floats:
        return (self._members.T @ right)[self.groups]

    def mean_of(self, form: ObservedForm, rng: np.random.Generator) -> float:
        exact = form.trace_within(self.groups[form.units])
        return super().mean_of(form, rng) if exact is None else exact


class Neighbours(Correlation):
    """I + G, for a symmetric 0/1 graph G. Only a small share of it makes a covariance."""

    def __init__(self, graph: sparse.csr_array) -> None:
        self.n = graph.shape[0]
        self.graph = graph

    def times(self, right: Floats) -> Floats:
        return right + self.graph @ right

    def limit(self, wanted: float) -> float:
        """`wanted`, or else the correlation nearest to it at which I + ρG is a covariance."""
        if abs(wanted) * self.graph.sum(axis=1).max() <= 1:
            return wanted
        signed = -math.copysign(1, wanted) * self.graph
        start = np.random.default_rng(0).standard_normal(self.n)
        tolerance = 1e-5 if self.n <= _SMALL_GRAPH else 1e-2
        largest = eigsh(signed, 1, which="LA", tol=tolerance, v0=start, return_eigenvectors=False)[
            0
        ]
        return wanted if abs(wanted) * largest <= 1 + 1e-9 else math.copysign(1 / largest, wanted)


class Diffused(Correlation):
    """That of independent shocks, once each unit has several times been averaged with its ties.

    It reaches beyond neighbours, so it allows them a far higher correlation than `Neighbours`.
    """

    def __init__(self, graph: sparse.csr_array, wanted: float, most_steps: int) -> None:
        """With the fewest steps that give neighbours the `wanted` correlation, if any do."""
        self.n = graph.shape[0]
        closed = graph + sparse.eye_array(self.n)
        self._average = sparse.csr_array(sparse.diags_array(1 / closed.sum(axis=1)) @ closed)
        self._steps = 0
        self.of_neighbours = 0.0
        """The mean correlation of two neighbours."""
        outcomes = np.random.default_rng(0).standard_normal((self.n, _MOST_PROBES))
        while self.of_neighbours < wanted and self._steps < most_steps:
            self._steps += 1
            outcomes = self._average @ outcomes
            lengths = np.sqrt(np.vecdot(outcomes, outcomes))[:, None]
            scores = outcomes / lengths
            self.of_neighbours = float(np.vdot(scores, graph @ scores) / graph.nnz)
        # The inverse of a chi-squared variable on k degrees of freedom has the mean 1 / (k − 2).
        self._scale = math.sqrt(_MOST_PROBES - 2) / lengths

    def times(self, right: Floats) -> Floats:
        shocks = self._repeated(self._average.T, self._scale * right)
        return self._scale * self._repeated(self._average, shocks)

    def _repeated(self, step: sparse.sparray, right: Floats) -> Floats:
        for _ in range(self._steps):
            right = step @ right
        return right


class Decaying(Correlation):
    """ρᵏ for two rows of a series that are k steps apart. Its inverse is tridiagonal."""

    def __init__(self, series: Ints, steps: Ints, correlation: float) -> None:
        self.n = len(steps)
        order = np.lexsort((steps, series))
        together = np.diff(series[order]) == 0
        gaps = np.abs(np.diff(steps[order]))
        is_new = ~together | (gaps > 0)
        self._places = np.empty(self.n, dtype=np.int64)
        self._places[order] = np.r_[0, np.cumsum(is_new)]
        self._members = one_hot(self._places)
        links = (together * correlation**gaps)[is_new]
        ratios = links / (1 - links**2)
        diagonal = 1 + np.r_[0, links * ratios] + np.r_[links * ratios, 0]
        self._inverse = np.array([np.r_[0, -ratios], diagonal])

    def times(self, right: Floats) -> Floats:
        return solveh_banded(self._inverse, self._members.T @ right)[self._places]


class FromCovariates(Correlation):
    """XXᵀ: that of a combination of covariates X, with no direction preferred."""

    def __init__(self, covariates: Floats) -> None:
        self.n = len(covariates)
        centred = covariates - covariates.mean(axis=0)
        self._columns = centred / np.sqrt(np.sum(centred**2) / self.n)

    def times(self, right: Floats) -> Floats:
        return self._columns @ (self._columns.T @ right)

    def mean_of(self, form: ObservedForm, rng: np.random.Generator) -> float:
        columns = self._columns[form.units]
        return float(np.vdot(columns, form.times(columns)))


Mixture = list[tuple[float, Correlation]]
"""Shares of the variance, each with its correlation matrix. The rest is independent."""
