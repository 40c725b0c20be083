"""A user's constraints, each entry of which is weighed and judged on its own scale.

An entry's scale is its limit, if that is a number other than zero. Otherwise it is how far the
entry moves when each B_kl moves by √(B_kk B_ll). A large limit elsewhere thus excuses nothing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from designs.arrays import Floats
from designs.errors import InputError
from optvb.solvers.conic import attempts
from optvb.solvers.monitor import Monitor

_STEP = 1e-6
_PROBES = 8
_LEAST_LIMIT = 1e-4
"""A limit below this share of the entry's range is as good as zero, as rounding leaves it."""


@dataclass(frozen=True)
class Miss:
    """The entry of a constraint that is furthest from holding."""

    relative: float = 0.0
    """The amount, over the entry's scale."""
    amount: float = 0.0
    where: str = ""

    def __str__(self) -> str:
        return f"{self.where} is missed by {self.amount:.3g}, or {self.relative:.2g} of its scale"


def as_constraints(given: Any, whose: str) -> list[Any]:
    """A list of cvxpy constraints, from one or several."""
    from cvxpy.constraints.constraint import Constraint

    listed = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(constraint, Constraint) for constraint in listed):
        raise InputError(f"{whose} must return cvxpy constraints, as in lambda B, S: [B >= 0].")
    return listed


class UserConstraint:
    """One cvxpy constraint on an expression of `B`, at the values that the variables hold.

    `unit` is the size assumed for a variable of the user's that is zero or has no value yet.
    """

    def __init__(self, constraint: Any, name: str, B: Any, unit: float) -> None:
        from cvxpy import constraints

        self._constraint = constraint
        self._name = name
        self._B = B
        self._unit = unit
        self._is_definite = isinstance(constraint, constraints.PSD)
        self._is_equality = isinstance(constraint, constraints.Equality | constraints.Zero)
        self._excess = None
        """For a constraint that holds entry by entry: what must be zero, or at most zero."""
        if self._is_equality or isinstance(constraint, constraints.Inequality):
            self._excess = constraint.expr
        elif isinstance(constraint, constraints.NonNeg):
            self._excess = -constraint.expr

    def for_solver(self) -> list[Any]:
        """The same constraint, without entries that ask nothing, and with the others of size 1."""
        import cvxpy as cp

        constraint = self._constraint
        if not all(side.size for side in constraint.args):  # an empty mask
            return []
        kept = self._limited_entries()
        if self._excess is None:
            if self._is_definite and constraint.expr.ndim == 2:
                weights = self._diagonal_scales() ** -0.5
                return [cp.multiply(np.outer(weights, weights), constraint.expr) >> 0]
            return [constraint]
        if not kept.size:
            return []
        weights = 1 / np.maximum(self._scales(), self._range(self._excess)).ravel()[kept]
        excess = cp.multiply(weights, cp.vec(self._excess, order="C")[kept])
        return [excess == 0 if self._is_equality else excess <= 0]

    def miss(self) -> Miss:
        """How the present values break the constraint."""
        constraint = self._constraint
        if not all(side.size for side in constraint.args):
            return Miss()
        if self._excess is not None:
            excess = _value(self._excess)
            amounts = np.abs(excess) if self._is_equality else np.maximum(excess, 0)
            amounts = np.nan_to_num(amounts, nan=np.inf, posinf=np.inf)
            scales = self._scales()
        elif self._is_definite and constraint.expr.ndim == 2:
            matrix = _value(constraint.expr)
            matrix = (matrix + matrix.T) / 2
            roots = np.sqrt(self._diagonal_scales())
            values, vectors = np.linalg.eigh(matrix / np.outer(roots, roots))
            relative = max(-values[0], 0.0)
            return Miss(relative, relative / np.sum((vectors[:, 0] / roots) ** 2), self._name)
        else:  # a second-order or other cone, of which cvxpy may hold several side by side
            amounts = np.asarray(constraint.violation(), float)
            sizes = [self._side_scales(side) for side in constraint.args]
            own = [size.reshape(amounts.shape) for size in sizes if size.size == amounts.size]
            scales = np.max(own, axis=0) if own else sizes[0].max()
        worst = np.unravel_index(np.argmax(amounts / scales), amounts.shape)
        entry = f"entry {list(map(int, worst))} of " * (amounts.size > 1)
        return Miss(float((amounts / scales)[worst]), float(amounts[worst]), entry + self._name)

    def _limited_entries(self) -> Any:
        """The flat positions of the entries whose limit is finite."""
        leaves = [*self._constraint.constants(), *self._constraint.parameters()]
        if any(leaf.value is None for leaf in leaves):
            raise InputError(f"A parameter of {self._name} has no value. Give it one.")
        if all(np.isfinite(_value(leaf)).all() for leaf in leaves):
            return np.arange(self._constraint.size)
        if self._excess is not None:
            excess = _value(self._excess).ravel()
            unlimited = np.isneginf(excess) & (not self._is_equality)
            if (unlimited | np.isfinite(excess)).all():
                return np.flatnonzero(~unlimited)
        raise InputError(
            f"There is a NaN in {self._name}, or an infinity that no bound can meet. Only a limit "
            "on entries may be infinite, as in B <= np.inf."
        )

    def _scales(self) -> Floats:
        reach = self._range(self._excess)
        sizes = limits = np.zeros(reach.shape)
        for side in self._constraint.args:
            size = _finite(abs(_value(side)))
            sizes = np.maximum(sizes, size)
            if side.is_constant():
                limits = np.maximum(limits, size)
        return np.where(
            limits > 0, np.maximum(limits, _LEAST_LIMIT * reach), np.maximum(sizes, reach)
        )

    def _diagonal_scales(self) -> Floats:
        return self._side_scales(self._constraint.expr).diagonal()

    def _side_scales(self, side: Any) -> Floats:
        size = abs(_value(side))
        if side.is_constant():
            return np.where(size > 0, size, self._unit)
        return np.maximum(size, self._range(side))

    def _range(self, expression: Any) -> Floats:
        """How far each entry moves if the variables move by their own size, in a few directions."""
        variables = expression.variables()
        start = [variable.value for variable in variables]
        base = _value(expression)
        reach = np.zeros(base.shape)
        rng = np.random.default_rng(0)
        for _ in range(_PROBES):
            for variable, value in zip(variables, start, strict=True):
                direction = rng.uniform(-1, 1, variable.shape)
                if variable.ndim == 2 and len(set(variable.shape)) == 1:
                    direction = np.triu(direction) + np.triu(direction, 1).T
                variable.save_value(value + _STEP * self._size(variable, value) * direction)
            with np.errstate(invalid="ignore"):  # an infinite limit
                reach = np.maximum(reach, _finite(abs(_value(expression) - base)) / _STEP)
        set_values(variables, start)
        return np.where(reach > 0, reach, self._unit)

    def _size(self, variable: Any, value: Any) -> Any:
        if variable is not self._B:
            return max(abs(value).max(), self._unit)
        roots = np.sqrt(np.maximum(value.diagonal(), 0))
        roots[roots == 0] = roots.max()
        return np.outer(roots, roots)


def prepared(
    constraints: Sequence[UserConstraint], variables: Sequence[Any], unit: float
) -> list[Any]:
    """The constraints for a solver. The user's `variables` count as `unit` in weighing them."""
    before = [variable.value for variable in variables]
    set_values(variables, (np.full(variable.shape, unit) for variable in variables))
    try:
        return [part for constraint in constraints for part in constraint.for_solver()]
    finally:
        set_values(variables, before)


def least_value(expression: Any, constraints: Sequence[Any], unit: float) -> float:
    """The minimum of a scalar expression over its variables, which keep the values they had."""
    import cvxpy as cp

    if not expression.variables():
        return _value(expression).item()
    variables = cp.Problem(cp.Minimize(expression), list(constraints)).variables()
    before = [variable.value for variable in variables]
    own = [UserConstraint(each, "a constraint of Convex", None, unit) for each in constraints]
    program = cp.Problem(cp.Minimize(expression), prepared(own, variables, unit))
    require_convex(program)
    try:
        return [program.value for _ in attempts("clarabel", program, Monitor(0.0))][-1]
    except InputError:
        raise InputError(
            "The function of Convex has no minimum over its own variables at this bound. Let it "
            "return their constraints too, as in: return t, [cp.diag(B) <= t]."
        ) from None
    finally:
        set_values(variables, before)


def require_convex(program: Any) -> None:
    """Refuse a program that the conic solvers cannot take. cvxpy's rules allow integers."""
    from cvxpy.constraints import FiniteSet

    if program.is_mixed_integer() or any(isinstance(c, FiniteSet) for c in program.constraints):
        raise InputError(
            "The objective or the constraints have a Boolean or integer variable, or a finite set, "
            "so they are not convex. Solve once for each of its values, or let it range over an "
            "interval."
        )
    if not program.is_dcp():
        raise InputError(
            "cvxpy cannot confirm that the objective and the constraints are convex. Write them by "
            "its rules of disciplined convex programming."
        )


def set_values(variables: Sequence[Any], values: Iterable[Any]) -> None:
    """Without cvxpy's check that each value has its variable's sign or structure."""
    for variable, value in zip(variables, values, strict=True):
        variable.save_value(value)


def _value(expression: Any) -> Floats:
    with np.errstate(all="ignore"):
        value = expression.value
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
