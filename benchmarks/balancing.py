"""The speed of the balancing designs. Their statistical tables come from `balance_tables`."""

import tracemalloc
from functools import partial

import numpy as np

import designs
import optvb
from benchmarks.common import print_row, seconds
from designs.arrays import Floats, Ints


def numpy_walk(X: Floats, phi: float, rng: np.random.Generator) -> Ints:
    """The peer: O(nd) a step, vectorized, with the live units packed and the inverse downdated."""
    n, d = X.shape
    units = rng.permutation(n)
    Y = X[units] * np.sqrt((1 - phi) / phi) / np.linalg.norm(X, axis=1).max()
    H = np.linalg.inv(np.eye(d) + Y[:-1].T @ Y[:-1])
    z, assignment = np.zeros(n), np.empty(n, dtype=np.int64)
    for live in range(n, 0, -1):
        pivot, now = live - 1, z[:live]
        u = Y[:live] @ -(H @ Y[pivot])
        u[pivot] = 1
        rising, falling = u / (1 - now), -u / (1 + now)
        up, down = np.maximum(rising, falling), np.minimum(rising, falling)
        top, bottom = up.argmax(), down.argmin()
        upward = rng.random() * (up[top] - down[bottom]) < up[top]
        frozen = top if upward else bottom
        now += u / (up[top] if upward else down[bottom])
        assignment[units[frozen]] = now[frozen] > 0
        leaving = Y[pivot - 1 if frozen == pivot else frozen]
        image = H @ leaving
        if live > 1:
            H += np.outer(image, image / (1 - leaving @ image))
        if frozen != pivot:
            for array in (Y, z, units):
                array[frozen], array[pivot - 1] = array[pivot - 1], array[pivot]
    return assignment


def normal(n: int, d: int) -> Floats:
    return np.random.default_rng(0).standard_normal((n, d))


def batch_of_walks() -> None:
    X, rng = normal(1000, 10), np.random.default_rng(1)
    theirs = seconds(lambda: numpy_walk(X, 0.5, rng), 15)
    ours = seconds(lambda: designs.GSW(X).sample(2000, rng=rng), 3) / 2000
    figures = f"{1e3 * ours:.2f} ms a walk against {1e3 * theirs:.0f} ms: {theirs / ours:.0f} times"
    print_row(["walks at n = 1,000, d = 10, in a batch", "25 times NumPy", figures])


def one_large_walk() -> None:
    X = normal(20_000, 20)
    uneven = np.random.default_rng(1).uniform(0.01, 0.99, len(X))
    for name, p in (("", 0.5), (", p from 0.01 to 0.99", uneven)):
        tracemalloc.start()
        took = seconds(lambda p=p: designs.GSW(X, p=p).sample(rng=1))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        figures = f"{took:.2f} s, {peak / X.nbytes:.1f} times the covariates' memory"
        print_row([f"one walk at n = 20,000, d = 20{name}", "10 s, O(nd)", figures])


def design_to_interval() -> None:
    X = normal(445, 8)
    design = designs.GSW(X)
    optvb.analyze(X.sum(axis=1), design.sample(rng=1), design, draws=20_000, rng=2)


def main() -> None:
    designs.GSW(normal(50, 2)).sample(rng=0)  # compiles, or loads what was compiled
    designs.KernelAllocation(normal(50, 2), rng=0)
    print_row(["work", "target", "measured"], header=True)
    batch_of_walks()
    one_large_walk()
    mixed = partial(designs.KernelAllocation, normal(200, 10), kernel="gaussian", rng=0)
    works = {
        "design to interval for a walk at n = 445, 20,000 draws": design_to_interval,
        "optimal pairs, n = 1,000, d = 10": partial(designs.optimal_pairs, normal(1000, 10)),
        "optimal pairs, n = 1,000, d = 2": partial(designs.optimal_pairs, normal(1000, 2)),
    } | {
        f"mixed Gaussian kernel allocation, n = 200, algorithm {k}": partial(mixed, algorithm=k)
        for k in (1, 2, 3)
    }
    for name, work in works.items():
        print_row([name, "30 s", f"{seconds(work):.1f} s"])


if __name__ == "__main__":
    main()
