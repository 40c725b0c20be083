"""A user's function is never stored. A file keeps its answers for a few assignments instead."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from designs.arrays import Array, Ints
from designs.design import Design
from designs.errors import InputError
from optvb.io.saved.records import Fields, Record

_PROBES = 8
_ROUNDING = 1e-9
_NOUNS = {"exposure": "a custom exposure mapping", "estimator": "an estimator"}


@dataclass(eq=False)
class StandIn:
    """Takes the function's place in a loaded bound, and calls it once it has been given back."""

    argument: str
    """The argument of `load` that gives it back."""
    scope: object
    """What the answers belong to: the design, or the estimand."""
    assignments: Ints
    answers: Array
    function: Callable[[Ints], Any] | None = None

    @classmethod
    def read(
        cls, record: Record, argument: str, design: Design, scope: object, width: int
    ) -> "StandIn":
        assignments = record.indices("probes", design.arms, None, design.n)
        record.require(len(assignments), "probes", "not be empty")
        answers = record.array("answers", "if", len(assignments), width)
        return cls(argument, scope, assignments, answers)

    def __call__(self, assignment: Ints) -> Any:
        if self.function is None:
            raise InputError(
                f"This bound uses {_NOUNS[self.argument]} that was given as a function, and a "
                "saved file holds no code. Give the same function again: "
                f"optvb.load(path, {self.argument}=function)."
            )
        return self.function(assignment)

    def adopt(self, function: Any, answer: Callable[[Ints], Array]) -> None:
        """Take the function back, if `answer`, which calls this object, is as it was."""
        if not callable(function):
            raise TypeError(f"{self.argument} must be the function that the bound was built with.")
        self.function = function
        size = np.abs(np.nan_to_num(self.answers)).max(axis=1, keepdims=True)
        same = np.isclose(answer(self.assignments), self.answers, 0, _ROUNDING * size, True)
        if wrong := np.count_nonzero(~same.all(axis=1)):
            raise InputError(
                f"{self.argument}= is not the function that this bound was built with: it answers "
                f"differently for {wrong} of the {len(same)} assignments kept in the file. Give "
                "the original, with the units in their original order."
            )


def probe_fields(
    function: object, design: Design, scope: object, answer: Callable[[Ints], Array]
) -> Fields:
    """A loaded bound keeps its probes, so it can be saved again without any function."""
    if isinstance(function, StandIn) and function.scope is scope:
        return {"probes": function.assignments, "answers": function.answers}
    assignments = design.sample(_PROBES, rng=0)
    return {"probes": assignments, "answers": answer(assignments)}
