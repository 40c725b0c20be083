"""Visit a design's assignments in batches: all of them, or a seeded sample drawn in parallel."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from designs.arrays import Floats, Ints, Seed
from designs.design import Design
from designs.inputs import as_draws
from designs.progress import progress_bar
from designs.workers import Workers

T = TypeVar("T")

FEWEST_DRAWS = 16
_LISTABLE_ASSIGNMENTS = 2**18
_LISTABLE_CELLS = 2**25
_BATCH_ROWS = 2048
_BATCH_CELLS = 2**21


@dataclass(frozen=True)
class Sweep:
    """A repeatable pass over a design. Without `draws` it is a full enumeration."""

    design: Design
    draws: int | None
    seed: int
    workers: Workers
    progress: bool
    rng: int | None = None
    """The number that, passed as `rng=`, repeats this simulation. A generator has none."""

    @classmethod
    def plan(
        cls,
        design: Design,
        *,
        method: str = "auto",
        events: int,
        draws: int | None,
        rng: Seed,
        n_jobs: int | None,
        progress: bool,
        client: Any = None,
    ) -> "Sweep":
        """Enumerate a small design, or else simulate enough for a matrix of order `events`."""
        if draws is not None:
            draws = as_draws(draws, FEWEST_DRAWS)
        workers = Workers(n_jobs, client)
        if method == "enumeration" or (method == "auto" and is_listable(design)):
            return cls(design, None, 0, workers, progress)
        draws = draws or _enough_draws(events)
        rng = with_seed(rng)
        seed = int(np.random.default_rng(rng).integers(2**63))
        return cls(design, draws, seed, workers, progress, seed_number(rng))

    def over(self, design: Design, draws: int | None) -> "Sweep":
        """A pass with the same seed and workers over a smaller design, such as a first stage."""
        draws = draws or _enough_draws(design.n * design.arms)
        return replace(self, design=design, draws=None if is_listable(design) else int(draws))

    def map(self, task: Callable[[Ints], T], description: str) -> Iterator[tuple[T, Floats]]:
        """Each batch's `task(assignments)` and its rows' weights, in an order fixed by the seed.

        Weights are probabilities in an enumeration and ones in a simulation, whose even and odd
        batches make two independent halves.
        """
        rows = max(8, min(_BATCH_ROWS, _BATCH_CELLS // self.design.n))
        jobs: list[Callable[[], T]]
        if self.draws is None:
            assignments, probabilities = self.design.enumerate()
            cuts = np.arange(rows, len(assignments), rows)
            jobs = [partial(task, batch) for batch in np.split(assignments, cuts)]
            weights = np.split(probabilities, cuts)
        else:
            weights = np.array_split(np.ones(self.draws), 2 * -(-self.draws // (2 * rows)))
            seeds = np.random.SeedSequence(self.seed).spawn(len(weights))
            jobs = [
                partial(_on_draws, task, self.design, len(w), s)
                for w, s in zip(weights, seeds, strict=True)
            ]
        with progress_bar(len(jobs), description, self.progress) as bar:
            for result, weight in zip(self.workers.map(jobs, len(jobs)), weights, strict=True):
                yield result, weight
                bar.update()


def with_seed(rng: Seed) -> Seed:
    """The user's `rng`, or in place of None a fresh number that a result can quote."""
    return secrets.randbits(32) if rng is None else rng


def seed_number(rng: Seed) -> int | None:
    """The seed as a plain number, if it is one."""
    return int(rng) if isinstance(rng, int | np.integer) else None


def _enough_draws(events: int) -> int:
    """A simulated matrix errs by about sqrt(order / draws), so the draws grow with the order."""
    return min(max(100 * events, 20_000), 500_000)


def _on_draws(task: Callable[[Ints], T], design: Design, size: int, seed: Seed) -> T:
    return task(design.sample(size, rng=seed))


def is_listable(design: Design) -> bool:
    """Whether the design has few enough assignments to go through them all."""
    size = design.support_size
    return design.is_listed or (
        size <= _LISTABLE_ASSIGNMENTS and size * design.n <= _LISTABLE_CELLS
    )
