"""Every certificate, against the public test of admissibility and an optimum found by cvxpy."""

import warnings

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import designs
import optvb
from optvb import Frobenius, Operator, Targeted, Trace
from optvb.problem import symmetry
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")


def random_problem(kind, rng):
    if kind == "network":
        return oracle.network_problem(7, nx.gnm_random_graph(7, 9, seed=rng), p=0.3)
    if kind == "matrices":
        factor = rng.normal(size=(9, rng.integers(2, 10)))
        hidden = np.triu(rng.random((9, 9)) < 0.4, 1) | np.eye(9, k=8, dtype=bool)
        return optvb.Problem.from_matrices(factor @ factor.T, hidden | hidden.T)
    clusters = np.repeat(np.arange(4), rng.integers(1, 4, 4))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(symmetry, "_DENSE_ORDER", 0 if kind == "symmetry" else np.inf)
        return optvb.Problem(designs.Clustered(clusters, designs.Complete(4, rng.integers(1, 3))))


def objective_and_expression(name, order, rng):
    """The objective; the same in cvxpy; and the share of Aronow–Samii's excess in its floor."""
    if name == "target":
        X = rng.normal(size=(order, 2))
        W = X @ X.T + np.eye(order)
        return Targeted(W), lambda B, S: cp.trace(W @ S), 0
    return {
        "frobenius": (Frobenius(), lambda B, S: cp.norm(B, "fro"), 0),
        "trace": (Trace(), lambda B, S: cp.trace(B), 0),
        "operator": (Operator(), lambda B, S: cp.lambda_max(B), 0.05),
        "mixed": (Operator() + Trace(), lambda B, S: cp.lambda_max(B) + cp.trace(B), 0.05),
    }[name]


def assert_true_certificate(seed, kind, name, solver, tolerance):
    rng = np.random.default_rng(seed)
    problem = random_problem(kind, rng)
    A = np.asarray(problem.covariance)
    f, expression, floor = objective_and_expression(name, len(A), rng)
    if solver == "patches" and name in ("operator", "mixed"):
        solver = "native"
    bound = optvb.optimize(problem, f, solver=solver, tolerance=tolerance)
    oracle.assert_valid(bound)
    if bound.certificate.admissible:
        assert optvb.check_admissibility(bound).verdict == "admissible"
    if bound.certificate.gap is None:
        return
    S = cp.Variable(A.shape, PSD=True)
    valid = (A + S)[np.nonzero(np.triu(problem.unobservable))] == 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimum = cp.Problem(cp.Minimize(expression(A + S, S)), [valid]).solve(cp.CLARABEL)
    base, young = f(optvb.Bound(problem, A)), f(optvb.aronow_samii(problem))
    excess = max(f(bound) - base, floor * (young - base))
    assert f(bound) - optimum <= bound.certificate.gap * excess + 1e-6 * young


@settings(max_examples=60)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["network", "matrices", "twins", "symmetry"]),
    st.sampled_from(["frobenius", "trace", "target", "operator", "mixed"]),
    st.sampled_from(["auto", "auto", "patches", "clarabel"]),
    st.sampled_from([None, 1e-2, 0.3]),
)
def test_any_certificate_is_true(seed, kind, name, solver, tolerance):
    assert_true_certificate(seed, kind, name, solver, tolerance)


@pytest.mark.parametrize("seed", range(8))
def test_merging_twins_does_not_flatter_the_operator_norm(seed):
    assert_true_certificate(seed, "twins", "operator", "auto", 0.3)


def test_a_loose_tolerance_is_not_taken_for_admissibility():
    problem = oracle.network_problem(160, nx.cycle_graph(160), p=0.5)
    bound = optvb.optimize(problem, Trace(), tolerance=0.1)
    verdict = optvb.check_admissibility(bound, early_stop=True).verdict
    assert bound.certificate.admissible is (True if verdict == "admissible" else None)
