"""The warnings that make a result honest, as lists of small checks.

A check is a short function that yields a message if it finds fault. Each is listed, with the `kind`
of its warning, under the stage at which it runs:

    problem.py   ESTIMAND, MOMENTS   while a problem is built, before any outcome exists
    bound.py     BOUND               when a bound is made
    assignment/                      once for each analysis: is the assignment typical?
    data.py      OBSERVED            once for each set of data, whatever is asked of it
    values.py    OUTCOME, WEIGHT...  for each column that is used, by its role
    fit.py       FIT                 for each working model that is fitted
    result.py    RESULT              for each estimate, so for each subgroup
    marketplace.py                   for each estimate of a bipartite experiment

To add one, write it in its stage's file under `@STAGE.check("its_kind")`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from optvb.errors import warn

Advice = Iterator[str]
Check = TypeVar("Check", bound=Callable[..., Advice])


@dataclass(frozen=True)
class Stage:
    """Checks that run together, in the order of their listing, and take the same arguments."""

    checks: dict[str, Callable[..., Advice]] = field(default_factory=dict)
    """By the kind of their warnings."""

    def check(self, kind: str) -> Callable[[Check], Check]:
        """A decorator that lists a check."""
        return lambda function: self.checks.setdefault(kind, function)  # type: ignore[return-value]

    def only(self, *kinds: str) -> "Stage":
        """The stage with only some of its checks."""
        return Stage({kind: self.checks[kind] for kind in kinds})

    def review(self, *subject: Any) -> None:
        """Run every check, and warn of what each finds."""
        for kind, function in self.checks.items():
            for message in function(*subject):
                warn(message, kind=kind)
