"""Classical designs at a million units, from design to interval: `python -m benchmarks.symmetry`.

Each figure is the median of three fresh processes, whose peak memory includes Python itself.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import designs
import optvb
from benchmarks.common import print_row


def _clusters(n: int) -> np.ndarray:
    """Clusters of 1 to 200 units: about 10,000 of them in a million units."""
    sizes = np.random.default_rng(0).integers(1, 201, n // 50)
    return np.repeat(np.arange(len(sizes)), sizes)[:n]


def _clustered(n: int, inner: Callable[[int], designs.Design]) -> designs.Design:
    clusters = _clusters(n)
    return designs.Clustered(clusters, inner(clusters[-1] + 1))


DESIGNS: dict[str, Callable[[int], designs.Design]] = {
    "complete": lambda n: designs.Complete(n, n // 3),
    "paired": lambda n: designs.Paired(np.arange(n) // 2),
    "1,000 unequal blocks": lambda n: designs.Blocked(
        np.random.default_rng(0).integers(0, 1000, n)
    ),
    "clusters of 1 to 200": lambda n: _clustered(n, lambda k: designs.Complete(k, k // 3)),
    "those clusters in 50 blocks": lambda n: _clustered(
        n, lambda k: designs.Blocked(np.arange(k) % 50)
    ),
    "Bernoulli, a p for each unit": lambda n: designs.Bernoulli(
        n, np.random.default_rng(0).uniform(0.1, 0.9, n)
    ),
}


def measure(name: str, n: int) -> tuple[float, float, float | None]:
    """Seconds, peak gigabytes and the proven gap."""
    optvb.analyze(np.arange(200.0), np.arange(200) % 2, designs.Complete(200))  # loads modules
    noise = np.random.default_rng(1).standard_normal(n)
    start = time.perf_counter()
    design = DESIGNS[name](n)
    assignment = design.sample(rng=2)
    result = optvb.analyze(5 + assignment + noise, assignment, design, progress=False)
    result.conf_int()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), result.certificate.gap


def main() -> None:
    print_row(["design", "n = 100,000", "n = 1,000,000", "growth in time, memory", "gap"], True)
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        for name in DESIGNS:
            small, large = (
                sorted(pool.submit(measure, name, n).result() for _ in range(3))[1]
                for n in (10**5, 10**6)
            )
            costs = [f"{seconds:.2f} s, {memory:.2f} GB" for seconds, memory, _ in (small, large)]
            growth = f"{large[0] / small[0]:.1f}, {large[1] / small[1]:.1f}"
            print_row([name, *costs, growth, f"{large[2]:.0e}"])


if __name__ == "__main__":
    main()
