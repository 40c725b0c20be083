import warnings

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import designs
import optvb
from optvb.solvers import methods
from optvb.solvers import newton as newton_module
from tests import oracle

PROBLEMS = {
    "network": lambda: oracle.network_problem(12),
    "spillover": lambda: oracle.network_problem(10, contrast=("indirect", "control")),
    "rare treatment": lambda: oracle.network_problem(8, p=0.02),
    "three arms": lambda: optvb.Problem(
        oracle.CASES["blocked, 3 arms"].design, contrast={2: 1, 1: -0.4, 0: -0.6}
    ),
} | {name: lambda case=case: optvb.Problem(case.design) for name, case in oracle.TWO_ARMS.items()}


def textbook(problem):
    """The program as printed, whole, with none of the library's reductions or repairs."""
    A = np.asarray(problem.covariance)
    scale = np.abs(A).max()
    S = cp.Variable(A.shape, PSD=True)
    B = A / scale + S
    hidden = np.nonzero(np.triu(problem.unobservable))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(cp.norm(B, "fro")), [B[hidden] == 0]).solve(cp.CLARABEL)
    return scale * B.value


@pytest.mark.parametrize("name", PROBLEMS)
def test_all_solvers_find_the_textbook_optimum(name):
    problem = PROBLEMS[name]()
    expected = textbook(problem)
    for solver in ("auto", "scs", "clarabel"):
        bound = optvb.optimize(problem, optvb.Frobenius(), solver=solver)
        oracle.assert_valid(bound)
        assert 0 <= bound.certificate.gap <= 1e-6
        assert optvb.Frobenius()(bound) == pytest.approx(np.linalg.norm(expected), rel=1e-6)
        np.testing.assert_allclose(bound.matrix, expected, atol=1e-3 * expected.max())
        np.testing.assert_allclose(bound.slack, bound.matrix - problem.covariance)


@given(st.integers(0, 2**32), st.integers(2, 14), st.sampled_from([0.1, 0.4, 0.9]), st.booleans())
def test_any_problem_gets_a_valid_bound_below_aronow_samii(seed, order, density, graded):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(order, rng.integers(1, order + 2)))
    factor *= np.exp(2 * graded * rng.normal(size=(order, 1))) * (rng.random((order, 1)) > 0.1)
    hidden = np.triu(rng.random((order, order)) < density, 1)
    problem = optvb.Problem.from_matrices(factor @ factor.T, hidden | hidden.T)
    bound, young = optvb.optimize(problem), optvb.aronow_samii(problem)
    oracle.assert_valid(bound)
    oracle.assert_valid(young)
    assert bound.certificate.gap <= 1e-6
    assert optvb.Frobenius()(bound) <= optvb.Frobenius()(young) * (1 + 1e-9)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_the_gap_limits_the_true_error_in_single_precision(tolerance):
    problem = oracle.network_problem(200)
    best = optvb.optimize(problem, tolerance=1e-12)
    bound = optvb.optimize(problem, tolerance=tolerance)
    oracle.assert_valid(bound)
    value, optimum = optvb.Frobenius()(bound), optvb.Frobenius()(best)
    error = (value - optimum) / (value - np.linalg.norm(problem.covariance))
    assert 0 < error <= bound.certificate.gap <= tolerance


@pytest.mark.parametrize("noise", [1e-3, 1.0])
def test_a_bad_solver_is_repaired_and_its_gap_exposed(monkeypatch, noise):
    problem = oracle.network_problem(12)
    optimum = np.linalg.norm(textbook(problem))
    newton, rng = methods.newton, np.random.default_rng(0)

    def spoiled(*arguments):
        factors = next(newton(*arguments))
        yield tuple(factor + noise * rng.normal(size=factor.shape) for factor in factors)

    monkeypatch.setattr(methods, "newton", spoiled)
    with pytest.warns(optvb.OptvbWarning, match="valid, but"):
        bound = optvb.optimize(problem)
    oracle.assert_valid(bound)
    value = optvb.Frobenius()(bound)
    assert (
        1e-6
        < (value - optimum) / (value - np.linalg.norm(problem.covariance))
        <= bound.certificate.gap
    )


@pytest.mark.parametrize("scale", [1e-150, 1e-6, 1e6, 1e150])
def test_the_scale_of_the_covariance_does_not_matter(scale):
    problem = oracle.network_problem(12)
    scaled = optvb.Problem.from_matrices(scale * problem.covariance, problem.unobservable)
    expected = optvb.optimize(problem).matrix
    np.testing.assert_allclose(optvb.optimize(scaled).matrix / scale, expected, atol=1e-10)


def test_ordinary_units_are_optimized_beside_hubs():
    with pytest.warns(optvb.OptvbWarning, match="outweigh"):
        problem = oracle.network_problem(1000, nx.barabasi_albert_graph(1000, 2, seed=1))
    bound = optvb.optimize(problem)
    oracle.assert_valid(bound)
    A, B = np.asarray(problem.covariance), np.asarray(bound.matrix)
    assert A.max() > 1e7 * np.median(A.diagonal())
    assert max(bound.certificate.gap, bound.certificate.residual) <= 1e-6

    # At the optimum no slack can be spared: S is singular in many directions, on every scale.
    scale = B.diagonal() ** -0.5
    assert (np.linalg.eigvalsh((B - A) * np.outer(scale, scale)) < 1e-7).mean() > 0.5
    assert np.median(B.diagonal() / optvb.aronow_samii(problem).matrix.diagonal()) < 0.8


def test_a_hub_beyond_floating_point_still_gets_a_valid_bound_and_a_warning():
    with pytest.warns(optvb.OptvbWarning, match="outweigh"):
        problem = oracle.network_problem(200, nx.barabasi_albert_graph(200, 2, seed=1), p=0.9)
    with pytest.warns(optvb.OptvbWarning, match="almost never exposed"):
        oracle.assert_valid(optvb.optimize(problem, optvb.Frobenius()))
    oracle.assert_valid(optvb.optimize(problem))


def test_a_covariance_that_is_already_estimable_is_its_own_bound():
    problem = optvb.Problem(designs.Complete(6, 2), contrast={1: 1})
    bound = optvb.optimize(problem)
    np.testing.assert_array_equal(bound.matrix, problem.covariance)
    assert bound.certificate.gap == 0


def test_large_clusters_reduce_to_a_small_problem():
    clusters = np.repeat(np.arange(6), [5, 20, 40, 60, 75, 100])
    problem = optvb.Problem(designs.Clustered(clusters, designs.Complete(6, 2)))
    bound = optvb.optimize(problem, solver="clarabel")  # would be refused at order 600
    oracle.assert_valid(bound)
    assert bound.certificate.gap <= 1e-6


def test_clarabel_is_refused_at_once_where_it_cannot_fit():
    with pytest.raises(optvb.TooLargeError, match=r'GB.*solver="auto"'):
        optvb.optimize(oracle.network_problem(200), solver="clarabel")


def test_bad_options_are_named():
    problem = optvb.Problem(designs.Complete(4))
    with pytest.raises(optvb.InputError, match="'scs'"):
        optvb.optimize(problem, solver="mosek")
    with pytest.raises(optvb.InputError, match="tolerance"):
        optvb.optimize(problem, tolerance=0)
    with pytest.raises(TypeError, match="Frobenius"):
        optvb.optimize(problem, "frobenius")
    with pytest.raises(TypeError, match="Problem"):
        optvb.optimize(designs.Complete(4))


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_smoothing_finds_the_optimum_where_triangles_abound(monkeypatch):
    graph = nx.random_geometric_graph(140, 0.14, seed=1)
    problem = optvb.Problem(
        designs.Bernoulli(140, 0.1),
        exposure=designs.NeighborExposure(graph, levels=4),
        contrast=("isolated", "control"),
    )
    smoothed, calls = newton_module.smoothed_newton, []
    monkeypatch.setattr(
        newton_module, "smoothed_newton", lambda *x: (calls.append(1), smoothed(*x))[1]
    )
    bound = optvb.optimize(problem)
    oracle.assert_valid(bound)
    assert calls
    assert bound.certificate.gap <= 1e-6
    rough = optvb.optimize(problem, tolerance=1e-3)
    value, base = optvb.Frobenius()(rough), np.linalg.norm(problem.covariance)
    assert value - optvb.Frobenius()(bound) <= rough.certificate.gap * (value - base)
