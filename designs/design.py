"""What every design can do."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Array, Floats, Ints, Seed
from designs.errors import ImpossibleAssignmentError, InputError, listing
from designs.inputs import Groups, as_arms, as_column, as_count, labels_of, unit_names
from designs.known import Known, Levels, chances
from designs.memory import require_memory
from designs.renamed import keep_earlier_names
from designs.structure import Strata as Strata
from designs.structure import Structure


@keep_earlier_names
class Design(ABC):
    """A way of assigning units to arms at random. Every design is a subclass of this one.

    Arms are numbered from 0. With two arms, 0 is control and 1 is treatment. An assignment is an
    array that holds each unit's arm.

    A design that is built from a pandas Series, a DataFrame or a mapping keeps the index or the
    keys as the labels of its units. Labelled data are then matched to it by label, in any order.
    Plain arrays are always matched by position.

    Parameters
    ----------
    n : int
        The number of units.
    arms : int
        The number of arms.
    labels : pandas.Index, optional
        A label for each unit.

    Attributes
    ----------
    n : int
        The number of units.
    arms : int
        The number of arms.
    labels : pandas.Index or None
        The units' labels, if the design was built from labelled input.
    blocks : numpy.ndarray or None
        Each unit's block, if the design has blocks.
    clusters : numpy.ndarray or None
        Each unit's cluster, if the design has clusters.

    Notes
    -----
    The quickest way to add a design is to give its sampler to `Custom`, or its assignments to
    `Enumerated`. A subclass needs the two methods that the example shows. If it also states its
    `structure`, its probabilities are exact. `check_design` tests any of these.

    Examples
    --------
    >>> import numpy as np, designs
    >>> class Alternating(designs.Design):
    ...     def _draw(self, size, rng):  # one row for each of `size` assignments
    ...         return (np.arange(self.n) + rng.integers(2, size=(size, 1))) % 2
    ...
    ...     def _describe(self, noun):
    ...         return f"alternation of {self.n} {noun}s, from a random start"
    >>> design = Alternating(n=6, arms=2)
    >>> designs.check_design(design)
    >>> print(design)
    alternation of 6 units, from a random start
    """

    lost_covariates = False
    """Whether it was matched on covariates that its file, from an earlier release, lacks."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keep_earlier_names(cls)

    def __init__(self, n: int, arms: int, labels: pd.Index | None = None) -> None:
        self.n = n
        self.arms = arms
        self.labels = labels
        self.blocks: Array | None = None
        self.clusters: Array | None = None

    def sample(self, size: int | None = None, *, rng: Seed = None) -> Ints:
        """Draw assignments at random.

        Parameters
        ----------
        size : int, optional
            The number of independent assignments. By default a single one is drawn.
        rng : int or numpy.random.Generator, optional
            The seed. The same seed gives the same assignments.

        Returns
        -------
        numpy.ndarray
            Each unit's arm, in the design's order of units. The shape is `(n,)` for a single
            assignment, and otherwise `(size, n)`.
        """
        generator = np.random.default_rng(rng)
        if size is None:
            return self._draw(1, generator)[0]
        size = as_count(size, "size")
        require_memory(24.0 * size * self.n, f"Drawing {size:,} assignments", "Draw in batches.")
        return self._draw(size, generator)

    def check(self, assignment: Any) -> Ints:
        """Check that the design could have produced an assignment.

        Parameters
        ----------
        assignment : array_like, Series or mapping
            Each unit's arm.

        Returns
        -------
        numpy.ndarray
            The arms as integers, in the design's order of units.

        Raises
        ------
        ImpossibleAssignmentError
            If the design is known never to produce this assignment.
        """
        labels = labels_of(assignment) if self.labels is None else self.labels
        arms = as_arms(as_column(assignment, "assignment", self.n, labels), "assignment", labels)
        if (unknown := np.flatnonzero(arms >= self.arms)).size:
            raise ImpossibleAssignmentError(
                f"Unit {listing(unit_names(labels, unknown[:1]))} is in arm {arms[unknown[0]]}, "
                f"but the design's arms are 0 to {self.arms - 1}. Recode the assignment, or "
                "declare every arm in the design."
            )
        if reason := self.why_impossible(arms, "unit", labels):
            raise ImpossibleAssignmentError(
                f"The design cannot produce this assignment: {reason}. Correct the assignment, or "
                "declare the design that was really used."
            )
        return arms

    @property
    def support_size(self) -> float:
        """The number of possible assignments. It is infinite if unknown or too large to count."""
        return math.inf

    def enumerate(self) -> tuple[Ints, Floats]:
        """List every possible assignment, if `support_size` is finite and the list fits in memory.

        Returns
        -------
        assignments : numpy.ndarray
            One row for each assignment, and one column for each unit.
        probabilities : numpy.ndarray
            The probability of each row.
        """
        if math.isinf(self.support_size):
            raise InputError(
                "This design's assignments are unknown or too many to list. Use sample() instead."
            )
        work = f"Listing {self.support_size:,.0f} assignments"
        require_memory(24.0 * self.support_size * self.n, work, "Use sample() instead.")
        return self._enumerate()

    @property
    def arm_probabilities(self) -> Floats | None:
        """The exact probability of each arm, with a row for each unit and a column for each arm.

        It is None if these probabilities can only be simulated.
        """
        if second := self.structure.second:
            table = second.design.arm_probabilities
            return None if table is None else second.unit_chances(table)
        first = self.structure.first
        return None if first is None else first.probabilities[first.cluster]

    @cached_property
    def structure(self) -> Structure:
        """The design's stages, each with its clusters, strata and chances, as far as it has any."""
        return Structure()

    def describe(self, noun: str = "unit") -> str:
        """Put the design in words.

        Parameters
        ----------
        noun : str, default "unit"
            What to call the things that it assigns, such as "cluster".

        Returns
        -------
        str
            A phrase, which `print` shows too.
        """
        return self._describe(noun)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>"

    def __str__(self) -> str:
        return self._describe("unit")

    @abstractmethod
    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        """`size` independent assignments."""

    @abstractmethod
    def _describe(self, noun: str) -> str:
        """The design in words, calling the things that it assigns `noun`."""

    def _enumerate(self) -> tuple[Ints, Floats]:
        """Needed by every design with a finite `support_size`."""
        raise NotImplementedError

    def why_impossible(self, assignment: Ints, noun: str, labels: pd.Index | None) -> str | None:
        """Say why the design could not have produced an assignment. `check` calls this.

        Parameters
        ----------
        assignment : numpy.ndarray of int
            Each unit's arm, in the design's order.
        noun : str
            What to call the things that the design assigns.
        labels : pandas.Index or None
            The names of the units, for the message.

        Returns
        -------
        str or None
            The reason, or None if the assignment is not known to be impossible.
        """
        return None

    def exact_probabilities(self, exposure: Any) -> Any:
        """Give a formula for exposure probabilities that does not follow from `structure`.

        Parameters
        ----------
        exposure : Exposure
            The exposure mapping, in the design's order of units.

        Returns
        -------
        ExposureProbabilities or None
            None if the design has no formula of its own for this mapping.
        """
        return None

    def known_covariates(self) -> Known:
        """List what the design knows of its units, which the estimator "adjusted" adjusts for.

        Returns
        -------
        list
            Groups that may each have a level, and columns of numbers. By default they are the
            strata or blocks, or else the units' chances if those differ.
        """
        strata = self.structure.classical
        if strata and strata.arm_sizes is not None and len(strata.arm_sizes) > 1:
            return [Levels(strata.stratum[strata.cluster], "blocks", strata.arm_sizes)]
        if self.blocks is None:
            return chances(self.arm_probabilities)
        return [Levels(Groups.parse(self.blocks, "blocks").codes)]

    def without_balancing(self) -> "Design":
        """Find the same design with no covariate balancing.

        Once the covariates are adjusted for, an estimator has the same variance under both designs
        in large samples.

        Returns
        -------
        Design
            The design itself if it balances nothing, or many covariates for its size.
        """
        return self

    @property
    def is_exchangeable(self) -> bool:
        """Whether the order of the units is known not to matter."""
        return False

    @property
    def order_matters(self) -> bool:
        """Whether the design was built from per-unit data, whose order matters."""
        return not self.is_exchangeable

    @property
    def is_listed(self) -> bool:
        """Whether the assignments are already in memory, so that enumeration always pays."""
        return False

    @property
    def is_symmetric(self) -> bool:
        """Whether there are two arms, and swapping them is known to leave the design as it is."""
        first = self.structure.first
        return self.arms == 2 and first is not None and bool((first.probabilities == 0.5).all())

    @property
    def caveat(self) -> str | None:
        """Why an interval for this design would mislead, if there is a reason."""
        return None
