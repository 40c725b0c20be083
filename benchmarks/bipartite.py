"""Time and memory of ExposureDesign and erl on a marketplace. Exits 1 on a missed target.

    python -m benchmarks.bipartite

The full size is that of Harshaw et al. (2023). Each size runs in a process of its own, whose peak
memory includes the graph. Compilation, which is cached, is left out.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import designs
import optvb
from benchmarks.common import print_row, seconds
from benchmarks.marketplace import marketplace

FULL = np.array([1000, 2_400_000, 7_100_000])
MOST_GROWTH = 20
"""Ten times the size should cost about ten times as much; a quadratic cost would grow 100-fold."""
TARGETS = {
    "clustering, φ = 0.25, s": 120,
    "erl on it, s": 30,
    "clustering, φ = 0.02, s": 120,
    "erl on that, s": 30,
    "erl under Bernoulli, s": 30,
    "peak memory, GB": 3,
}


def costs(customers: int, items: int, edges: int) -> list[float]:
    """The figures of `TARGETS`, in order."""
    warnings.filterwarnings("ignore", "The variance estimate is negative")
    W = marketplace(customers, items, edges)

    def analysis(design: designs.Design) -> float:
        z = design.sample(rng=1)
        y = 1 + (W @ z) / W.sum(axis=1)
        return seconds(lambda: optvb.erl(y, z, design, W).conf_int(), 3)

    figures = []
    for phi in (0.25, 0.02):
        start = time.perf_counter()
        design = designs.ExposureDesign(W, phi=phi, rng=0)
        figures += [time.perf_counter() - start, analysis(design)]
    figures.append(analysis(designs.Bernoulli(items)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [*figures, peak * (1 if sys.platform == "darwin" else 1024) / 1e9]


def in_new_process(size: np.ndarray) -> list[float]:
    with ProcessPoolExecutor(1, get_context("spawn"), costs, (100, 1000, 3000)) as pool:
        return pool.submit(costs, *size.tolist()).result()


def main() -> bool:
    tenth, full = in_new_process(FULL // 10), in_new_process(FULL)
    print_row(["work", "a tenth", "full size", "growth", "target"], header=True)
    met = True
    for (work, target), small, large in zip(TARGETS.items(), tenth, full, strict=True):
        print_row([work, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}", target])
        met &= large <= target and large / small <= MOST_GROWTH
    return met


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
