"""A variance bound, checked when it is made."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from designs.arrays import Bools, Floats, Ints, Seed
from designs.exposures.mappings import CustomExposure
from designs.inputs import as_positive
from designs.messages import option
from designs.sweep import Sweep
from optvb.advice.assignment import review_problem
from optvb.advice.bound import BOUND
from optvb.certificate import Certificate
from optvb.display.card import Card, Displayed
from optvb.errors import InvalidBoundError, warn
from optvb.inference.observation import observe
from optvb.inference.result import Result, as_confidence_level
from optvb.inference.stability import Stability, design_factor
from optvb.io.saved.bounds import Saved
from optvb.io.saved.experiments import give_back, loses_sampler
from optvb.matrices import ComponentMatrix, Form, Layout, Matrix, as_symmetric
from optvb.matrices.components import require_room
from optvb.problem.experiment import Experiment
from optvb.problem.moments import effective_df
from optvb.problem.problem import Problem
from optvb.questions.asking import Question, answers
from optvb.solvers.program import Norm
from optvb.solvers.verify import scales

_ROUNDING = 1e-12


class Bound(Displayed):
    """An upper bound on an estimator's variance, held as a matrix and checked when it is made.

    For potential outcomes θ the variance is θᵀAθ, and the bound is θᵀBθ. Most bounds come from
    `optimize`, `aronow_samii`, `neyman` or `load`. Call this class to offer a matrix of your own.
    Any symmetric matrix is accepted, but one that is not valid cannot estimate.

    Parameters
    ----------
    problem : Problem
        The problem whose variance is bounded.
    matrix : array_like or sparse matrix
        B, in the order of `problem.index`. Rounding error on unobservable pairs is set to zero.

    Examples
    --------
    The variance itself is no valid bound, since it uses outcomes that are never seen together.

    >>> import designs, optvb
    >>> problem = optvb.Problem(designs.Complete(6, 2))
    >>> optvb.Bound(problem, problem.covariance).certificate.valid
    False
    """

    _fingerprint: str | None = None
    saved_notes: Mapping[str, Any] = {}
    """What the command line keeps in the bound's file."""

    def __init__(self, problem: Problem, matrix: Any) -> None:
        require_problem(problem)
        self._certify(problem, _as_matrix(problem, matrix), "given")
        if self.certificate.valid:
            BOUND.review(problem, self.matrix)

    @classmethod
    def without_advice(
        cls, problem: Problem, matrix: Matrix | Floats, name: str, **proved: Any
    ) -> Self:
        """Checked like any bound, but with no advice on its use."""
        bound = cls.__new__(cls)
        blocks = matrix if isinstance(matrix, Matrix) else _as_blocks(problem, matrix)
        bound._certify(problem, blocks, name, **proved)
        return bound

    @classmethod
    def from_matrix(
        cls, problem: Problem, matrix: Matrix | Floats, name: str, **proved: Any
    ) -> Self:
        """A bound of our own making. It is valid, or it is not returned."""
        bound = cls.without_advice(problem, matrix, name, **proved)
        if not bound.certificate.valid:
            raise InvalidBoundError(
                f"The {name} bound is not valid for this problem: {bound.certificate.violation}. "
                "The default of optimize(problem) is valid for any estimator and covariance."
            )
        if problem.design is not None:
            _ = (
                bound.joint_probabilities
            )  # laid out now, so that the first estimate is as quick as the rest
        return bound

    def _certify(self, problem: Problem, matrix: Matrix, name: str, **proved: Any) -> None:
        self._problem, self._matrix, self.display_name = problem, matrix, name
        caveat = problem.design.caveat if problem.design else None
        if caveat and caveat not in (notes := proved.get("notes", ())):
            proved["notes"] = (*notes, caveat)
        self.known_certificate = Certificate(
            violation=_violation(problem, matrix), **asdict(problem.provenance), **proved
        )

    @property
    def problem(self) -> Problem:
        """The problem whose variance is bounded."""
        return self._problem

    @property
    def matrix(self) -> Matrix:
        """The bound's matrix B, in the order of `problem.index`."""
        return self._matrix

    @property
    def certificate(self) -> Certificate:
        """What was verified, and what the covariance rests on."""
        return self.known_certificate

    @property
    def slack(self) -> Matrix:
        """The matrix S = B − A, by which the bound exceeds the covariance."""
        return self.matrix.slack_over(self.problem.covariance)

    @property
    def fingerprint(self) -> str:
        """The SHA-256 of all that `save` writes, for a pre-registration to quote."""
        self._fingerprint = self._fingerprint or self._saved().packed().fingerprint
        return self._fingerprint

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bound and its problem to a file, which `optvb.load` reads in any later release.

        No function of yours is stored, so the file holds no code. A loaded bound also serves
        subgroups, and outcomes with gaps, unless its estimator is a function or it was given
        `variance="exact"`. If it would need a sampler of yours for those, a warning says so.

        Parameters
        ----------
        path : str or path
            The file. One that exists is replaced whole or not at all.
        """
        self._require_valid()
        self._fingerprint = self._saved().write(path)
        if self._needs_sampler_to_refit:
            warn(
                "The saved bound will need every unit's outcome, and will take no subgroups. Its "
                "estimator is fitted again for those, which draws from the design, and a file "
                f"cannot hold your sampler. {option('estimator', 'hajek')} has no such limit.",
                kind="needs_all_units",
            )

    def estimate(self, outcome: Any, assignment: Any, *, confidence_level: float = 0.95) -> Result:
        """Estimate the effect, with a standard error from this bound.

        A bound does not depend on the outcomes, so one bound serves any number of them.

        Parameters
        ----------
        outcome : array_like or Series
            Each unit's observed outcome. It may be missing where the estimator does not use it.
        assignment : array_like or Series
            Each unit's arm, numbered from 0.
        confidence_level : float, default 0.95
            The level of the interval.

        Returns
        -------
        Result
            The estimate, its standard error and interval, and this bound's certificate.

        Examples
        --------
        >>> import designs, optvb
        >>> bound = optvb.optimize(optvb.Problem(designs.Complete(60, 20)))
        >>> result = bound.estimate([4, 1, 2, 6, 3, 2] * 10, [1, 0, 0] * 20)
        >>> print("from {:.1f} to {:.1f}".format(*result.conf_int()))
        from 2.5 to 3.5
        """
        level = as_confidence_level(confidence_level)
        self.require_estimable()
        data = observe(self.problem, outcome, assignment, self.matrix)
        review_problem(data.experiment, data.assignment, outcome, assignment)
        return answers(self, data, Question(), level)[0]

    def stability(
        self,
        *,
        max_outcome: float = 1.0,
        draws: int = 2000,
        rng: Seed = None,
        progress: bool = True,
    ) -> Stability:
        """Measure how well this bound can be estimated, before any outcome is seen.

        Parameters
        ----------
        max_outcome : float, default 1.0
            A limit on the absolute value of every potential outcome.
        draws : int, default 2000
            The number of assignments to simulate, if they are too many to list.
        rng : int or numpy.random.Generator, optional
            The seed of that simulation.
        progress : bool, default True
            Whether long work shows a progress bar.

        Returns
        -------
        Stability
            `df` is the effective degrees of freedom of the bound's unbiased estimate. `mse_limit`
            limits that estimate's mean squared error, and `design_factor` is the design's part in
            that limit. `draws` is the number of simulated assignments, or None if all were listed.
        """
        design = self.require_estimable().design
        max_outcome = as_positive(max_outcome, "max_outcome")
        sweep = Sweep.plan(design, events=0, draws=draws, rng=rng, n_jobs=None, progress=progress)
        factor = design_factor(self.problem, self.matrix, sweep)
        size = self.matrix.norm(Norm(2)) ** 2
        return Stability(
            df=effective_df(self.matrix, self.joint_probabilities),
            design_factor=factor,
            mse_limit=factor * size * max_outcome**4,
            draws=sweep.draws,
        )

    @property
    def _needs_sampler_to_refit(self) -> bool:
        experiment = self.problem.experiment_or_none
        if experiment is None or not experiment.estimator.fits_model:
            return False
        return loses_sampler(experiment.design)

    def _saved(self) -> Saved:
        return Saved.of(
            self.problem, self.matrix, self.display_name, self.certificate, self.saved_notes
        )

    def _require_valid(self) -> None:
        if not self.certificate.valid:
            raise InvalidBoundError(
                f"This matrix is not a valid bound: {self.certificate.violation}. Use "
                "optimize(problem) or aronow_samii(problem)."
            )

    def require_estimable(self) -> Experiment:
        self._require_valid()
        return self.problem.experiment

    def quadratic_form(self, observed: Bools) -> Form:
        """Q = B / π on the observed entries of the stack, whose form estimates the bound."""
        return self.matrix.quadratic_form(observed, self.joint_probabilities)

    @cached_property
    def joint_probabilities(self) -> Matrix:
        joint, B = self.problem.joint, self.matrix
        assert joint is not None
        return (
            ComponentMatrix.cut_from(joint, B.layout) if isinstance(B, ComponentMatrix) else joint
        )

    def as_card(self) -> Card:
        title = f"{self.display_name[0].upper()}{self.display_name[1:]} bound"
        return Card(title, self.problem.as_card().fields, notes=str(self.certificate))


def load_bound(
    path: str | os.PathLike[str],
    *,
    exposure: CustomExposure | Callable[[Ints], Any] | None = None,
    estimator: Callable[[Ints], Any] | None = None,
) -> Bound:
    """The bound in a file, verified again, with the user's functions given back to it."""
    parts, fingerprint = Saved.read(path)
    bound = Bound.without_advice(parts.problem, parts.matrix, parts.name)
    if not bound.certificate.valid:
        raise InvalidBoundError(
            f"{path} does not hold a valid bound: {bound.certificate.violation}. Only valid bounds "
            "are saved, so it was altered. Use an intact copy of the file."
        )
    give_back(parts.problem.experiment_or_none, exposure, estimator)
    # The notes stay as they were registered, however a later release would word them.
    bound.known_certificate = replace(bound.certificate, **parts.optimization)
    bound.saved_notes, bound._fingerprint = parts.notes, fingerprint
    return bound


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a Problem, not {type(problem).__name__}. Build one with Problem(design, "
            "...) or Problem.from_matrices."
        )


def _as_matrix(problem: Problem, matrix: Any) -> Matrix:
    """Another bound's compact matrix stays compact. It is checked against this problem anyway."""
    compact = isinstance(matrix, Matrix) and not isinstance(matrix, ComponentMatrix)
    # The compact checks read numbers inside the blocks, and take all between them to be zero.
    plain = compact and matrix.outer_factor is None and matrix.dtype == float
    if plain and matrix.layout is problem.covariance.layout:
        return matrix
    return _as_blocks(problem, matrix)


def _as_blocks(problem: Problem, matrix: Any) -> ComponentMatrix:
    matrix = as_symmetric(matrix, "matrix", len(problem.covariance))
    layout = Layout.covering(matrix, within=problem.covariance.layout)
    require_room(layout)
    parts = (
        ComponentMatrix.cut_from(M, layout)
        for M in (matrix, problem.covariance, problem.unobservable)
    )
    stacks = []
    for B, A, omega in zip(*(part.components for part in parts), strict=True):
        factors = scales(A, B)
        noise = np.abs(B) * factors[:, :, None] * factors[:, None, :] <= _ROUNDING
        stacks.append(np.where(omega & noise, 0.0, B))
    return ComponentMatrix(layout, stacks)


def _violation(problem: Problem, matrix: Matrix) -> str | None:
    flaw = matrix.why_invalid(problem.covariance, problem.unobservable)
    if flaw is None:
        return None
    if flaw.pair is None:
        return (
            f"it can understate the variance, as its scaled slack has eigenvalue {flaw.value:.3g}"
        )
    first, second = problem.index[list(flaw.pair)].tolist()
    return f"it is {flaw.value:.3g}, not 0, on the unobservable pair {first} and {second}"
