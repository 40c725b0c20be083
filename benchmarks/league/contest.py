"""Run several methods on the same assignments of one experiment."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

import designs
import optvb
from benchmarks.league.rivals import Method
from designs.arrays import Floats, Ints
from optvb.planning.trials import Trials

Outcomes = tuple[Floats, Floats]
"""Each unit's outcome under the first exposure of the contrast, and under the second."""

OURS = ("default", "adjusted")
ARONOW_SAMII = "Aronow–Samii"
INFORMED = "adjusted, informed"
"""The same estimator, given what the design knows as covariates."""


@dataclass
class Contest:
    """A design, the rivals that suit it, and the outcomes to try them on."""

    name: str
    design: designs.Design
    rivals: dict[str, Method]
    outcomes: dict[str, Outcomes]
    options: dict[str, Any] = field(default_factory=dict)
    """Those of `Problem`."""
    covariates: Any = None
    """For "adjusted", if the rivals have them too."""
    against_aronow_samii: bool = False
    knowledge: Any = None
    """What the design knows and the outcomes follow, as covariates for a rival `INFORMED`."""
    most_draws: int | None = None
    """A limit for optvb's own methods, which are slow on many assignments of a large design."""
    _bounds: dict[str, optvb.Bound] = field(default_factory=dict, init=False)

    def run(self, draws: int, only: Collection[str] | None = None) -> pd.DataFrame:
        """A row for each kind of outcome and each method, or each of those that `only` names."""
        assignments = self.design.sample(draws, rng=0)
        rows = []
        own = [ARONOW_SAMII] * self.against_aronow_samii + [INFORMED] * (self.knowledge is not None)
        for name in (*OURS, *own, *self.rivals):
            if only is not None and name not in only:
                continue
            for kind, outcomes in self.outcomes.items():
                found = self.intervals(name, outcomes, assignments)
                errors, lows, highs = found[~np.isnan(found).any(axis=1)].T
                figures = {
                    "draws": len(errors),
                    "coverage": np.mean((lows <= 1e-12) & (highs >= -1e-12)),
                    "width": np.mean(highs - lows),
                    "median_width": np.median(highs - lows),
                    "error": np.sqrt(np.mean(errors**2)),
                }
                rows.append({"design": self.name, "outcomes": kind, "method": name, **figures})
        return pd.DataFrame(rows)

    def intervals(self, name: str, outcomes: Outcomes, assignments: Ints) -> Floats:
        """For every assignment, one method's estimate and its interval's ends, less the truth."""
        # Imai, King and Nall state their own estimand, which "adjusted" shares.
        kind = {"adjusted": "adjusted", "Imai–King–Nall": "adjusted", INFORMED: "informed"}
        problem = getattr(self, kind.get(name, "plain"))
        experiment = problem.experiment
        theta = np.array(outcomes, dtype=float)[:, experiment.estimand.units]
        truth = (theta[0] - theta[1]) @ experiment.estimator.unit_weights(experiment.estimand)
        if name in self.rivals:
            first = experiment.exposure.level_codes(assignments) == experiment.levels[0]
            observed = np.where(first, *outcomes).astype(float)
            return with_ends(map(self.rivals[name], observed, assignments)) - truth
        if name not in self._bounds:
            optimal = partial(optvb.optimize, n_jobs=1, progress=False)
            self._bounds[name] = (optvb.aronow_samii if name == ARONOW_SAMII else optimal)(problem)
        trials = Trials(problem, self._bounds[name], theta.ravel())
        return trials.intervals(assignments[: self.most_draws], 0.95)[:, [0, 4, 5]] - truth

    @cached_property
    def plain(self) -> optvb.Problem:
        return self._problem()

    @cached_property
    def adjusted(self) -> optvb.Problem:
        return self._problem(estimator="adjusted", covariates=self.covariates)

    @cached_property
    def informed(self) -> optvb.Problem:
        return self._problem(estimator="adjusted", covariates=self.knowledge)

    def _problem(self, **more: Any) -> optvb.Problem:
        return optvb.Problem(self.design, rng=0, n_jobs=1, progress=False, **self.options, **more)


def with_ends(intervals: Iterable[tuple[float, float]]) -> Floats:
    """Estimates and half-widths, as rows of an estimate and its interval's two ends."""
    effects, halves = np.array(list(intervals)).T
    return np.c_[effects, effects - halves, effects + halves]
