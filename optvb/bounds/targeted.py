"""Objectives that favour the outcomes which the experimenter expects."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints, Seed
from designs.errors import InputError, counted, listing, show
from designs.frames import as_pandas
from designs.inputs import (
    as_column,
    as_draws,
    as_floats,
    labels_of,
    match_labels,
    unit_names,
)
from optvb.bounds.bound import Bound
from optvb.bounds.objectives import Atom, Objective, Trace
from optvb.matrices import Matrix, as_symmetric
from optvb.matrices.checks import require_sparse_semidefinite
from optvb.matrices.csr import positions, submatrix
from optvb.problem.problem import Problem
from optvb.solvers.linalg import is_definite

_DEFAULT_RIDGE = 0.01


@dataclass(frozen=True)
class Target:
    """W = given + FFᵀ + ridge · I, kept in that form."""

    given: sparse.csr_array | None
    F: Floats
    ridge: float

    def diagonal(self) -> Floats:
        diagonal = np.vecdot(self.F, self.F) + self.ridge
        return diagonal if self.given is None else diagonal + self.given.diagonal()

    def among(self, entries: Ints) -> Floats:
        """A principal submatrix, dense."""
        W = self.F[entries] @ self.F[entries].T + self.ridge * np.eye(len(entries))
        return W if self.given is None else W + submatrix(self.given, entries)

    def ties(self) -> sparse.csr_array:
        """A graph with the same connected components as W."""
        rows, columns = np.nonzero(self.F)
        first = (self.F != 0).argmax(axis=0)[columns]
        graph = sparse.csr_array(
            (np.ones(len(rows), bool), (rows, first)), shape=(len(self.F),) * 2
        )
        return graph if self.given is None else graph + (self.given != 0)

    def inner(self, S: Matrix) -> float:
        total = np.vdot(self.F, S @ self.F) if self.F.size else 0.0
        if self.given is not None:
            total += self.given.data @ S.entries_at(*positions(self.given))
        return float(total + self.ridge * S.diagonal().sum())


class Targeted(Atom):
    """An objective that makes the bound tightest for the outcomes that you expect.

    Its value is ⟨S, W⟩, the bound's mean excess over the variance for potential outcomes θ with
    E[θθᵀ] = W. The bound is valid whether or not the outcomes are as expected. On a network a
    target alone gives a bound that is hard to estimate, so add `Frobenius()` to it.

    Parameters
    ----------
    W : array_like or sparse matrix
        A positive semidefinite matrix, in the order of `problem.index`.
    """

    def __init__(self, W: Any) -> None:
        W = sparse.csr_array(as_symmetric(W, "W"))
        remedy = "Use a second moment E[θθᵀ], or Targeted.from_outcomes."
        self._definite = require_sparse_semidefinite(W, "W", remedy)
        if not W.diagonal().any():
            raise InputError("W is zero, so every bound is as good as any other. Give a nonzero W.")
        self._target = Target(W, np.zeros((W.shape[0], 0)), 0.0)

    @staticmethod
    def from_outcomes(
        vectors: Any, *, weights: Any = None, ridge: float | None = None
    ) -> "Targeted":
        """Build a target from guesses θᵢ at the stacked potential outcomes.

        Parameters
        ----------
        vectors : array_like
            One guess in each row, in the order of `problem.index`.
        weights : array_like, optional
            A nonnegative weight for each guess, by default 1.
        ridge : float, optional
            A guard against other outcomes. The default is 1% of the weighted sum's mean diagonal.

        Returns
        -------
        Targeted
            The objective with W = Σ weightᵢ θᵢθᵢᵀ + ridge · I.
        """
        rows = np.atleast_2d(as_floats(vectors, "vectors"))
        if rows.ndim != 2 or not np.isfinite(rows).all():
            raise InputError(
                "vectors must hold one guess a row, with no missing or infinite entry."
            )
        if weights is not None:
            weights = as_floats(as_column(weights, "weights", labels=labels_of(vectors)), "weights")
            if len(weights) != len(rows) or not (np.isfinite(weights) & (weights >= 0)).all():
                raise InputError(
                    f"weights must be {counted(len(rows), 'number')}, one per guess, none negative."
                )
            rows = rows * np.sqrt(weights)[:, None]
        if len(rows) > rows.shape[1]:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        ridge = _DEFAULT_RIDGE * np.sum(rows**2) / rows.shape[1] if ridge is None else ridge
        ridge = _nonnegative(ridge, "ridge")
        if not (ridge or rows.any()):
            raise InputError("The guesses and the ridge are all zero. Give a nonzero guess.")
        objective = Targeted.__new__(Targeted)
        objective._target = Target(None, rows.T.copy(), ridge)
        objective._definite = ridge > 0 or (
            len(rows) == rows.shape[1] and is_definite(rows.T @ rows)
        )
        return objective

    @staticmethod
    def from_model(
        model: Callable[[np.random.Generator], Any] | Any,
        *,
        draws: int = 1000,
        ridge: float | None = None,
        rng: Seed = None,
    ) -> "Targeted":
        """Build a target from a model of the stacked potential outcomes θ.

        Parameters
        ----------
        model : callable or array_like
            `model(rng)` returns one θ. Or give draws that were already made, one in each row.
        draws : int, default 1000
            How often to call the model.
        ridge : float, optional
            As in `from_outcomes`.
        rng : int or numpy.random.Generator, optional
            The seed of those calls.

        Returns
        -------
        Targeted
            The objective whose W is the mean of θθᵀ, plus the ridge.
        """
        if callable(model):
            generator = np.random.default_rng(rng)
            model = [np.array(model(generator)) for _ in range(as_draws(draws))]
        rows = np.atleast_2d(as_floats(model, "The model's draws"))
        return Targeted.from_outcomes(rows / np.sqrt(len(rows)), ridge=ridge)

    @staticmethod
    def from_covariates(covariates: Any, *, noise: float = 1.0) -> "Targeted":
        """Build a target for outcomes that are linear in some covariates.

        Parameters
        ----------
        covariates : array_like or data frame
            X, with a row for each of the design's units. It is used as given, so standardize it,
            and add a column of ones if the outcomes' level is far from zero.
        noise : float, default 1.0
            The variance of the errors, relative to that of each coefficient.

        Returns
        -------
        Targeted
            The objective with W = XXᵀ + noise · I for each exposure.
        """
        return _FromCovariates(covariates, _nonnegative(noise, "noise"))

    @property
    def monotone(self) -> bool:
        return True

    @property
    def strictly_monotone(self) -> bool:
        return self._definite

    def target_for(self, problem: Problem) -> Target:
        order, wanted = len(self._target.F), len(problem.covariance)
        if order != wanted:
            raise InputError(
                f"The target has the wrong shape: it covers {counted(order, 'potential outcome')}, "
                f"and the problem has {wanted:,}. Stack them as problem.index does."
            )
        return self._target

    def value_at(self, bound: Bound) -> float:
        return self.target_for(bound.problem).inner(bound.slack)

    def __repr__(self) -> str:
        return "Targeted(W)"


class _FromCovariates(Targeted):
    """W waits for the problem, which knows the exposures and the covered units."""

    def __init__(self, covariates: Any, noise: float) -> None:
        self._labels, self._noise, self._definite = labels_of(covariates), noise, noise > 0
        covariates = as_pandas(covariates, "covariates")
        X = as_floats(covariates, "covariates")
        self._X = X[:, None] if X.ndim == 1 else X
        if self._X.ndim != 2 or not (noise or self._X.any()):
            raise InputError("covariates must be a table with one row per unit, not all zero.")
        if (bad := np.argwhere(~np.isfinite(self._X))).size:
            columns = getattr(covariates, "columns", range(self._X.shape[1]))
            raise InputError(
                f"Covariate {show(columns[bad[0, 1]])} is missing or infinite for unit "
                f"{listing(unit_names(self._labels, bad[:1, 0]))}. Fill it in; a rough value only "
                "costs precision."
            )

    def target_for(self, problem: Problem) -> Target:
        X, experiment, order = self._X, problem.experiment_or_none, len(problem.covariance)
        fits = len(X) == experiment.design.n if experiment else order % len(X) == 0
        if not fits:
            raise InputError(
                f"covariates has {counted(len(X), 'row')}, which does not fit this problem's "
                f"{counted(order, 'potential outcome')}. Give one row for each unit of the design."
            )
        if experiment:
            labels = experiment.estimand.labels
            if labels is not None and self._labels is not None:
                X = X[match_labels(self._labels, labels, "covariates")]
            X = X[experiment.estimand.units]
        return Target(None, np.kron(np.eye(order // len(X)), X), self._noise)


def is_linear(objective: Objective) -> bool:
    """Whether it is made of targets and the trace alone."""
    return all(isinstance(atom, Targeted) or atom == Trace() for atom in objective.atoms)


def _nonnegative(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{name} must be a finite number that is not negative, not {show(value)}.")
    return float(value)
