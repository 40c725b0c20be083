"""The quadratic form Q(z) of a variance estimator, from the catalogue or from a black box."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints
from designs.errors import InputError, listing
from optvb.admissibility.catalogue import FORMS, SANDWICHES, Layouts, Sample
from optvb.estimators.linear import WeightedMeans
from optvb.estimators.regression import Regression
from optvb.problem.experiment import Experiment

_AGREEMENT = 1e-7


class Form(ABC):
    """A variance estimator yᵀQ(z)y, over the outcomes of all n units."""

    calls: int = 0
    """How many calls of a user's function it takes to read one Q."""

    @abstractmethod
    def value(self, y: Floats, z: Ints) -> float: ...

    @abstractmethod
    def matrix(self, z: Ints, units: Ints) -> Floats:
        """Q(z) among some units."""

    def is_symmetric(self, z: Ints, shuffles: list[Ints]) -> bool:
        """Whether it treats units alike that the design treats alike."""
        return True


class Named(Form):
    def __init__(self, name: str, bandwidth: int, experiment: Experiment) -> None:
        estimator = experiment.estimator
        if not isinstance(estimator, WeightedMeans | Regression):
            raise InputError(
                f"{name!r} is defined for the built-in estimators that are linear. For "
                f"{estimator.name}, pass its variance estimator as a function (outcome, "
                "assignment) -> variance."
            )
        self.adjusted = isinstance(estimator, Regression) and estimator.basis is not None
        if self.adjusted and name not in SANDWICHES:
            raise InputError(
                f"{name!r} ignores covariates, so it is no variance estimator for "
                f"{estimator.name}. Choose from {listing(SANDWICHES)}."
            )
        self.name, self.layouts = name, Layouts(experiment, bandwidth)

    def is_symmetric(self, z: Ints, shuffles: list[Ints]) -> bool:
        return not self.adjusted

    def value(self, y: Floats, z: Ints) -> float:
        return float(self._apply(z, lambda units: y[units, None])[0, 0])

    def matrix(self, z: Ints, units: Ints) -> Floats:
        return self._apply(z, lambda observed: (observed[:, None] == units).astype(float))

    def _apply(self, z: Ints, outcomes: Callable[[Ints], Floats]) -> Floats:
        experiment = self.layouts.experiment
        estimand = experiment.estimand
        exposures = experiment.exposures(z[None])
        weights = experiment.weights(z[None], exposures)[0]
        groups, covered = np.nonzero(exposures == estimand.levels[:, None])
        sample = Sample(self.layouts, estimand.units[covered], groups, weights[covered])
        try:
            return FORMS[self.name](sample, outcomes(sample.units))
        except InputError as error:
            raise InputError(
                f"{self.name!r} is undefined for the assignment {_brief(z)}. {error} Choose "
                "another variance estimator for this design."
            ) from None


class BlackBox(Form):
    """A user's function, read by polarization and checked to be quadratic."""

    def __init__(self, function: Callable[[Floats, Ints], Any], n: int) -> None:
        self.function, self.calls = function, n * (n + 1) // 2 + 2

    def value(self, y: Floats, z: Ints) -> float:
        try:
            with np.errstate(all="ignore"):
                answer = float(np.asarray(self.function(y.copy(), z.copy())).item())
            if not np.isfinite(answer):
                raise ValueError(f"it returned {answer}")
        except Exception as error:
            raise InputError(
                f"The variance estimator failed on the assignment {_brief(z)} "
                f"({type(error).__name__}: {error}). It must return one finite number for every "
                "assignment of the design, and any outcomes."
            ) from error
        return answer

    def matrix(self, z: Ints, units: Ints) -> Floats:
        # Around generic outcomes: at unit vectors, regression software meets perfect fits.
        rng, size = np.random.default_rng(0), len(units)
        base = rng.standard_normal(len(z))

        def at(step: Floats) -> float:
            y = base.copy()
            y[units] += step
            return self.value(y, z)

        steps = np.eye(size)
        centre = at(np.zeros(size))
        ahead, behind = (np.array([at(sign * step) for step in steps]) for sign in (1, -1))
        Q = np.diag((ahead + behind) / 2 - centre)
        for k, j in zip(*np.triu_indices(size, 1), strict=True):
            Q[k, j] = Q[j, k] = (at(steps[k] + steps[j]) - ahead[k] - ahead[j] + centre) / 2
        for scale in (0.3, 30):
            y = np.zeros(len(z))
            y[units] = scale * rng.standard_normal(size)
            self._require_quadratic(y, z, y[units] @ Q @ y[units], np.abs(Q).sum() * scale**2)
        return Q

    def _require_quadratic(self, y: Floats, z: Ints, expected: float, size: float) -> None:
        if abs((found := self.value(y, z)) - expected) > _AGREEMENT * size:
            raise InputError(
                f"The variance estimator is not quadratic in the outcomes: on the assignment "
                f"{_brief(z)} it gave {found:.6g} where a quadratic form gives {expected:.6g}. It "
                "must return a variance, not a standard error, and may not truncate or resample."
            )

    def is_symmetric(self, z: Ints, shuffles: list[Ints]) -> bool:
        rng = np.random.default_rng(0)
        for order in shuffles:
            x, y = rng.standard_normal((2, len(z)))
            value, other = self.value(y, z), self.value(x, z)
            law = 2 * value + 8 * other - self.value(y - 2 * x, z)  # the parallelogram law
            self._require_quadratic(y + 2 * x, z, law, 10 * (abs(value) + abs(other)))
            if abs(self.value(y[order], z[order]) - value) > _AGREEMENT * (abs(value) + abs(other)):
                return False
        return True


def _brief(z: Ints) -> str:
    return np.array2string(z, threshold=30, separator=", ", max_line_width=1000)
