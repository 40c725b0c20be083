"""Every objective on every solver, against programs written here from the definitions."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import designs
import optvb
from optvb import Convex, Entrywise, Frobenius, Operator, Schatten, Targeted, Trace
from optvb.bounds import plan
from optvb.solvers import methods
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore:This bound is valid, but cannot be estimated well")

PROBLEMS = {
    "network": oracle.network_problem(6, oracle.network(6), p=0.3),
    "blocks": optvb.Problem(designs.Blocked(list("aabbbb"), 1)),
    "clusters": optvb.Problem(designs.Clustered([0, 0, 1, 2, 2, 3], designs.Complete(4, 1))),
}
RNG = np.random.default_rng(0)
X, GUESSES = RNG.normal(size=(6, 2)), RNG.normal(size=(7, 12))
W, SINGULAR = np.kron(np.eye(2), X @ X.T + 0.5 * np.eye(6)), GUESSES.T @ GUESSES


def schatten(B, p):
    """Through majorization of the eigenvalues, unlike the library's geometric means."""
    x, order = cp.Variable(B.shape[0]), B.shape[0]
    sums = [cp.lambda_sum_largest(B, k) <= cp.sum(x[:k]) for k in range(1, order)]
    return cp.pnorm(x, p), [*sums, cp.trace(B) <= cp.sum(x), x[1:] <= x[:-1]]


def plain(function):
    return lambda B, S: (function(B, S), [])


def rows(B, p):
    return cp.norm(cp.hstack([cp.norm(B[k], p) for k in range(B.shape[0])]))


T, F, OP = Targeted.from_covariates(X, noise=0.5), Frobenius(), Operator()
OBJECTIVES = {
    "trace": (Trace(), 1e-6, plain(lambda B, S: cp.trace(B))),
    "frobenius": (3 * F**2, 1e-6, plain(lambda B, S: 3 * cp.sum_squares(B))),
    "operator": (OP, 1e-4, plain(lambda B, S: cp.lambda_max(B))),
    "schatten 1.5": (Schatten(1.5), 1e-4, lambda B, S: schatten(B, 1.5)),
    "schatten 4": (Schatten(4), 1e-4, lambda B, S: schatten(B, 4)),
    "entrywise 4": (Entrywise(4), 1e-4, plain(lambda B, S: rows(B, 4))),
    "entrywise max": (Entrywise(np.inf), 1e-4, plain(lambda B, S: rows(B, "inf"))),
    "target": (T, 1e-6, plain(lambda B, S: cp.trace(W @ S))),
    "singular target": (Targeted(SINGULAR), 1e-6, plain(lambda B, S: cp.trace(SINGULAR @ S))),
    "target + trace": (T + 2 * Trace(), 1e-6, plain(lambda B, S: cp.trace(W @ S + 2 * B))),
    "target + operator": (
        T + 5 * OP,
        1e-4,
        plain(lambda B, S: cp.trace(W @ S) + 5 * cp.lambda_max(B)),
    ),
    "operator + frobenius": (
        OP + 0.1 * F**2,
        1e-4,
        plain(lambda B, S: cp.lambda_max(B) + 0.1 * cp.sum_squares(B)),
    ),
    "bias and variance": (
        T**2 + 4 * F**2,
        1e-4,
        plain(lambda B, S: cp.square(cp.trace(W @ S)) + 4 * cp.sum_squares(B)),
    ),
    "nested": (
        (0.3 * T + F) ** 2 + OP,
        1e-4,
        plain(
            lambda B, S: (
                cp.square(cp.pos(0.3 * cp.trace(W @ S) + cp.norm(B, "fro"))) + cp.lambda_max(B)
            )
        ),
    ),
}


def minimum(goal, constraints):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(cp.Minimize(goal), constraints).solve(cp.CLARABEL)


def feasible(problem):
    A = np.asarray(problem.covariance)
    S = cp.Variable(A.shape, PSD=True)
    return A + S, S, [(A + S)[np.nonzero(np.triu(problem.unobservable))] == 0]


@cache
def optimum(problem, name):
    B, S, constraints = feasible(PROBLEMS[problem])
    goal, more = OBJECTIVES[name][2](B, S)
    return minimum(goal, constraints + more)


def removable(bound):
    """α of TEST-ADMISSIBILITY as a share of tr S, from the program on the range of S."""
    values, vectors = np.linalg.eigh(bound.slack)
    kept = values > 1e-6 * values[-1]
    V = vectors[:, kept] * np.sqrt(values[kept] / values.sum())
    M = cp.Variable((kept.sum(),) * 2, PSD=True)
    hidden = np.nonzero(np.triu(bound.problem.unobservable))
    constraints = [np.eye(kept.sum()) - M >> 0, (V @ M @ V.T)[hidden] == 0]
    return -minimum(-cp.trace(V.T @ V @ M), constraints)


@pytest.mark.parametrize("solver", ["auto", "scs", "clarabel"])
@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_every_solver_on_every_objective(problem, name, solver):
    objective, tolerance, _ = OBJECTIVES[name]
    bound = optvb.optimize(PROBLEMS[problem], objective, solver=solver)
    oracle.assert_valid(bound)
    assert 0 <= bound.certificate.gap <= tolerance
    assert bound.certificate.admissible is (True if objective.monotone else None)
    young = objective(optvb.aronow_samii(bound.problem))
    assert objective(bound) == pytest.approx(optimum(problem, name), abs=tolerance * young)


@pytest.mark.parametrize("seed", range(4))
def test_the_solvers_agree_on_a_slack_far_larger_than_the_covariance(seed):
    guesses = np.random.default_rng(seed).normal(size=(7, 12))
    problem, target = PROBLEMS["network"], Targeted(guesses.T @ guesses)
    bounds = [optvb.optimize(problem, target, solver=name) for name in ("auto", "scs", "clarabel")]
    for bound in bounds:
        oracle.assert_valid(bound)
        assert bound.certificate.gap <= 1e-6
    assert np.ptp(list(map(target, bounds))) <= 1e-6 * target(optvb.aronow_samii(problem))


@pytest.mark.parametrize(
    "name", ["trace", "schatten 4", "target + operator", "operator + frobenius", "nested"]
)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_loose_gap_still_limits_the_error(problem, name):
    objective, best = OBJECTIVES[name][0], optimum(problem, name)
    bound = optvb.optimize(PROBLEMS[problem], objective, tolerance=0.3)
    base = objective(optvb.Bound(bound.problem, bound.problem.covariance))
    floor = 0.05 * (objective(optvb.aronow_samii(bound.problem)) - base)
    error = (objective(bound) - best) / max(objective(bound) - base, floor * (name != "trace"))
    assert error - 1e-6 <= bound.certificate.gap <= 0.3


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from(list(OBJECTIVES)))
def test_any_problem_gets_a_valid_bound_below_aronow_samii(seed, name):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(12, rng.integers(1, 14))) * (rng.random((12, 1)) > 0.1)
    hidden = np.triu(rng.random((12, 12)) < rng.random(), 1)
    problem = optvb.Problem.from_matrices(factor @ factor.T, hidden | hidden.T)
    objective = OBJECTIVES[name][0]
    bound = optvb.optimize(problem, objective)
    oracle.assert_valid(bound)
    assert objective(bound) <= objective(optvb.aronow_samii(problem)) * (1 + 1e-4) + 1e-9


@pytest.mark.parametrize("name", ["operator", "singular target", "schatten 4", "target"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_monotone_objectives_leave_no_removable_slack(problem, name):
    assert removable(optvb.optimize(PROBLEMS[problem], OBJECTIVES[name][0])) < 1e-3
    assert removable(optvb.aronow_samii(PROBLEMS[problem])) > 0.1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    "name", ["target", "schatten 4", "operator", "target + operator", "nested"]
)
def test_scale_does_not_matter(name, scale):
    problem, objective = PROBLEMS["network"], OBJECTIVES[name][0]
    expected = np.asarray(optvb.optimize(problem, objective).matrix)
    close = {"atol": 2e-3 * expected.max()}
    np.testing.assert_allclose(optvb.optimize(problem, scale * objective).matrix, expected, **close)
    if name != "nested":
        scaled = optvb.Problem.from_matrices(scale * problem.covariance, problem.unobservable)
        np.testing.assert_allclose(
            optvb.optimize(scaled, objective).matrix / scale, expected, **close
        )


@pytest.mark.parametrize(
    "name", ["trace", "operator + frobenius", "schatten 4", "target + operator"]
)
def test_larger_problems_in_several_blocks(name):
    sizes = [56, 30, 9, 9, 9, 2, 2]
    problem = optvb.Problem(
        designs.Blocked(np.repeat(range(7), sizes), dict(enumerate([20, 9, 3, 3, 3, 1, 1])))
    )
    diagonal = Targeted(sparse.diags_array(np.linspace(1, 3, 234)))
    objective = diagonal + 20 * OP if name == "target + operator" else OBJECTIVES[name][0]
    bound = optvb.optimize(problem, objective)
    oracle.assert_valid(bound)
    assert objective(bound) <= objective(optvb.optimize(problem)) * (1 + 1e-4)


def test_an_irrational_exponent():
    problem, objective = optvb.Problem(designs.Complete(4, 1)), Schatten(np.pi)
    native, reference = (optvb.optimize(problem, objective, solver=s) for s in ("auto", "clarabel"))
    assert objective(native) == pytest.approx(objective(reference), rel=1e-5)


def test_too_many_pairs_for_an_interior_point_method(monkeypatch):
    monkeypatch.setattr(methods, "MOST_PAIRS", 0)
    assert T(optvb.optimize(PROBLEMS["clusters"], T)) == pytest.approx(
        optimum("clusters", "target")
    )


def test_values_follow_their_definitions():
    bound = optvb.aronow_samii(PROBLEMS["blocks"])
    B, S, weights = np.asarray(bound.matrix), np.asarray(bound.slack), np.arange(7.0)
    each = np.vecdot(GUESSES @ S, GUESSES)
    draws = iter(GUESSES)
    for objective, expected in [
        (Schatten(3), np.trace(B @ B @ B) ** (1 / 3)),
        (OP, np.linalg.norm(B, 2)),
        (Entrywise(4), np.linalg.norm(np.linalg.norm(B, 4, axis=1))),
        (T, np.vdot(W, S)),
        (Targeted(sparse.csr_array(W)), np.vdot(W, S)),
        (Targeted.from_outcomes(GUESSES, weights=weights, ridge=2), weights @ each + 2 * S.trace()),
        (Targeted.from_model(np.tile(GUESSES, (3, 1)), ridge=0), each.mean()),
        (Targeted.from_model(lambda rng: next(draws), draws=7, ridge=0), each.mean()),
        (
            sum([np.float64(2) * Trace() ** 2, F / 4, 0 * OP]),
            2 * B.trace() ** 2 + np.linalg.norm(B) / 4,
        ),
        (T.normalized(bound.problem), 1),
    ]:
        assert objective(bound) == pytest.approx(expected)


def test_objectives_know_whether_they_are_monotone():
    singular = Targeted.from_outcomes(GUESSES, ridge=0)
    for objective in (
        Trace(),
        F,
        Schatten(7),
        T,
        Targeted(W),
        Targeted.from_outcomes(GUESSES),
        OP + F**2,
    ):
        assert objective.strictly_monotone
    for objective in (OP, singular, Targeted(SINGULAR), singular + OP, OP + 0 * F):
        assert (objective.monotone, objective.strictly_monotone) == (True, False)
    for objective in (Entrywise(4), Entrywise(4) + F, Convex(lambda B, S: cp.trace(B))):
        assert not objective.monotone


def test_covariates_follow_the_labels_and_the_mask():
    names, mask = list("fedcba"), np.arange(6) != 2
    problem = optvb.Problem(designs.Bernoulli(6, pd.Series(oracle.P[:6], names)), units=mask)
    bound, target = optvb.optimize(problem), np.kron(np.eye(2), X[mask] @ X[mask].T + np.eye(5))
    objective = Targeted.from_covariates(pd.DataFrame(X, names).sort_index())
    assert objective(bound) == pytest.approx(np.vdot(target, bound.slack))


def test_a_target_that_ties_too_much_together_is_solved_by_parts(monkeypatch):
    monkeypatch.setattr(plan, "_LARGEST_JOINT", 10)
    bound = optvb.optimize(PROBLEMS["blocks"], T)
    oracle.assert_valid(bound)
    assert (bound.certificate.gap, bound.certificate.admissible) == (None, True)
    assert "keep independent parts apart" in str(bound.certificate)
    assert T(bound) > 1.001 * optimum("blocks", "target")


def test_a_low_rank_target_needs_no_dense_matrix():
    n = 100_000
    bound = optvb.aronow_samii(optvb.Problem(designs.Bernoulli(n, 0.3)))
    assert Targeted.from_outcomes(np.ones(2 * n), ridge=1)(bound) == pytest.approx(2 / n)


def test_weighted_aronow_samii_minimizes_a_diagonal_target():
    problem, weights = optvb.Problem(designs.Bernoulli(7, oracle.P)), np.arange(1.0, 15)
    closed = optvb.aronow_samii(problem, weights=weights)
    solved = optvb.optimize(problem, Targeted(np.diag(weights)))
    np.testing.assert_allclose(closed.matrix, solved.matrix, atol=1e-5)
    np.testing.assert_array_equal(
        optvb.aronow_samii(problem, weights=np.diag(weights)).matrix, closed.matrix
    )


@pytest.mark.parametrize("solver", ["auto", "scs"])
def test_a_users_objective_claims_only_validity(solver):
    own = Convex(lambda B, S: cp.trace(W @ S))
    bound = optvb.optimize(PROBLEMS["network"], own**2 + 4 * F**2, solver=solver)
    oracle.assert_valid(bound)
    assert (own**2 + 4 * F**2)(bound) == pytest.approx(
        optimum("network", "bias and variance"), rel=1e-5
    )
    assert (bound.certificate.gap, bound.certificate.admissible) == (None, None)


def test_a_users_constraint_holds():
    problem = PROBLEMS["network"]
    cap = 0.8 * OP(optvb.optimize(problem, T))
    bound = optvb.optimize(problem, T, constraints=lambda B, S: [cp.lambda_max(B) <= cap])
    oracle.assert_valid(bound)
    assert OP(bound) == pytest.approx(cap, rel=1e-5)
    assert (bound.certificate.gap, bound.certificate.admissible) == (None, None)


@pytest.mark.parametrize("objective", [F, Trace(), Schatten(4), Trace() + OP])
@pytest.mark.parametrize("limit", [1e-9, 0.05])
def test_a_time_limit_returns_the_best_valid_bound_so_far(objective, limit):
    problem = oracle.network_problem(150)
    with pytest.warns(optvb.OptvbWarning, match="time limit.*gap"):
        bound = optvb.optimize(problem, objective, time_limit=limit, tolerance=1e-15)
    oracle.assert_valid(bound)
    assert objective(bound) <= objective(optvb.aronow_samii(problem)) * (1 + 1e-12)
    if bound.certificate.admissible:  # a quick machine can get that far
        assert limit > 1e-9
        assert optvb.check_admissibility(bound).verdict == "admissible"


P = PROBLEMS["network"]
BAD = [
    (lambda: Schatten(0.5), "at least 1"),
    (lambda: Schatten(np.nan), "at least 1"),
    (lambda: Entrywise(1), "at least 2"),
    (lambda: -2 * F, "not negative"),
    (lambda: F - OP, "not negative"),
    (lambda: F**3, "squared"),
    (lambda: optvb.optimize(P, 0 * F), "weight 0"),
    (lambda: Targeted([[1, 2], [2, 1]]), "eigenvalue -1"),
    (lambda: Targeted(np.ones((2, 3))), "square"),
    (lambda: Targeted(np.zeros((2, 2))), "W is zero"),
    (lambda: optvb.optimize(P, Targeted(np.eye(6))), "wrong shape.*6.*12"),
    (lambda: Targeted.from_outcomes(GUESSES, weights=[-1] * 7), "none negative"),
    (lambda: Targeted.from_outcomes(GUESSES, ridge=-1), "ridge"),
    (lambda: Targeted.from_outcomes([1, np.nan]), "missing"),
    (lambda: Targeted.from_covariates(pd.DataFrame({"age": [1, None]})), "'age'.*unit 1"),
    (lambda: optvb.optimize(P, Targeted.from_covariates(X[1:])), "5 rows"),
    (lambda: optvb.aronow_samii(P, weights=W), "diagonal"),
    (lambda: optvb.aronow_samii(P, weights=np.zeros(12)), "positive"),
    (lambda: optvb.optimize(P, Convex(lambda B, S: -cp.sum_squares(B))), "convex"),
    (lambda: optvb.optimize(P, Convex(lambda B, S: B)), "scalar"),
    (lambda: optvb.optimize(P, Convex(lambda B, S: -cp.trace(B))), "unbounded"),
    (lambda: optvb.optimize(P, constraints=lambda B, S: [cp.trace(S) <= 0]), "infeasible"),
    (lambda: optvb.optimize(P, constraints=lambda B, S: [True]), "cvxpy constraints"),
    (lambda: optvb.optimize(P, constraints=lambda B, S: [], solver="native"), "need cvxpy"),
    (lambda: optvb.optimize(P, time_limit=-1), "time_limit"),
    (lambda: optvb.optimize(oracle.network_problem(200), Trace(), solver="clarabel"), "GB"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(call, message):
    with pytest.raises(optvb.InputError, match=message):
        call()
