"""Variance estimators as quadratic forms yᵀQ(z)y in the observed outcomes."""

from abc import ABC, abstractmethod
from typing import NoReturn, cast

import numpy as np

from designs.arrays import Floats, Ints
from designs.errors import InputError, listing
from optvb.admissibility.catalogue import FORMULAS, FROM_RESIDUALS
from optvb.admissibility.catalogue.kernels import Weighted
from optvb.admissibility.catalogue.sample import AuditSetting, Sample
from optvb.admissibility.catalogue.sandwich import Sandwich
from optvb.admissibility.tallies import Tally
from optvb.bounds.classical import aronow_samii
from optvb.estimators.regression import Regression
from optvb.matrices import ComponentMatrix, Matrix
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.problem.problem import Problem


def matrix_of_bound(problem: Problem, name: str) -> Matrix:
    """The matrix that "aronow_samii" or "horvitz_thompson" estimates without bias."""
    if name == "aronow_samii":
        return aronow_samii(problem).matrix
    A = problem.covariance
    if isinstance(A, ExchangeableMatrix):
        return A.with_values(A.stored_values * ~A.aligned(problem.unobservable))
    stacks = zip(A.components, problem.unobservable.components, strict=True)
    return ComponentMatrix(A.layout, [blocks * ~hidden for blocks, hidden in stacks])


class VarianceEstimator(ABC):
    """A variance estimator. Its methods mark the assignments on which it is undefined."""

    @abstractmethod
    def add_to(self, tally: Tally, sample: Sample, chances: Floats) -> None:
        """Add Q(z), for each assignment on which the estimator is defined."""

    @abstractmethod
    def values(self, sample: Sample, outcomes: Floats) -> Floats:
        """The estimates for each row of outcomes on the entries, by assignments."""

    def refuse(self, assignment: Ints, reason: str) -> NoReturn:
        """Raise the error for an assignment on which the estimator is undefined."""
        raise InputError(reason)


class Builtin(VarianceEstimator):
    """A sum of sandwiches, which is computed for many assignments at once."""

    @abstractmethod
    def sandwiches(self, sample: Sample) -> list[Sandwich]:
        """The estimator on some assignments."""

    def add_to(self, tally: Tally, sample: Sample, chances: Floats) -> None:
        for sandwich in self.sandwiches(sample):
            for term in sandwich.terms():
                tally.add(term, chances * sample.defined)

    def values(self, sample: Sample, outcomes: Floats) -> Floats:
        sandwiches = self.sandwiches(sample)
        return np.array([sum(sandwich.values(y) for sandwich in sandwiches) for y in outcomes])


class Named(Builtin):
    """One of the catalogue's formulas."""

    def __init__(self, name: str, setting: AuditSetting) -> None:
        estimator = setting.experiment.estimator
        if not (estimator.is_weighted_means or estimator.is_least_squares):
            raise InputError(
                f"{name!r} is defined for the built-in estimators that are linear. For "
                f"{estimator.name}, pass its variance estimator as a function (outcome, "
                "assignment) -> variance."
            )
        adjusted = estimator.is_least_squares and cast(Regression, estimator).basis is not None
        if adjusted and name not in FROM_RESIDUALS:
            raise InputError(
                f"{name!r} ignores covariates, so it is no variance estimator for "
                f"{estimator.name}. Choose from {listing(FROM_RESIDUALS)}."
            )
        self.name = name
        self.setting = setting

    def sandwiches(self, sample: Sample) -> list[Sandwich]:
        try:
            return FORMULAS[self.name](sample)
        except InputError as error:
            raise self._refusal("does not apply here", error.message) from None

    def refuse(self, assignment: Ints, reason: str) -> NoReturn:
        raise self._refusal(f"is undefined for the assignment {brief(assignment)}", reason)

    def require_defined(self, sample: Sample) -> None:
        """Raise if the estimator refused an assignment of the sample."""
        if sample.objection is not None:
            self.refuse(*sample.objection)

    def _refusal(self, verdict: str, reason: str) -> InputError:
        remedy = " Choose another variance estimator for this design."
        return InputError(f"{self.name!r} {verdict}. " + reason + remedy)


class Unbiased(Builtin):
    """The estimate of a matrix that divides each observed product by its chance."""

    def __init__(self, matrix: Matrix, problem: Problem) -> None:
        joint = np.asarray(problem.joint)
        self.kernel = Weighted(np.asarray(matrix) / np.where(joint > 0, joint, np.inf))

    def sandwiches(self, sample: Sample) -> list[Sandwich]:
        return [Sandwich(sample.sizes, self.kernel, None)]


def brief(assignment: Ints) -> str:
    """An assignment as a message shows it."""
    return np.array2string(assignment, threshold=30, separator=", ", max_line_width=1000)
