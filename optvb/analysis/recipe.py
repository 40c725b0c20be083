"""All that is decided about an analysis before its outcomes exist."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Bools, Floats, Ints, Seed
from designs.design import Design
from designs.errors import InputError, collected_advice
from designs.exposures.mappings import Exposure, exposure_for
from designs.inputs import as_choice
from designs.messages import option
from optvb.analysis.refitting import given_counts, narrowed
from optvb.bounds.bound import Bound
from optvb.bounds.objectives import Frobenius, Objective, Operator, Trace
from optvb.bounds.optimize import optimize
from optvb.bounds.reduction import BoundRequest
from optvb.estimators.estimand import as_mask, in_words
from optvb.inference.result import as_confidence_level
from optvb.problem.problem import Problem

OBJECTIVES = {"auto": None, "frobenius": Frobenius(), "trace": Trace(), "operator": Operator()}
"""The objectives that have a name."""

_SOLVING = "constraints solver tolerance time_limit"


@dataclass(frozen=True)
class NamedQuestion:
    """What is asked beyond the average effect. It names its columns, and holds no values."""

    by: str | None = None
    """The labels of the subgroups."""
    unit_weight: str | None = None
    """How much each unit's effect counts."""
    denominator: str | None = None
    """What the outcome's sum is divided by, under each exposure."""
    take_up: str | None = None
    """The treatment received, for the effect on compliers."""
    relative: bool = False
    """Whether the effect is divided by the control mean."""

    def __post_init__(self) -> None:
        if self.take_up and self.denominator:
            raise InputError(
                f"Leave out {option('denominator')}: {option('take_up')} divides by the effect on "
                "take-up."
            )


@dataclass(frozen=True, eq=False)
class Analysis:
    """The recipe for one contrast, which serves any number of outcomes.

    The fields without a description are the keywords of `Problem` and of `optimize`.
    """

    design: Design
    exposure: Exposure | None = None

    # What is estimated.
    contrast: Any = None
    units: Any = None
    drop_unexposable: bool = False
    min_probability: float = 0.0
    question: NamedQuestion = NamedQuestion()
    missing: str = "error"
    """With "drop", the estimand covers only the units that have an outcome."""
    term: str | None = None
    """The contrast's name, if it has one."""
    control: Mapping[Hashable, float] | None = None
    """The weights of a relative effect's control mean, if not the contrast's negative ones."""

    # How it is estimated.
    estimator: Any = "hajek"
    covariates: Any = None
    confidence_level: float = 0.95

    # Which variance is bounded, and how.
    variance: str = "auto"
    draws: int | None = None
    rng: Seed = None
    margin: bool = False
    min_joint: float = 0.0
    objective: Objective | str | None = None
    constraints: Callable[[Any, Any], Any] | None = None
    solver: str = "auto"
    tolerance: float | None = None
    time_limit: float | None = None
    ready: Bound | None = None
    """A bound that was chosen earlier. It takes the place of the problem and of the solver."""

    # Where the work is done, which changes no number.
    n_jobs: int | None = None
    progress: bool = True
    client: Any = None

    def __post_init__(self) -> None:
        """Bad options should not have to wait for the covariance."""
        as_confidence_level(self.confidence_level)
        as_choice(self.missing, "missing", ("error", "drop"))
        BoundRequest.parse(self._objective, *self._keywords(_SOLVING).values())

    @classmethod
    def of_bound(cls, bound: Bound, **choices: Any) -> "Analysis":
        """The analysis that a ready bound fixes, with the choices that it leaves open."""
        experiment = bound.require_estimable()
        return cls(experiment.design, experiment.exposure, ready=bound, **choices)

    @cached_property
    def labels(self) -> pd.Index | None:
        """The units' labels in the design's order, if the design or the exposure has any."""
        exposure = exposure_for(self.design, self.exposure)
        return exposure.labels if self.design.labels is None else self.design.labels

    @property
    def title(self) -> str:
        """The contrast's name, or its weights in words."""
        return self.term or in_words(self.contrast)

    def problem(self, kind: type[Problem] = Problem) -> Problem:
        """Compute the estimator's covariance, and which outcomes are never seen together."""
        if self.ready is not None:
            return self.ready.problem
        return kind(
            self.design,
            **self._keywords("exposure contrast units drop_unexposable min_probability"),
            **self._keywords("estimator covariates variance draws rng margin min_joint"),
            **self._keywords("n_jobs progress client"),
        )

    def bound(self, problem: Problem) -> Bound:
        """Solve for the bound of this analysis's problem."""
        chosen = self._keywords(f"{_SOLVING} n_jobs progress client")
        return self.ready or optimize(problem, objective=self._objective, **chosen)

    def for_units(self, units: Bools) -> "Analysis":
        """The same analysis of some of its units, which are given in the design's order."""
        return replace(self, units=units, drop_unexposable=False, min_probability=0.0)

    def problem_for(self, units: Bools) -> Problem:
        """The problem of some of its units, to which the estimator is fitted again."""
        if self.ready is None:
            return self.for_units(units).problem()
        return narrowed(self.ready.problem, units, **self._keywords("n_jobs progress client"))

    def for_respondents(self, absent: Bools, assignment: Ints) -> "Analysis":
        """The same analysis of the units that have an outcome.

        Without interference, it is conditional on how many absent units each arm has.
        """
        covered = as_mask(self.units, self.design.n, self.labels)
        if covered is None or self.drop_unexposable:
            with collected_advice():  # it is given for the problem that is solved
                covered = self.problem().units
        design = self.design
        if not exposure_for(design, self.exposure).interferes:
            design = given_counts(design, assignment, absent)
        return replace(self.for_units(~absent & covered), design=design)

    def control_weights(self, problem: Problem) -> Floats:
        """The weight of each contrasted exposure in the mean that a relative effect divides by."""
        contrast = problem.contrast or {}
        control = self.control or {level: max(-weight, 0) for level, weight in contrast.items()}
        weights = np.array([control.get(level, 0.0) for level in contrast])
        if not weights.any():
            raise InputError(
                f"The contrast has no negative weight, so {option('relative', True)} has no "
                "control mean to divide by. Leave it out."
            )
        return weights / weights.sum()

    @property
    def _objective(self) -> Any:
        if isinstance(self.objective, str):
            return OBJECTIVES[as_choice(self.objective, "objective", tuple(OBJECTIVES))]
        return self.objective

    def _keywords(self, names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names.split()}
