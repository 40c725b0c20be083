import cvxpy as cp
import numpy as np
import pytest

from optvb.solvers.prox import shrink


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("weight", [1e-3, 1, 50])
@pytest.mark.parametrize("p", [1.1, 1.5, 4, 64, np.inf])
def test_the_proximal_step_is_the_minimizer(p, weight):
    rows = np.random.default_rng(0).normal(size=(2, 9)) * (np.arange(9) > 0)
    for row, found in zip(rows, shrink(rows, p, weight), strict=True):
        x = cp.Variable(9)
        goal = cp.sum_squares(x - row) + weight * cp.square(cp.norm(x, p))
        cp.Problem(cp.Minimize(goal)).solve(cp.CLARABEL)
        np.testing.assert_allclose(found, x.value, atol=1e-3)
