"""The Frobenius bound through cvxpy: slow, but independent of the native solver."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

from designs.arrays import Floats
from optvb.errors import SolverError
from optvb.solvers.linalg import positive_factor
from optvb.solvers.pairs import Pairs

_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "scs": [{"eps_abs": eps, "eps_rel": eps, "max_iters": 20_000} for eps in (1e-7, 1e-9, 1e-11)],
    "clarabel": [
        {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol} for tol in (1e-9, 1e-12)
    ],
}


def conic(
    solver: str, A: Floats, pairs: Pairs, tolerance: float, report: Callable[[float], None]
) -> Iterator[tuple[Floats, Floats]]:
    """Factors (V, U) of S = VVᵀ and Z = UUᵀ, at ever tighter settings of the solver."""
    import cvxpy as cp

    B = cp.Variable(A.shape, symmetric=True)
    conservative = B >> A
    constraints = [conservative, B[pairs.rows, pairs.columns] == 0]
    program = cp.Problem(cp.Minimize(cp.sum_squares(B) / 2), constraints)
    answered, failure = False, None
    for settings in _SETTINGS[solver]:
        try:
            with warnings.catch_warnings():  # accuracy is judged by the proven gap instead
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                program.solve(solver=solver.upper(), warm_start=solver == "scs", **settings)
        except cp.SolverError as error:
            failure = error
            break
        if B.value is None or conservative.dual_value is None:
            break
        answered = True
        # Only Y = −Z on Ω is taken from the solver; (A − Y)₊ is the best Z that goes with it.
        shifted = A.copy()
        pairs.put(shifted, pairs.of(A) + pairs.of(conservative.dual_value))
        yield positive_factor(B.value - A), positive_factor(shifted)
    if not answered:
        raise SolverError(
            f'{solver} returned no solution ({failure or program.status}). Use solver="auto".'
        )
