"""Exact probabilities of counted exposures, and reading a large graph, each against a peer."""

import tracemalloc
from collections.abc import Callable
from functools import partial

import networkx as nx
import numpy as np

import designs
import optvb
from benchmarks.common import network, print_row, seconds

UNITS, BLOCK, NODES = 1_400, 28, 1_000_000


def problems() -> None:
    """The peer is the same problem with `NeighborExposure`, which has a product formula."""
    graph, blocks = network(UNITS), np.arange(UNITS) // BLOCK
    two, four = designs.Blocked(blocks, 7), designs.Blocked(blocks, arm_sizes=[6, 6, 8, 8])
    cases = [
        (two, designs.NeighborExposure(graph), ("indirect", "control")),
        (two, designs.CountExposure(graph), ("control:1", "control:0")),
        (two, designs.ShareExposure(graph), ("control:50-100%", "control:0-50%")),
        (four, designs.CrossedExposure(graph, 4), ("2:1", "2:1+3")),
    ]
    print_row([f"Problem, {UNITS:,} units in blocks", "seconds", "ratio to the first"], header=True)
    times = []
    for design, exposure, contrast in cases:
        build = partial(optvb.Problem, design, exposure=exposure, contrast=contrast)
        times.append(seconds(build, 3))  # the median leaves out compilation
        print_row([type(exposure).__name__, f"{times[-1]:.2f}", f"{times[-1] / times[0]:.2f}"])


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def reading() -> None:
    graph = network(NODES)
    readers = {
        "NeighborExposure": partial(designs.NeighborExposure, graph),
        "networkx.to_scipy_sparse_array": partial(nx.to_scipy_sparse_array, graph, weight=None),
    }
    print_row([f"reading {NODES:,} nodes", "seconds", "peak MB"], header=True)
    for name, read in readers.items():
        print_row([name, f"{seconds(read):.2f}", f"{peak_megabytes(read):.0f}"])


if __name__ == "__main__":
    problems()
    print()
    reading()
