"""What every estimator can do, for many assignments at once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from designs.arrays import Bools, Floats, Ints
from designs.errors import InputError, counted
from designs.messages import option
from optvb.estimators.absorbed import Absorbed
from optvb.estimators.estimand import Estimand
from optvb.matrices import Matrix

_PERFECT_FIT = 1e-12


@dataclass(frozen=True)
class Draws:
    """Some entries of the stacked outcomes, and which of them each assignment shows."""

    estimand: Estimand
    entries: Ints
    seen: Bools
    """Assignments by entries."""

    @classmethod
    def of(cls, estimand: Estimand, exposures: Ints) -> "Draws":
        """The entries that any of the assignments shows."""
        seen = np.hstack([exposures == level for level in estimand.levels])
        entries = np.flatnonzero(seen.any(axis=0))
        return cls(estimand, entries, seen[:, entries])

    @classmethod
    def one(cls, estimand: Estimand, observed: Bools) -> "Draws":
        """A single assignment, from a flag for every entry of the stack."""
        entries = np.flatnonzero(observed)
        return cls(estimand, entries, np.ones((1, len(entries)), dtype=bool))

    @cached_property
    def blocks(self) -> Ints:
        """Each entry's exposure, as a position in the contrast."""
        return self.entries // len(self.estimand.units)

    @cached_property
    def covered(self) -> Ints:
        """Each entry's unit, as a position among the covered ones."""
        return self.entries % len(self.estimand.units)

    @cached_property
    def chances(self) -> Floats:
        return self.estimand.probabilities[self.blocks, self.covered]

    @cached_property
    def shares(self) -> Floats:
        """Each entry's weight in the estimand."""
        return self.estimand.coefficients[self.blocks] / len(self.estimand.units)

    @cached_property
    def indicators(self) -> Bools:
        """Contrasted exposures by entries."""
        return self.blocks == np.arange(len(self.estimand.levels))[:, None]

    @property
    def complete(self) -> Bools:
        """Whether each assignment gives every contrasted exposure to some unit."""
        return np.all([self.seen[:, own].any(axis=1) for own in self.indicators], axis=0)

    def by_unit(self, weights: Floats) -> Floats:
        """Weights on the entries, zero where unseen, as assignments by covered units."""
        table = np.zeros((len(weights), len(self.estimand.units)))
        for own in self.indicators:
            table[:, self.covered[own]] += weights[:, own]
        return table

    def origins(self, y: Floats) -> Floats:
        """One observed outcome of each exposure, to take a level out before it costs digits."""
        first = np.stack([(self.seen & own).argmax(axis=1) for own in self.indicators], axis=1)
        return np.take_along_axis(y, first, axis=1)


@dataclass(frozen=True)
class Fit:
    """An estimate and its residuals, with an axis of assignments first and of entries last.

    A change δ in the outcomes moves the estimate by `weights` · δ, and the residuals by
    (I − XᵀH)δ. That is exact for a linear estimator. Unseen entries have no weight or residual.
    """

    effect: Floats
    weights: Floats
    residuals: Floats
    X: Floats
    H: Floats
    absorbed: Absorbed | None = None
    """The group means P that are taken out first, so that residuals move by (I − XᵀH)(I − P)δ."""
    crossed: tuple[Absorbed, ...] = ()
    """Further terms that are taken out with those, and are nearly orthogonal to them."""
    uneven: bool = False
    """Whether a few outcomes can have much of the leverage, which the variance must allow for."""

    @classmethod
    def linear(cls, draws: Draws, y: Floats, weights: Floats, X: Floats, H: Floats) -> "Fit":
        """For a linear estimator that follows a shift of each exposure's outcomes exactly."""
        origins = draws.origins(y)
        y = draws.seen * (y - origins[:, draws.blocks])
        effect = np.vecdot(weights, y) + origins @ draws.estimand.coefficients
        residuals = draws.seen * (y - np.vecdot(H, y[:, None]) @ X)
        return cls(effect, weights, residuals, np.broadcast_to(X, H.shape), H).without_rounding(y)

    def without_rounding(self, y: Floats) -> "Fit":
        """A perfect fit leaves only rounding error, which must not pass for evidence."""
        noise = _PERFECT_FIT * np.abs(y).max(axis=1)
        perfect = np.abs(self.residuals).max(axis=1) <= noise
        self.residuals[perfect] = 0
        self.effect[perfect & (np.abs(self.effect) <= noise)] = 0
        return self

    def __getitem__(self, draw: int) -> "Fit":
        arrays = self.effect, self.weights, self.residuals, self.X, self.H
        effect, weights, residuals, X, H = (values[draw] for values in arrays)
        absorbed = self.absorbed and self.absorbed[draw]
        crossed = tuple(each[draw] for each in self.crossed)
        return Fit(effect, weights, residuals, X, H, absorbed, crossed, self.uneven)

    def spelt_out(self) -> "Fit":
        """The same with an indicator for each absorbed group, which suits only few of them."""
        if self.absorbed is None:
            return self
        indicators = self.absorbed.members.T.toarray()
        means = indicators * self.absorbed.shares
        X = np.concatenate([self.X, np.broadcast_to(indicators, means.shape)], axis=1)
        return replace(self, X=X, H=np.hstack([self.H, means]), absorbed=None)


@dataclass(frozen=True)
class Flaws:
    """Diagnostics of a working model's fit to one assignment."""

    lost: Floats
    """Combinations of slopes, one a row, that the data cannot fit."""
    leverage: Floats
    divergence: Floats | None = None
    """The way in which a logistic model's coefficients diverge, which is zero if they do not."""


class Precision(Protocol):
    """What a problem tells the estimators that tune themselves to the design."""

    covariance: Matrix

    @property
    def effective_size(self) -> float: ...


class Estimator(ABC):
    """The base class of estimators, whose estimate is the sum of weight times outcome.

    A subclass sets `name` and defines `weights`. Its variance is then that of its own weights. For
    a variance that is estimated from residuals, subclass `Linearizable`.

    The other attributes state what the estimator can do. The library reads those, and never asks
    for an estimator's class.

    Attributes
    ----------
    name : str
        What results call it.
    """

    name: str
    linearizable: ClassVar[bool] = False
    """Whether it has `limiting_weights`, and can `fit`."""
    linear: ClassVar[bool] = True
    """Whether its weights are free of the outcomes, so that it has an exact variance."""
    is_weighted_means: ClassVar[bool] = False
    """Whether it contrasts one weighted sum of outcomes for each exposure, with no model."""
    fits_model: ClassVar[bool] = False
    """Whether it fits a working model, so takes covariates and is fitted anew to a subgroup."""
    uses_design: ClassVar[bool] = False
    """Whether it adjusts for what the design knows."""
    is_outdated: ClassVar[bool] = False
    """Whether it is an earlier form of "adjusted", which only a saved bound still has."""

    @abstractmethod
    def weights(self, estimand: Estimand, assignments: Ints, exposures: Ints) -> Floats:
        """Compute the weight of each observed outcome, under many assignments.

        Parameters
        ----------
        estimand : Estimand
            The contrast, the covered units, and their chances of each contrasted exposure.
        assignments : numpy.ndarray
            A row for each assignment, and a column for each of the design's units.
        exposures : numpy.ndarray
            The level, as a position, that each covered unit got in each assignment.

        Returns
        -------
        numpy.ndarray
            Assignments by covered units. A row holds NaN where the estimator is undefined.
        """

    def limiting_weights(self, estimand: Estimand) -> Floats:
        """Compute what the weights approach in large samples.

        Parameters
        ----------
        estimand : Estimand
            The contrast, the covered units, and their chances of each contrasted exposure.

        Returns
        -------
        numpy.ndarray
            A row for each contrasted exposure, and a column for each covered unit.
        """
        raise NotImplementedError

    def fit(self, draws: Draws, y: Floats, problem: Precision) -> Fit:
        """Estimate from assignments that leave no contrasted exposure empty.

        Parameters
        ----------
        draws : Draws
            Which potential outcomes each assignment shows.
        y : numpy.ndarray
            Assignments by entries of `draws`: the outcomes, and zero where unseen.
        problem : Problem
            Its covariance serves an estimator that tunes itself to the design.

        Returns
        -------
        Fit
            For each assignment, the estimate, its weights and its residuals.
        """
        raise NotImplementedError

    def diagnostics(self, draws: Draws, y: Floats) -> Flaws | None:
        """Measure what may make a fit to one assignment untrustworthy, for the advice to judge.

        Parameters
        ----------
        draws : Draws
            The entries that the assignment shows.
        y : numpy.ndarray
            Their outcomes, in one row.

        Returns
        -------
        Flaws or None
            None if no working model is fitted.
        """
        return None

    @property
    def has_residuals(self) -> bool:
        """Whether it follows a shift of the outcomes, which Horvitz–Thompson's does not."""
        return self.linearizable

    @property
    def always_on_target(self) -> bool:
        """Whether it is consistent whatever the probabilities and the covariates."""
        return True

    @property
    def is_hajek(self) -> bool:
        """Whether it contrasts means that are weighted by one over the probabilities."""
        return self.is_weighted_means and self.has_residuals and self.always_on_target

    @property
    def is_least_squares(self) -> bool:
        """Whether it is a linear regression, with a `smoother` for the sandwich estimators."""
        return self.fits_model and self.linear

    @property
    def tuned(self) -> bool:
        """Whether its coefficients are chosen for the least estimated variance."""
        return False

    @property
    def block_count(self) -> int:
        """How many blocks have a level of their own."""
        return 0

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        """What it adjusts for, in words."""
        return ()

    @property
    def emphasis_in_words(self) -> str | None:
        """How the units' weights in its average effect differ, if they do."""
        return None

    def unit_weights(self, estimand: Estimand) -> Floats:
        """Compute each covered unit's weight in the average effect that the estimator aims at.

        Parameters
        ----------
        estimand : Estimand
            The contrast, the covered units, and their chances of each contrasted exposure.

        Returns
        -------
        numpy.ndarray
            Weights that sum to one.
        """
        return np.full(len(estimand.units), 1 / len(estimand.units))

    def average(self, estimand: Estimand) -> str:
        """Put that average effect in words.

        Parameters
        ----------
        estimand : Estimand
            The contrast, the covered units, and their chances of each contrasted exposure.

        Returns
        -------
        str
            A phrase such as "the average effect over 100 units".
        """
        plain = f"the average effect over {counted(len(estimand.units), 'unit')}"
        return ", with ".join(filter(None, [plain, self.emphasis_in_words]))

    def with_covariates(self, covariates: object, estimand: Estimand, n: int) -> "Estimator":
        """Give the estimator its covariates, or raise an error if it takes none.

        Parameters
        ----------
        covariates : array_like or data frame
            A row for each of the design's units.
        estimand : Estimand
            The contrast, the covered units, and their chances of each contrasted exposure.
        n : int
            The number of those units.

        Returns
        -------
        Estimator
            A copy that adjusts for them.
        """
        raise InputError(
            f"The estimator {self.name} does not use covariates. Leave them out, or choose one "
            f"that adjusts for them, such as {option('estimator', 'lin')}, "
            f"{option('estimator', 'greg')} or {option('estimator', 'adjusted')}."
        )


class Linearizable(Estimator):
    """An estimator whose error, in large samples, is that of fixed weights on its residuals.

    A subclass defines `limiting_weights` and `fit`, besides `weights`.
    """

    linearizable = True

    @abstractmethod
    def limiting_weights(self, estimand: Estimand) -> Floats:
        """Compute what the weights approach in large samples.

        Parameters
        ----------
        estimand : Estimand
            The contrast, the covered units, and their chances of each contrasted exposure.

        Returns
        -------
        numpy.ndarray
            A row for each contrasted exposure, and a column for each covered unit.
        """

    @abstractmethod
    def fit(self, draws: Draws, y: Floats, problem: Precision) -> Fit:
        """Estimate from assignments that leave no contrasted exposure empty.

        Parameters
        ----------
        draws : Draws
            Which potential outcomes each assignment shows.
        y : numpy.ndarray
            Assignments by entries of `draws`: the outcomes, and zero where unseen.
        problem : Problem
            Its covariance serves an estimator that tunes itself to the design.

        Returns
        -------
        Fit
            For each assignment, the estimate, its weights and its residuals.
        """
