"""The interface of first- and second-order exposure probabilities.

An *event* is a unit getting a level, numbered `level * n + unit`. In every implementation a
probability is exactly zero only by logic (or, in a simulation, because it was never seen): zeros
come from integer counts, never from cancellation or underflow.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from designs.arrays import Array, Bools, Floats, Ints, one_hot
from designs.errors import InputError, listing, show
from designs.exposures.distant import Distant
from designs.exposures.rules import Rules
from designs.exposures.twins import twin_events
from designs.memory import require_memory
from designs.structure import Strata

TINY = float(np.finfo(float).tiny)
"""Stands in for a positive probability that is too small to represent."""


@dataclass(frozen=True)
class Exchangeability:
    """Which clusters can be swapped without changing any probability of their units' events."""

    cluster: Ints
    """The cluster of each unit."""
    stratum: Ints
    """The stratum of each cluster. Different strata are independent."""
    traits: list[Array]
    """For each cluster, what another must share with it, besides its size and its chances."""
    split: bool = False
    """Whether the units of one cluster can get different arms."""


class ExposureProbabilities(ABC):
    """The probabilities of exposures, singly and in pairs, from `exposure_probabilities`.

    Attributes
    ----------
    levels : tuple
        The possible exposures.
    first : numpy.ndarray
        The probability of each exposure, with a row for each unit and a column for each level.
    method : {"closed_form", "enumeration", "simulation"}
        How the probabilities of pairs are computed.
    draws : int or None
        The number of simulated assignments, or None if the probabilities are exact.
    """

    levels: tuple[Hashable, ...]
    first: Floats
    method: str
    draws: int | None = None

    @property
    def exchangeability(self) -> Exchangeability | None:
        """Which units are alike, if that is known. Matrices then hold one value for like pairs."""
        return None

    @property
    def local(self) -> "LocalProbabilities | None":
        """These probabilities, if each event depends on few clusters. Matrices are then sparse."""
        return None

    @property
    def standard_error(self) -> float:
        """The largest Monte Carlo standard error of any probability; zero if they are exact."""
        return 0.0

    def joint(self, a: Hashable, b: Hashable, *, rows: Any = None, columns: Any = None) -> Floats:
        """Compute the probability that unit i gets level `a` and unit j gets level `b`.

        Parameters
        ----------
        a, b : hashable
            Two of `levels`, which may be the same.
        rows, columns : array_like of int, optional
            The positions of the units i and j, so that a part of a large matrix can be read. The
            default is all units.

        Returns
        -------
        numpy.ndarray
            A row for each i and a column for each j. An exact zero means that the pair is
            impossible or, in a simulation, that it was never seen.
        """
        left, right = self._events(a, rows), self._events(b, columns)
        require_memory(
            24.0 * left.size * right.size,
            f"A table of {left.size:,} by {right.size:,} joint probabilities",
            "Ask for a part of it with rows= and columns=.",
        )
        return self.pairs(left[None], right[None])[0]

    def _events(self, level: Hashable, units: Any) -> Ints:
        if level not in self.levels:
            raise InputError(f"Unknown level {show(level)}. Choose from {listing(self.levels)}.")
        n = len(self.first)
        try:
            positions = np.arange(n) if units is None else np.arange(n)[units].ravel()
        except IndexError:
            raise InputError(f"rows and columns must be positions from 0 to {n - 1}.") from None
        return self.levels.index(level) * n + positions

    @abstractmethod
    def pairs(self, rows: Ints, columns: Ints) -> Floats:
        """For events of shapes (m, r) and (m, c), their joint probabilities, of shape (m, r, c)."""

    def components(self, events: Ints) -> Ints:
        """A group number for each event, such that different groups are independent."""
        return np.zeros(len(events), dtype=np.int64)

    def together(self, rows: Ints, columns: Ints) -> Floats:
        """The joint probabilities of two arrays of events, which broadcast together."""
        return self._all_pairs[rows, columns]

    def covariance(self, rows: Ints, columns: Ints) -> Floats:
        """The covariances of two arrays of events, which broadcast together."""
        # About the stated chances, so that it is positive semidefinite even if it is simulated.
        seen = self._all_pairs.diagonal()
        error = seen - self.first.T.ravel()
        joint = self.together(rows, columns)
        return joint - seen[rows] * seen[columns] + error[rows] * error[columns]

    @cached_property
    def _all_pairs(self) -> Floats:
        events = np.arange(self.first.size)[None]
        work = f"The joint probabilities of {len(self.first):,} groups"
        require_memory(32.0 * events.size**2, work, "Randomize the groups within blocks instead.")
        return self.pairs(events, events)[0]

    def first_stage(self, events: Ints) -> tuple["ExposureProbabilities", Ints]:
        """The probabilities of the only stage that may be simulated, and its needed events."""
        return self, events

    def halves(self) -> Sequence["ExposureProbabilities"]:
        """Two independent halves of a simulation. Both keep the whole's `first`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        how = self.method.replace("_", " ")
        if self.draws:
            how += f", {self.draws:,} draws, standard error at most {self.standard_error:.2g}"
        return f"<Probabilities of {listing(self.levels)} for {len(self.first):,} units: {how}>"


class LocalProbabilities(ExposureProbabilities):
    """Exact probabilities, under a classical design, of exposures that depend on few clusters.

    Events that share no stratum get exactly the product of their probabilities.
    """

    method = "closed_form"
    strata: Strata
    network_rules: tuple[sparse.csr_array, Callable[[int, Ints], Rules]]
    """The adjacency matrix, and the mapping's rules for a number of arms and some degrees."""

    @property
    def local(self) -> "LocalProbabilities":
        return self

    @abstractmethod
    def distant(self, events: Ints, large: Bools) -> Distant | None:
        """How events depend on each other through the `large` strata alone, if a formula says."""

    def twins(self, events: Ints) -> Ints:
        """A number for each event, from 0 up, that is the same only for identical events."""
        adjacency, rules_for = self.network_rules
        return twin_events(adjacency, self.strata, rules_for, events)

    @abstractmethod
    def touched(self, events: Ints) -> sparse.csr_array:
        """Events by clusters: nonzero where the event depends on the cluster's arm."""

    def components(self, events: Ints) -> Ints:
        touched = self.touched(events) @ one_hot(self.strata.stratum)
        touched.eliminate_zeros()
        graph = sparse.block_array([[None, touched], [touched.T, None]], format="csr")
        return connected_components(graph, directed=False)[1][: len(events)]
