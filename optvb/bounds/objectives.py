"""What `optimize` minimizes: norms of the bound, and how objectives combine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from designs.errors import InputError, show
from designs.inputs import as_positive
from optvb.bounds.bound import Bound
from optvb.bounds.classical import aronow_samii
from optvb.bounds.constraints import as_constraints, least_value
from optvb.problem.problem import Problem
from optvb.solvers.linalg import unit_for
from optvb.solvers.program import Norm

T = TypeVar("T")


class Objective(ABC):
    """A convex measure of a bound's size, for `optimize` to minimize.

    Objectives combine with `+`, with `*` by a nonnegative number, and with `** 2`. Calling one on a
    bound gives its value there.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an objective comes to __rmul__

    def __call__(self, bound: Bound) -> float:
        """The objective's value at a bound."""
        if not isinstance(bound, Bound):
            raise TypeError("An objective takes a Bound. Wrap a matrix in Bound(problem, matrix).")
        return float(self.fold(lambda atom: atom.value_at(bound), lambda value: value**2))

    def normalized(self, problem: Problem) -> "Objective":
        """Rescale this objective so that it can be added to others.

        Objectives differ in scale by powers of n. In a sum of normalized ones with equal weights,
        lowering one term by 1% of its Aronow–Samii value is worth raising another by 1% of its own.

        Parameters
        ----------
        problem : Problem
            The problem that will be optimized.

        Returns
        -------
        Objective
            This objective, divided by its value at the problem's Aronow–Samii bound.
        """
        value = self(aronow_samii(problem))
        if not value > 0:
            raise InputError(f"{self} is {value:g} at the Aronow–Samii bound. Weight it by hand.")
        return self / value

    @property
    def monotone(self) -> bool:
        """Whether removing slack is known never to raise the objective."""
        return all(atom.monotone for atom in self.atoms)

    @property
    def strictly_monotone(self) -> bool:
        """Whether it is known always to lower it, which makes the optimum admissible."""
        return self.monotone and any(atom.strictly_monotone for atom in self.atoms)

    def __add__(self, other: "Objective") -> "Objective":
        if not isinstance(other, Objective):
            return NotImplemented
        return _Sum(self.summands + other.summands)

    def __radd__(self, other: Any) -> "Objective":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, weight: float) -> "Objective":
        if not isinstance(weight, Real):
            return NotImplemented
        if not 0 <= weight < math.inf:
            raise InputError(
                f"An objective's weight must be finite and not negative, but is {show(weight)}. A "
                "negative one would reward a larger bound."
            )
        return _Sum(tuple((float(weight) * c, term) for c, term in self.summands if weight))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Objective":
        return self * (1 / as_positive(divisor, "An objective's divisor"))

    def __neg__(self) -> "Objective":
        return self * -1

    def __sub__(self, other: "Objective") -> "Objective":
        return self + -other

    def __pow__(self, exponent: int) -> "Objective":
        if exponent not in (1, 2):
            raise InputError(f"An objective can be squared, but not raised to {show(exponent)}.")
        return self if exponent == 1 else _Square(self)

    @abstractmethod
    def fold(self, leaf: Callable[["Atom"], T], square: Callable[[T], T]) -> T:
        """Evaluate in any kind of value that can be added and scaled."""

    @property
    @abstractmethod
    def atoms(self) -> list["Atom"]: ...

    @property
    def summands(self) -> tuple[tuple[float, "Objective"], ...]:
        return ((1.0, self),)

    @property
    def polynomial_degree(self) -> int:
        """As a polynomial in the atoms."""
        return 1


class Atom(Objective):
    """An objective that is not made of others."""

    @abstractmethod
    def value_at(self, bound: Bound) -> float: ...

    def fold(self, leaf: Callable[["Atom"], T], square: Callable[[T], T]) -> T:
        return leaf(self)

    @property
    def atoms(self) -> list["Atom"]:
        return [self]

    @property
    def monotone(self) -> bool:
        return False

    @property
    def strictly_monotone(self) -> bool:
        return False


@dataclass(frozen=True, repr=False)
class _Sum(Objective):
    terms: tuple[tuple[float, Objective], ...]

    def fold(self, leaf: Callable[[Atom], Any], square: Callable[[Any], Any]) -> Any:
        return sum(weight * term.fold(leaf, square) for weight, term in self.terms)

    @property
    def atoms(self) -> list[Atom]:
        return [atom for _, term in self.terms for atom in term.atoms]

    @property
    def summands(self) -> tuple[tuple[float, Objective], ...]:
        return self.terms

    @property
    def polynomial_degree(self) -> int:
        return max((term.polynomial_degree for _, term in self.terms), default=1)

    def __repr__(self) -> str:
        return " + ".join(f"{term}" if c == 1 else f"{c:.4g} * {term}" for c, term in self.terms)


@dataclass(frozen=True, repr=False)
class _Square(Objective):
    base: Objective

    def fold(self, leaf: Callable[[Atom], T], square: Callable[[T], T]) -> T:
        return square(self.base.fold(leaf, square))

    @property
    def atoms(self) -> list[Atom]:
        return self.base.atoms

    @property
    def polynomial_degree(self) -> int:
        return 2 * self.base.polynomial_degree

    def __repr__(self) -> str:
        return f"{self.base} ** 2" if isinstance(self.base, Atom) else f"({self.base}) ** 2"


class NormAtom(Atom):
    """A norm of B with an exponent p."""

    p: float
    norm: Norm
    _entrywise = False
    _least_p = 1

    def __init__(self, p: float) -> None:
        if not isinstance(p, Real) or not float(p) >= self._least_p:
            raise InputError(f"p must be a number of at least {self._least_p}, not {show(p)}.")
        self.p = float(p)
        self.norm = Norm(self.p, self._entrywise and p != 2)

    def value_at(self, bound: Bound) -> float:
        return bound.matrix.norm(self.norm)

    @property
    def monotone(self) -> bool:
        return not self.norm.entrywise

    @property
    def strictly_monotone(self) -> bool:
        return self.monotone and math.isfinite(self.p)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NormAtom) and self.norm == other.norm

    def __hash__(self) -> int:
        return hash(self.norm)

    def __repr__(self) -> str:
        name = type(self).__name__
        return f"{name}({self.p:g})" if type(self) in (Schatten, Entrywise) else f"{name}()"


class Schatten(NormAtom):
    """The p-norm of the bound's eigenvalues, as an objective.

    Parameters
    ----------
    p : float
        At least 1. A larger p guards more against the worst outcomes. The values 1, 2 and infinity
        give `Trace`, `Frobenius` and `Operator`.
    """


class Trace(Schatten):
    """The bound's trace, which is its mean over outcomes in random directions, as an objective.

    On a network its optimum is often hard to estimate.
    """

    def __init__(self) -> None:
        super().__init__(1)


class Frobenius(Schatten):
    """The root sum of squares of the bound's entries, as an objective.

    It also limits the error of the bound's estimate, and the default bound rests on it.
    """

    def __init__(self) -> None:
        super().__init__(2)


class Operator(Schatten):
    """The bound's largest eigenvalue, which is its worst case over outcomes, as an objective.

    Many bounds can share the optimum. `optimize` chooses an admissible one among them.
    """

    def __init__(self) -> None:
        super().__init__(math.inf)


class Entrywise(NormAtom):
    """The 2-norm of the p-norms of the bound's rows (Harshaw 2021, appendix B.2.3).

    This objective limits the error of the bound's estimate by moments of the outcomes, not by their
    maximum. It is not monotone, so its optimum need not be admissible.

    Parameters
    ----------
    p : float
        At least 2. The value 2 gives `Frobenius`.
    """

    _entrywise = True
    _least_p = 2


class Convex(Atom):
    """Any convex function of the bound. It is solved through cvxpy, so it suits small problems.

    Parameters
    ----------
    function : callable
        `function(B, S)` takes cvxpy expressions for the bound and its slack, at the true scale and
        in the order of `problem.index`, and returns a scalar expression. That may have variables
        of its own, over which it is minimized. For an epigraph form, return the expression and a
        list of the constraints on those variables.

    Examples
    --------
    >>> import cvxpy as cp, designs, optvb
    >>> def largest_variance(B, S):
    ...     t = cp.Variable()
    ...     return t, [cp.diag(B) <= t]
    >>> objective = optvb.Convex(largest_variance)
    >>> bound = optvb.optimize(optvb.Problem(designs.Complete(4, 2)), objective)
    """

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        if not callable(function):
            raise TypeError("function must take the bound and its slack, as in lambda B, S: ...")
        self.user_function = function

    def cvxpy_expression(self, B: Any, S: Any) -> tuple[Any, list[Any]]:
        """The expression, and the constraints that come with it."""
        import cvxpy as cp

        value = self.user_function(B, S)
        value, own = value if isinstance(value, tuple) and len(value) == 2 else (value, [])
        if not isinstance(value, cp.Expression) or value.size != 1:
            raise InputError("The function of Convex must return a scalar cvxpy expression.")
        return value, as_constraints(own, "After its expression, the function of Convex")

    def value_at(self, bound: Bound) -> float:
        import cvxpy as cp

        matrices = (cp.Constant(np.asarray(M)) for M in (bound.matrix, bound.slack))
        return least_value(*self.cvxpy_expression(*matrices), unit_for(bound.matrix.diagonal()))

    def __repr__(self) -> str:
        return f"Convex({getattr(self.user_function, '__name__', 'function')})"
