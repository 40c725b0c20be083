"""Exposure mappings: from an assignment to each unit's exposure."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Ints
from designs.design import Design
from designs.errors import InputError, counted, listing, show
from designs.exposures.closed_form import ArmProbabilities
from designs.exposures.probabilities import ExposureProbabilities
from designs.frames import as_array
from designs.inputs import as_arms, as_column, in_order, match_labels
from designs.known import Known
from designs.renamed import keep_earlier_names
from designs.structure import Strata
from designs.timeline import Timeline


@keep_earlier_names
class Exposure(ABC):
    """An exposure mapping, which says what about an assignment matters to each unit.

    Under interference, a unit's outcome depends on other units' arms as well as on its own. An
    exposure mapping (Aronow and Samii, 2017) sorts all assignments into a few levels for each unit,
    such as "untreated, with a treated neighbour". The analysis assumes that a unit has one
    potential outcome for each level. Call a mapping with an assignment to see the levels.

    Attributes
    ----------
    levels : tuple
        The possible exposures. A contrast compares two or more of them.
    labels : pandas.Index or None
        The units' labels, if the mapping was built from labelled input.
    interferes : bool
        Whether a unit's exposure may depend on the arms of others. If not, it is its own arm.
    adjacency : sparse matrix or None
        Nonzero at (i, j) if unit i is exposed to the arm of unit j, for a mapping on a network.
    timeline : Timeline or None
        When each unit was observed, for a mapping over time.
    lags : int
        The number of later periods that a treatment still affects.

    Notes
    -----
    The quickest way to add a mapping is to give its function to `CustomExposure`. A subclass needs
    `levels` and `level_codes`.

    Examples
    --------
    >>> import numpy as np, designs
    >>> class Queue(designs.Exposure):  # treatment also reaches the next unit in a queue
    ...     levels = ("control", "treated")
    ...
    ...     def level_codes(self, assignments):
    ...         return assignments | np.pad(assignments, ((0, 0), (1, 0)))[:, :-1]
    >>> Queue()([0, 1, 0, 0]).tolist()
    ['control', 'treated', 'treated', 'control']
    """

    levels: tuple[Hashable, ...]
    labels: pd.Index | None = None
    interferes = True
    adjacency: sparse.csr_array | None = None
    timeline: Timeline | None = None
    lags = 0
    is_global = False
    """Whether its levels "treated" and "control" stand for treating everyone and nobody."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keep_earlier_names(cls)

    def __call__(self, assignment: Any) -> Any:
        """Find each unit's exposure under an assignment.

        Parameters
        ----------
        assignment : array_like, Series or DataFrame
            Each unit's arm, or a table with one assignment in each row. A Series, or a DataFrame's
            columns, are matched to `labels`. A plain array must be in the order of `labels`. For
            the mapping in the order of a design, use `problem.exposure`.

        Returns
        -------
        numpy.ndarray, Series or DataFrame
            Each unit's level, in the shape of `assignment`. A Series or DataFrame keeps its labels.
        """
        table = np.ndim(assignment) == 2
        if isinstance(assignment, pd.DataFrame) and self.labels is not None:
            assignment = assignment.iloc[
                :, match_labels(assignment.columns, self.labels, "assignment")
            ]
        values = (
            as_array(assignment, "assignment")
            if table
            else as_column(assignment, "assignment", labels=self.labels)
        )
        codes = self.level_codes(np.atleast_2d(as_arms(values, "assignment", self.labels)))
        got = pd.Index(self.levels, tupleize_cols=False).to_numpy()[codes if table else codes[0]]
        if not isinstance(assignment, pd.Series | pd.DataFrame):
            return got
        units = assignment.axes[-1] if self.labels is None else self.labels
        if table:
            return pd.DataFrame(got, assignment.index, units)
        return pd.Series(got, units).iloc[match_labels(units, assignment.index, "assignment")]

    @abstractmethod
    def level_codes(self, assignments: Ints) -> Ints:
        """Find each unit's exposure under many assignments, without checking them.

        Parameters
        ----------
        assignments : numpy.ndarray of int
            A row for each assignment, and a column for each unit.

        Returns
        -------
        numpy.ndarray of int
            Each unit's position in `levels`, in the same shape.
        """

    def closed_form(self, strata: Strata, patient: bool) -> ExposureProbabilities | None:
        """Compute exact probabilities under a classical design.

        Parameters
        ----------
        strata : Strata
            The design's only stage.
        patient : bool
            Whether to accept counting that is far slower than a simulation.

        Returns
        -------
        ExposureProbabilities or None
            None if there is no tractable formula.
        """
        return None

    def known_covariates(self) -> Known:
        """List what the mapping knows of its units, which the estimator "adjusted" adjusts for.

        Returns
        -------
        list
            Groups that may each have a level, and columns of numbers.
        """
        return []

    def for_design(self, design: Design) -> "Exposure":
        """Match the mapping to a design, or raise an error if the two do not fit.

        Parameters
        ----------
        design : Design
            The design whose units the mapping describes.

        Returns
        -------
        Exposure
            This mapping, with its units in the design's order.
        """
        return self

    def __repr__(self) -> str:
        return f"<{type(self).__name__} to the levels {listing(self.levels, 12)}>"


class OwnArm(Exposure):
    """No interference: a unit's exposure is its arm."""

    interferes = False

    def __init__(self, names: Iterable[Hashable]) -> None:
        self.levels = tuple(names)

    def level_codes(self, assignments: Ints) -> Ints:
        return assignments

    def closed_form(self, strata: Strata, patient: bool) -> ArmProbabilities:
        return ArmProbabilities(strata, self.levels)

    def __str__(self) -> str:
        return "each unit's own arm (no interference)"


class CustomExposure(Exposure):
    """An exposure mapping of your own, given as a function.

    Its probabilities are found by listing or simulating the design's assignments.

    Parameters
    ----------
    function : callable
        `function(assignment)` takes an array of arms, and returns each unit's level in the same
        order.
    levels : iterable
        Every level that the function can return.

    Examples
    --------
    Here a unit is exposed if it, or the unit before it in a queue, is treated.

    >>> import numpy as np, designs
    >>> def reached(z):
    ...     return np.where(z | np.r_[0, z[:-1]], "exposed", "control")
    >>> designs.CustomExposure(reached, ["exposed", "control"])([0, 1, 0, 0]).tolist()
    ['control', 'exposed', 'exposed', 'control']
    """

    def __init__(self, function: Callable[[Ints], Any], levels: Iterable[Hashable]) -> None:
        if not callable(function):
            raise TypeError("function must take an assignment and return one level per unit.")
        self.user_function = function
        listed = isinstance(levels, Iterable) and not isinstance(levels, str)
        self.levels = tuple(levels) if listed else ()
        if not self.levels or len(set(self.levels)) < len(self.levels):
            raise InputError(
                "levels must list every exposure that the function returns, each once."
            )

    def level_codes(self, assignments: Ints) -> Ints:
        n = assignments.shape[1]
        answers = np.empty(assignments.shape, dtype=object)
        for row, assignment in zip(answers, assignments, strict=True):
            answer = in_order(
                self.user_function(assignment.copy()), self.labels, "The function's answer"
            )
            if not isinstance(answer, Iterable) or len(answer := list(_plain(answer))) != n:
                raise InputError(
                    f"The exposure function must return one level for each of {counted(n, 'unit')}."
                )
            row[:] = np.fromiter(answer, dtype=object, count=n)
        codes, seen = pd.factorize(answers.ravel(), use_na_sentinel=False)
        if unknown := [level for level in seen if level not in self.levels]:
            raise InputError(
                f"The exposure function returned {show(unknown[0])}, which is not among its levels "
                f"{listing(self.levels)}. List every level that it can return."
            )
        return np.array([self.levels.index(level) for level in seen])[codes].reshape(answers.shape)

    def for_design(self, design: Design) -> "CustomExposure":
        aligned = copy.copy(self)
        aligned.labels = design.labels
        return aligned

    def __str__(self) -> str:
        return f"a custom mapping to {listing(self.levels)}"


def _plain(values: Iterable[Any]) -> Iterable[Any]:
    """Python's own scalars, which hash several times faster than NumPy's."""
    return values.ravel().tolist() if isinstance(values, np.ndarray) else values


def exposure_for(design: Design, exposure: Exposure | None) -> Exposure:
    """The mapping to use with a design, in the design's order of units."""
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a design, not {type(design).__name__}. Build one, for example with "
            "designs.from_assignment(assignment)."
        )
    if exposure is None:
        return OwnArm(range(design.arms))
    if not isinstance(exposure, Exposure):
        raise TypeError(
            f"exposure must be an exposure mapping, not {type(exposure).__name__}. Wrap a graph in "
            "designs.NeighborExposure, or a function in designs.CustomExposure."
        )
    return exposure.for_design(design)
