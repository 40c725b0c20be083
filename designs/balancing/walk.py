"""The Gram–Schmidt Walk design of Harshaw, Sävje, Spielman and Zhang (2024).

X holds the features, with rows of norm at most 1. For the assignment s in ±1 coding,
Cov(s) ⪯ Σ = (φI + (1 − φ)XXᵀ)⁻¹, and s is subgaussian with that matrix. The error of the
Horvitz–Thompson estimator is ⟨s − E[s], μ⟩ / n, where μ = y(1) / 2p + y(0) / 2(1 − p).
"""

import copy
import math
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from designs import known
from designs.arrays import Floats, Ints, Seed
from designs.balancing.kernels import kernel_features
from designs.balancing.outcomes import as_outcome
from designs.balancing.scaling import centred, principal_axes, scaled
from designs.classical.bernoulli import Bernoulli
from designs.covariates import Covariates
from designs.design import Design
from designs.errors import InputError, counted, listing, show
from designs.inputs import (
    as_column,
    as_draws,
    as_floats,
    as_positive,
    labels_of,
    unit_names,
)
from designs.memory import require_memory
from designs.messages import in_python, option
from designs.threads import one_thread

if TYPE_CHECKING:
    from designs.balancing.stepping import Course

SMALLEST_PHI = 1e-8
"""A smaller φ walks as this one, whose guarantees imply its own to a factor of 1 + 1e-8."""
_UNITS_PER_THIN_FEATURE = 6
_FRONTIER = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, 1.0)


class GSW(Design):
    """The Gram–Schmidt Walk design, which balances covariates at a known cost in robustness.

    Balance makes the estimate more precise if the covariates predict the outcomes, and can make it
    less precise if they do not. This design, of Harshaw, Sävje, Spielman and Zhang (2024), sets
    that trade-off with one number, φ.

    Parameters
    ----------
    covariates : array_like or DataFrame
        One row for each unit. A DataFrame labels the units, and may have categorical columns.
    phi : float, default 0.5
        The robustness φ, above 0 and at most 1. Smaller values balance more, and 1 is independent
        assignment. With p = 1/2, the worst-case variance is at most 1/φ times that of independent
        assignment.
    p : float, array_like, Series or mapping, default 0.5
        The probability of treatment, as one number or as one for each unit. It holds exactly.
    balanced : bool, default False
        Whether to fix the number of treated units at the sum of `p`. If that sum is not whole, the
        number is rounded up or down at random. The walk's own bounds do not hold with this option.
    kernel : {"linear", "polynomial", "exponential", "gaussian"} or callable, optional
        Which functions of the covariates are balanced. The default is "linear". For a function,
        `kernel(X, X)` must return the Gram matrix of the scaled covariates X.
    rho : float, default 0.0
        The share of the balancing effort, from 0 to 1, that goes to the arms' sizes. Unlike
        `balanced`, it keeps the walk's bounds.
    scale : {"auto", "none", "standardize", "whiten"}, default "auto"
        How the covariates are scaled. "standardize" gives each column mean 0 and variance 1, and
        "whiten" also removes their correlations. "auto" uses a numeric array as it is, and
        standardizes anything else, such as a DataFrame.
    degree : int, default 2
        The degree of the polynomial kernel.
    bandwidth : float, optional
        The number by which a nonlinear kernel divides the centred covariates. The default is the
        root mean square of the rows' norms or, for the exponential kernel, the largest norm.

    Attributes
    ----------
    features : numpy.ndarray
        What is balanced: the scaled covariates, or a factor of their Gram matrix, divided by the
        largest norm of a row.
    p : numpy.ndarray
        Each unit's probability of treatment.
    phi, rho, balanced
        The options that were given.

    Examples
    --------
    Age predicts this outcome, so the limit on the error falls as the walk balances more.

    >>> import numpy as np, pandas as pd, designs
    >>> units = pd.DataFrame({"age": np.arange(20, 60)})
    >>> outcome = units["age"] - units["age"].mean()
    >>> [round(designs.GSW(units, phi=phi).mse_bound(outcome), 1) for phi in (1, 0.5)]
    [13.3, 1.8]
    """

    features: Floats
    p: Floats
    phi: float
    rho: float
    balanced: bool

    def __init__(
        self,
        covariates: Any,
        *,
        phi: float = 0.5,
        p: Any = 0.5,
        balanced: bool = False,
        kernel: Any = None,
        rho: float = 0.0,
        scale: str = "auto",
        degree: int = 2,
        bandwidth: float | None = None,
    ) -> None:
        self.phi = as_positive(phi, "phi", 1)
        if not isinstance(rho, Real) or not 0 <= float(rho) <= 1:
            raise InputError(f"rho must be a number from 0 to 1, not {show(rho)}.")
        if not isinstance(balanced, bool | np.bool_):
            raise InputError(f"balanced must be True or False, not {show(balanced)}.")
        self.rho, self.balanced = float(rho), bool(balanced)
        table = Covariates.parse(covariates)
        labels = labels_of(p) if table.labels is None else table.labels
        super().__init__(len(table.values), 2, labels)
        self.p = _as_chances(p, self.n, labels)
        self.features = kernel_features(scaled(table, scale), kernel, degree, bandwidth)

    @property
    def arm_probabilities(self) -> Floats:
        return np.column_stack([1 - self.p, self.p])

    def covariance_bound(self) -> Floats:
        """Compute the walk's guaranteed limit on the covariance of its assignments.

        Returns
        -------
        numpy.ndarray
            An n × n matrix. Subtracting the covariance of the 0/1 assignment from it leaves a
            positive semidefinite matrix.
        """
        self.require_guarantees()
        require_memory(24.0 * self.n**2, "The covariance bound", "Use mse_bound() instead.")
        axes, (inside, outside) = self.singular_axes[0], self._spectrum(self.phi)
        shrunk = axes * np.sqrt(np.maximum(outside - inside, 0))
        return (outside * np.eye(self.n) - shrunk @ shrunk.T) / 4

    def mse_bound(self, treated: Any, control: Any = None) -> float:
        """Compute the walk's guaranteed limit on the error, for given potential outcomes.

        The limit is the loss of a ridge regression of the outcomes on the covariates.

        Parameters
        ----------
        treated : array_like, Series or mapping
            Each unit's outcome under treatment.
        control : array_like, Series or mapping, optional
            Each unit's outcome under control. By default it is the same as under treatment.

        Returns
        -------
        float
            An upper limit on the mean squared error of the Horvitz–Thompson estimator.
        """
        self.require_guarantees()
        return self._ridge_loss(self._weighted(treated, control), self.phi)

    def choose_phi(self, outcome: Any, *, min_phi: float = 0.01) -> float:
        """Find the φ with the lowest `mse_bound`, for a guess at the outcomes.

        Parameters
        ----------
        outcome : array_like, Series or mapping
            A guess for each unit, such as a baseline measurement. A guess that the covariates
            predict too well, such as fitted values without their noise, leads to too small a φ.
        min_phi : float, default 0.01
            The smallest φ to consider, which limits the harm of a wrong guess.

        Returns
        -------
        float
            The best φ. This design is unchanged, so pass the value to a new `GSW`.
        """
        mu, least = self._weighted(outcome), as_positive(min_phi, "min_phi", 1)
        mu = centred(mu) if self.balanced else mu
        inside = minimize_scalar(lambda phi: self._ridge_loss(mu, phi), bounds=(least, 1)).x
        return min((1.0, least, float(inside)), key=lambda phi: self._ridge_loss(mu, phi))

    def frontier(
        self, phis: Any = _FRONTIER, *, outcome: Any = None, draws: int = 1000, rng: Seed = None
    ) -> pd.DataFrame:
        """Tabulate what each φ gains in balance, and what it risks in robustness.

        Parameters
        ----------
        phis : sequence of float, optional
            The values of φ. By default they are eleven values from 0.01 to 1.
        outcome : array_like, Series or mapping, optional
            A guess at each unit's outcome.
        draws : int, default 1000
            The number of assignments to draw for each φ.
        rng : int or numpy.random.Generator, optional
            The seed of those draws.

        Returns
        -------
        pandas.DataFrame
            A row for each `phi`. `imbalance` is the simulated mean squared imbalance of the
            features, and `imbalance_bound` is its guaranteed limit. `worst_case_bound` limits the
            variance for the least favourable outcomes. All three are relative to independent
            assignment. With `outcome`, the table also has the Horvitz–Thompson estimator's
            simulated `mse`, and its `mse_bound`. With `balanced=True` the bounds are left out.
        """
        phis = [as_positive(phi, "phi", 1) for phi in np.atleast_1d(phis)]
        mu = None if outcome is None else self._weighted(outcome)
        draws, generator = as_draws(draws), np.random.default_rng(rng)
        return pd.DataFrame([self._tradeoff(phi, mu, draws, generator) for phi in phis])

    def _tradeoff(
        self, phi: float, mu: Floats | None, draws: int, rng: np.random.Generator
    ) -> dict[str, float]:
        walk = copy.copy(self)
        walk.phi = phi
        vars(walk).pop("_course", None)
        errors = 2 * (walk.sample(draws, rng=rng) - self.p)
        X, variances = self.features, 4 * self.p * (1 - self.p)
        independent = variances @ np.sum(X**2, axis=1) or 1
        row = {
            "phi": phi,
            "imbalance": np.sum((errors @ X) ** 2) / draws / independent,
            "imbalance_bound": self._bound_on(X, phi) / independent,
            "worst_case_bound": self._spectrum(phi)[1] / variances.max(),
        }
        if mu is not None:
            row["mse"] = np.mean((errors @ mu) ** 2) / self.n**2
            row["mse_bound"] = self._ridge_loss(mu, phi)
        return {key: x for key, x in row.items() if not (self.balanced and key.endswith("bound"))}

    def require_guarantees(self) -> None:
        if self.balanced:
            raise InputError(
                "The walk's covariance and tail bounds do not hold with "
                f"{option('balanced', True)}. Use {in_python('optvb.analyze')}, which applies to "
                f"any design, or balance the sizes softly with {option('rho')}."
            )

    def _weighted(self, treated: Any, control: Any = None) -> Floats:
        """μ of the module's docstring."""
        y1 = as_outcome(treated, self.n, self.labels)
        y0 = y1 if control is None else as_outcome(control, self.n, self.labels)
        return y1 / (2 * self.p) + y0 / (2 * (1 - self.p))

    def _ridge_loss(self, mu: Floats, phi: float) -> float:
        return float(self._bound_on(mu, phi)) / self.n**2

    def _bound_on(self, columns: Floats, phi: float) -> float:
        """The sum of vᵀΣv over the columns v, as a sum of squares, so that nothing cancels."""
        axes, (inside, outside) = self.singular_axes[0], self._spectrum(phi)
        along = columns.T @ axes
        return np.sum(along**2 * inside) + outside * np.sum((columns - axes @ along.T) ** 2)

    def _spectrum(self, phi: float) -> tuple[Floats, float]:
        """The eigenvalues of Σ along the axes of X, and outside them."""
        phi = max(phi, SMALLEST_PHI)
        inside = 1 / (phi + (1 - phi) * self.singular_axes[1] ** 2)
        return inside, 1 / phi if len(inside) < self.n else inside.max()

    @cached_property
    def singular_axes(self) -> tuple[Floats, Floats]:
        """The singular vectors and values of X, with the column that balances the group sizes."""
        X = np.c_[math.sqrt(1 - self.rho) * self.features, np.full(self.n, math.sqrt(self.rho))]
        return principal_axes(centred(X) if self.balanced else X)

    @cached_property
    def _course(self) -> "Course":
        from designs.balancing.stepping import Course

        phi, (axes, lengths) = max(self.phi, SMALLEST_PHI), self.singular_axes
        pull = (1 - phi) * lengths**2
        Y = (axes * np.sqrt(pull / (phi + pull)))[:, pull > 0]
        if self.balanced:  # a constant feature of infinite weight
            Y = np.c_[Y, np.full(self.n, self.n**-0.5)]
        dense = _UNITS_PER_THIN_FEATURE * Y.shape[1] > self.n
        with one_thread():
            matrix = np.eye(self.n) - Y @ Y.T if dense else np.ascontiguousarray(Y)
        treated = self._treated if self.balanced else -1.0
        return Course(matrix, dense, 2 * self.p - 1, phi / 4, treated)

    @property
    def _treated(self) -> float:
        """The sum of p, made whole if only rounding keeps it from being so."""
        total = math.fsum(self.p)
        return float(round(total)) if abs(total - round(total)) < 1e-9 * self.n else total

    def known_covariates(self) -> known.Known:
        return [known.balanced(self.features, "the walk"), *super().known_covariates()]

    def without_balancing(self) -> Design:
        few = self.features.shape[1] * known.UNITS_PER_COVARIATE <= self.n
        return Bernoulli(self.n, self.p) if few else self

    @property
    def is_symmetric(self) -> bool:
        return bool((self.p == 0.5).all())

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        from designs.balancing.stepping import draw

        return draw(self._course, size, rng)

    def why_impossible(self, assignment: Ints, noun: str, labels: pd.Index | None) -> str | None:
        if not self.balanced or abs(assignment.sum() - self._treated) < 1:
            return None
        found = counted(assignment.sum(), f"treated {noun}")
        return f"it has {found}, where the design has {self._sizes_in_words()}"

    def _sizes_in_words(self) -> str:
        sizes = sorted({math.floor(self._treated), math.ceil(self._treated)})
        return " or ".join(f"{size:,}" for size in sizes)

    def _describe(self, noun: str) -> str:
        low, high = self.p.min(), self.p.max()
        return (
            f"a Gram–Schmidt Walk over {counted(self.n, noun)} and "
            f"{counted(self.features.shape[1], 'feature')}, phi = {self.phi:g}, p = {low:g}"
            + ("" if low == high else f" to {high:g}")
            + (f", rho = {self.rho:g}" if self.rho else "")
            + (f", {self._sizes_in_words()} treated" if self.balanced else "")
        )


def _as_chances(p: Any, n: int, labels: pd.Index | None) -> Floats:
    one = labels_of(p) is None and np.ndim(p) == 0
    chances = as_floats([p] * n if one else as_column(as_column(p, "p", n, labels), "p", n), "p")
    if (bad := np.flatnonzero(~((chances > 0) & (chances < 1)))).size:
        whose = "" if one else f" for unit {listing(unit_names(labels, bad[:1]))}"
        raise InputError(f"p is {chances[bad[0]]:g}{whose}. It must be above 0 and below 1.")
    return chances
