"""The ways in which units' outcomes can be alike, as correlation matrices that are never stored."""

import math
from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.sparse.linalg import eigsh

from designs.arrays import Floats, Ints, one_hot
from designs.timeline import Timeline

_PROBED_CELLS = 2**19
_FEWEST_PROBES = 4
_MOST_PROBES = 32


class ObservedForm(Protocol):
    """A quadratic form yᵀKy in the observed outcomes, such as a squared standard error."""

    units: Ints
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
        largest = eigsh(signed, 1, which="LA", tol=1e-2, v0=start, return_eigenvectors=False)[0]
        return wanted if abs(wanted) * largest <= 1 + 1e-9 else math.copysign(1 / largest, wanted)


class Diffused(Correlation):
    """That of independent shocks, once each unit has several times been averaged with its ties.

    It reaches beyond neighbours, so it allows them a far higher correlation than `Neighbours`.
    """

    def __init__(self, graph: sparse.csr_array, steps: int) -> None:
        self.n = graph.shape[0]
        closed = graph + sparse.eye_array(self.n)
        self._average = sparse.csr_array(sparse.diags_array(1 / closed.sum(axis=1)) @ closed)
        self._steps = steps
        shocks = np.random.default_rng(0).standard_normal((self.n, _MOST_PROBES))
        outcomes = self._repeated(self._average, shocks)
        self._scale = 1 / np.sqrt(np.mean(outcomes**2, axis=1, keepdims=True))
        outcomes *= self._scale
        self.of_neighbours = float(np.vdot(outcomes, graph @ outcomes) / _MOST_PROBES / graph.nnz)
        """The mean correlation of two neighbours."""

    def times(self, right: Floats) -> Floats:
        shocks = self._repeated(self._average.T, self._scale * right)
        return self._scale * self._repeated(self._average, shocks)

    def _repeated(self, step: sparse.sparray, right: Floats) -> Floats:
        for _ in range(self._steps):
            right = step @ right
        return right


class Decaying(Correlation):
    """ρᵏ for two periods of a series that are k steps apart. Its inverse is tridiagonal."""

    def __init__(self, timeline: Timeline, correlation: float) -> None:
        self.n = len(timeline.steps)
        self._order = np.lexsort((timeline.steps, timeline.codes))
        together = np.diff(timeline.codes[self._order]) == 0
        links = together * correlation ** np.abs(np.diff(timeline.steps[self._order]))
        ratios = links / (1 - links**2)
        diagonal = 1 + np.r_[0, links * ratios] + np.r_[links * ratios, 0]
        self._inverse = np.array([np.r_[0, -ratios], diagonal])

    def times(self, right: Floats) -> Floats:
        product = np.empty(right.shape)
        product[self._order] = solveh_banded(self._inverse, right[self._order], check_finite=False)
        return product


class Explained(Correlation):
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
