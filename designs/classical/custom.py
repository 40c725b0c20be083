"""A design given as a function that draws from it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.classical.bernoulli import as_arm_probabilities
from designs.design import Design
from designs.errors import InputError, counted
from designs.inputs import as_arms, as_count, in_order

_PILOT_DRAWS = 32


class Custom(Design):
    """A design of your own, given as a function that draws one assignment.

    The probabilities that an analysis needs are simulated by calling the function many times, and
    the result says so.

    Parameters
    ----------
    n : int
        The number of units.
    sampler : callable
        `sampler(rng)` returns each unit's arm. It must take all its randomness from `rng`, which is
        a `numpy.random.Generator`.
    arms : int, optional
        The number of arms. By default it is read from a few trial draws.
    arm_probabilities : array_like or DataFrame, optional
        The exact probability of each arm, if you know it, in the form that `Bernoulli` takes. An
        estimator then weights by these probabilities rather than by simulated frequencies.

    Examples
    --------
    >>> import designs
    >>> design = designs.Custom(4, lambda rng: rng.permutation([0, 0, 1, 2]))
    >>> designs.check_design(design)
    >>> print(design)
    a custom sampler for 4 units and 3 arms
    """

    def __init__(
        self,
        n: int,
        sampler: Callable[[np.random.Generator], Any],
        *,
        arms: int | None = None,
        arm_probabilities: Any = None,
    ) -> None:
        if not callable(sampler):
            raise TypeError("sampler must be a function that takes rng and returns an assignment.")
        labels = arm_probabilities.index if isinstance(arm_probabilities, pd.DataFrame) else None
        super().__init__(as_count(n, "n", 1), 2, labels)
        self.sampler = sampler
        self.chance_table: Floats | None = None
        # Workers get copies of the sampler, so one with a generator of its own would repeat draws.
        pilot, again = (self._call(_PILOT_DRAWS, np.random.default_rng(0)) for _ in range(2))
        if not np.array_equal(pilot, again):
            raise InputError(
                "The sampler gave different assignments for the same seed. Take all randomness "
                "from the generator that it is passed, as in lambda rng: rng.permutation(z)."
            )
        self.arms = max(2, int(pilot.max()) + 1) if arms is None else as_count(arms, "arms", 2)
        if arm_probabilities is not None:
            self.chance_table = as_arm_probabilities(arm_probabilities, self.n, self.labels)
            if arms is not None and arms != self.chance_table.shape[1]:
                raise InputError(f"arms is {arms}, so give arm_probabilities for {arms} arms.")
            self.arms = self.chance_table.shape[1]

    @property
    def arm_probabilities(self) -> Floats | None:
        return self.chance_table

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        assignments = self._call(size, rng)
        if (highest := assignments.max(initial=0)) >= self.arms:
            raise InputError(
                f"The sampler returned arm {highest}, but the design has {self.arms} arms. Give "
                "the number of arms with Custom(..., arms=)."
            )
        return assignments

    def _call(self, size: int, rng: np.random.Generator) -> Ints:
        answers = (
            in_order(self.sampler(rng), self.labels, "The sampler's answer") for _ in range(size)
        )
        rows = [np.array(answer) for answer in answers]  # copied: a buffer may be reused
        if shapes := {row.shape for row in rows} - {(self.n,)}:
            raise InputError(
                f"The sampler returned shape {shapes.pop()}. It must return one arm for each of "
                f"{counted(self.n, 'unit')}."
            )
        return as_arms(np.reshape(rows, (size, self.n)), "The sampler's assignment")

    @property
    def order_matters(self) -> bool:
        return False

    def _describe(self, noun: str) -> str:
        return f"a custom sampler for {counted(self.n, noun)} and {self.arms} arms"
