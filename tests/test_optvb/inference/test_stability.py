import numpy as np
import pytest

import designs
import optvb
from tests import oracle


def test_the_trace_trap_is_flagged_and_its_remedy_works():
    problem = oracle.network_problem(60)
    with pytest.warns(optvb.OptvbWarning, match="cannot be estimated well.*Frobenius"):
        trapped = optvb.optimize(problem, optvb.Trace())
    mean = np.repeat([1, -1], 60) / 60
    with pytest.warns(optvb.OptvbWarning, match="cannot be estimated well"):
        second_moment = optvb.Bound(problem, problem.covariance + np.outer(mean, mean))
    assert optvb.Trace()(trapped) == pytest.approx(optvb.Trace()(second_moment))
    remedy = optvb.Trace().normalized(problem) + optvb.Frobenius().normalized(problem)
    steady = optvb.optimize(problem, remedy)
    assert trapped.stability(rng=0).df < 2 < 10 < steady.stability(rng=0).df


def test_residuals_cannot_estimate_a_trapped_bound():
    problem = oracle.network_problem(60, estimator="hajek")
    with pytest.warns(optvb.OptvbWarning, match="cannot be estimated well"):
        trapped = optvb.optimize(problem, optvb.Trace())
    with pytest.raises(optvb.InputError, match="Frobenius"):
        trapped.estimate(np.arange(60.0), problem.design.sample(rng=1))


def test_the_trace_sees_through_the_levels_of_matched_triples():
    blocks = np.repeat(range(10), 3)
    problem, levels = optvb.Problem(designs.Blocked(blocks, 1)), np.tile(blocks, 2)
    assert levels @ optvb.optimize(problem, optvb.Frobenius()).matrix @ levels > 0.1
    assert levels @ optvb.optimize(problem, optvb.Trace()).matrix @ levels < 1e-5


@pytest.mark.parametrize("name", ["bernoulli", "blocked", "clustered complete", "enumerated"])
def test_the_limit_on_the_mean_squared_error_is_its_definition(name):
    case = oracle.CASES[name]
    bound = optvb.optimize(optvb.Problem(case.design, estimator="horvitz_thompson"))
    B, seen = np.asarray(bound.matrix), oracle.indicators(case, bound.problem.index)
    k, j = np.nonzero(B)
    R = seen[:, k] * seen[:, j]
    R /= case.probabilities @ R
    factor = np.linalg.eigvalsh(oracle.covariance(R, case.probabilities))[-1]

    found = bound.stability(max_outcome=3)
    assert (found.design_factor, found.draws) == (pytest.approx(factor), None)
    assert found.mse_limit == pytest.approx(factor * np.sum(B**2) * 81)
    theta = np.random.default_rng(0).choice([-3, 3], len(B))
    errors = (R - 1) @ (B[k, j] * theta[k] * theta[j])
    assert case.probabilities @ errors**2 <= found.mse_limit


def test_a_simulated_limit_is_near_the_exact_one():
    small, large = (
        optvb.optimize(optvb.Problem(designs.Bernoulli(n, 0.3))).stability(draws=8000, rng=0)
        for n in (4, 30)
    )
    assert large.draws == 8000
    assert small.design_factor < large.design_factor < 1.2 * small.design_factor
