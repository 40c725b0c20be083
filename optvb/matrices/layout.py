"""A partition of a matrix's indices into independent blocks."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from designs.arrays import Ints


class Layout:
    """A partition of the indices into blocks. Blocks of one size form a stack, largest first."""

    def __init__(self, groups: Ints) -> None:
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.order = len(groups)
        size = np.bincount(self.groups)[self.groups]
        entries = np.lexsort((self.groups, -size))
        cuts = np.flatnonzero(np.diff(size[entries])) + 1
        self.stacks: list[Ints] = [
            part.reshape(-1, size[part[0]]) for part in np.split(entries, cuts)
        ]
        """For each size, the indices of each block, one block a row."""

    @classmethod
    def covering(cls, *patterns: Any, within: "Layout | None" = None) -> "Layout":
        """The finest layout that holds every nonzero entry, and keeps `within`'s blocks whole."""
        graph = sum(sparse.csr_array(pattern != 0) for pattern in patterns)
        if within is not None:
            graph = graph + within.links()
        count, groups = connected_components(graph, directed=False)
        return within if within is not None and count == within.groups.max() + 1 else cls(groups)

    def links(self) -> sparse.csr_array:
        """A graph whose connected components are the blocks."""
        first = np.unique(self.groups, return_index=True)[1][self.groups]
        edges = np.ones(self.order, dtype=bool), (np.arange(self.order), first)
        return sparse.csr_array(edges, shape=(self.order, self.order))

    @property
    def cells(self) -> float:
        return sum(float(stack.size) * stack.shape[1] for stack in self.stacks)

    @property
    def largest(self) -> int:
        return self.stacks[0].shape[1]

    @cached_property
    def addresses(self) -> Ints:
        """For each index: its stack, its block in that stack, and its place in that block."""
        addresses = np.empty((3, self.order), dtype=np.intp)
        for number, stack in enumerate(self.stacks):
            addresses[0, stack] = number
            addresses[1:, stack] = np.indices(stack.shape)
        return addresses
