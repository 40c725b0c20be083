"""A verdict, with its evidence."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

from designs.arrays import Floats
from optvb.admissibility.ratios import Ratios, extreme_ratios
from optvb.bounds.bound import Bound
from optvb.display.card import Card, Displayed
from optvb.matrices import Matrix


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Displayed):
    """What `check_admissibility` or `audit` found. Evidence that does not apply is None.

    Attributes
    ----------
    verdict : {"admissible", "inadmissible", "invalid", "inconclusive"}
        An invalid bound is too small for some outcomes, or uses outcomes that are never seen
        together. An inadmissible one is valid, but another valid bound is nowhere larger.
    reason : str
        The evidence, in words.
    bound : Bound or None
        What was judged. Its problem holds the covariance that it was judged against.
    basis : {"exact", "simulated", "linearized"}
        What the matrices rest on.
    tolerance : float
        The share of the slack's trace that may be removable in an admissible bound.
    dominating : Bound or None
        A valid bound that is nowhere larger. It is admissible, unless the test stopped early.
    excess, excess_limit : float or None
        The trace α of the slack that can be removed lies between these two. `dominating` removes
        the first, and `dual` proves the second.
    dual : matrix or None
        A matrix Y that is zero except on unobservable pairs. With the slack S = VVᵀ, α is at most
        tr((Vᵀ(I − Y)V)₊).
    target : matrix or None
        A positive definite W for which the bound minimizes `Targeted(W)`.
    witness : numpy.ndarray or None
        Potential outcomes at which the bound is below the variance.
    witness_ratio : float or None
        The bound over the variance at those outcomes.
    unobservable_pairs : list of tuple or None
        The pairs that the bound uses but no assignment shows, as entries of `problem.index`. In a
        large problem with symmetry, one pair stands for all that are like it.
    draws_needed : int or None
        About how many simulated assignments would settle an inconclusive audit.
    """

    verdict: str
    reason: str
    bound: Bound | None
    basis: str
    tolerance: float
    excess: float | None = None
    excess_limit: float | None = None
    dual: Matrix | None = None
    dominating: Bound | None = None
    target: Matrix | None = None
    witness: Floats | None = None
    witness_ratio: float | None = None
    unobservable_pairs: list[tuple[Hashable, Hashable]] | None = None
    draws_needed: int | None = None
    limits: tuple[float, float] | None = None
    _known_ratios: Ratios | None = None

    @property
    def typical_ratio(self) -> float | None:
        """tr B / tr A: mean bound over mean variance, for independent outcomes of one variance."""
        if self.bound is None:
            return None
        variance = float(self.bound.problem.covariance.diagonal().sum())
        return float(self.bound.matrix.diagonal().sum()) / variance if variance else math.inf

    @property
    def worst_ratio(self) -> float | None:
        """The least ratio of bound to variance over all outcomes. Below 1, it is invalid.

        A simulated one tends to be too low, so read it with `worst_ratio_limits`.
        """
        return self._ratios.low if self._ratios else None

    @property
    def worst_ratio_limits(self) -> tuple[float, float] | None:
        """95% confidence limits `(low, high)` on `worst_ratio`. Both equal it in an exact audit.

        `check_admissibility` gives none for a bound on a simulated covariance.
        """
        if self.basis == "simulated" or self._ratios is None:
            return self.limits
        return self._ratios.low, self._ratios.low

    @property
    def highest_ratio(self) -> float | None:
        """The greatest such ratio; infinite if the bound is positive where the variance is zero."""
        return self._ratios.high if self._ratios else None

    @cached_property
    def _ratios(self) -> Ratios | None:
        if self.bound is None:
            return None
        return self._known_ratios or extreme_ratios(self.bound)

    def as_card(self) -> Card:
        fields = {"reason": self.reason}
        if self.bound is not None:
            worst = f"{self.worst_ratio:.3g}"
            if self.limits is not None:
                worst += " (95% limits {:.3g} and {:.3g})".format(*self.limits)
            fields["bound over variance"] = (
                f"typically {self.typical_ratio:.3g}, at worst {worst}, at most "
                f"{self.highest_ratio:.3g}"
            )
            fields["matrices"] = self.basis
        return Card(f"Verdict: {self.verdict}", fields)
