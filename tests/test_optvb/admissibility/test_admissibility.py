import warnings

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import designs
import optvb
from tests import oracle
from tests.test_optvb.bounds.test_objectives import OBJECTIVES, PROBLEMS

pytestmark = pytest.mark.filterwarnings("ignore:This bound is valid, but cannot be estimated well")


def assert_evidence(report):
    """Check a verdict from its evidence alone."""
    problem = report.bound.problem
    A, B, hidden = (
        np.asarray(M) for M in (problem.covariance, report.bound.matrix, problem.unobservable)
    )
    if report.verdict == "invalid":
        for first, second in report.unobservable_pairs or []:
            pair = problem.index.get_loc(first), problem.index.get_loc(second)
            assert hidden[pair]
            assert B[pair] != 0
        if (theta := report.witness) is not None:
            assert theta @ B @ theta < theta @ A @ theta
        assert report.unobservable_pairs or theta is not None
        return
    values, vectors = np.linalg.eigh(B - A)
    V, Y, total = vectors * np.sqrt(values.clip(0)), np.asarray(report.dual), np.trace(B - A)
    assert not Y[~hidden].any()
    limit = np.linalg.eigvalsh(V.T @ (np.eye(len(A)) - Y) @ V).clip(0).sum()
    assert limit <= report.excess_limit + 1e-7 * np.trace(B)
    if report.verdict == "admissible":
        assert limit <= report.tolerance * total + 1e-8 * np.trace(B)
        assert np.linalg.eigvalsh(report.target)[0] > 0
        assert report.dominating is None
    else:
        assert report.verdict == "inadmissible"
        oracle.assert_valid(report.dominating)
        saved = B - report.dominating.matrix
        assert np.linalg.eigvalsh(saved)[0] >= -1e-7 * B.max()
        assert np.trace(saved) == pytest.approx(report.excess, rel=1e-5)
        assert report.excess > report.tolerance * total


def as_printed(bound):
    scale = np.abs(bound.slack).max()
    S, hidden = bound.slack / scale, np.nonzero(np.triu(bound.problem.unobservable))
    other = cp.Variable(S.shape, PSD=True)
    program = cp.Problem(
        cp.Maximize(cp.trace(S - other)), [other[hidden] == S[hidden], S - other >> 0]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return scale * program.solve(cp.CLARABEL)


def test_the_two_voters_of_the_thesis():
    exposure = designs.NeighborExposure(nx.path_graph(2))
    problem = optvb.Problem(
        designs.Complete(2, 1), exposure=exposure, contrast=("direct", "indirect")
    )
    report = optvb.check_admissibility(optvb.aronow_samii(problem))
    assert (report.verdict, report.excess) == ("inadmissible", pytest.approx(1, rel=1e-4))
    np.testing.assert_allclose(
        report.dominating.matrix, (np.eye(4) - np.eye(4)[::-1]) / 2, atol=1e-4
    )


@pytest.mark.parametrize("problem", [*PROBLEMS.values(), oracle.network_problem(12)])
def test_alpha_is_that_of_the_printed_program(problem):
    young = optvb.aronow_samii(problem)
    report, early = (optvb.check_admissibility(young, early_stop=stop) for stop in (False, True))
    assert_evidence(report)
    assert_evidence(early)
    assert early.excess <= report.excess_limit
    assert report.excess == pytest.approx(as_printed(young), rel=1e-3)
    assert optvb.check_admissibility(report.dominating, tolerance=1e-3).verdict == "admissible"


STRICT = [name for name, entry in OBJECTIVES.items() if entry[0].strictly_monotone]


@pytest.mark.parametrize("name", ["operator", *STRICT])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_monotone_objectives_give_admissible_bounds_with_their_target(problem, name):
    bound = optvb.optimize(PROBLEMS[problem], OBJECTIVES[name][0])
    report = optvb.check_admissibility(bound)
    assert report.verdict == "admissible"
    assert_evidence(report)
    target = optvb.Targeted(report.target)
    assert target(bound) == pytest.approx(target(optvb.optimize(bound.problem, target)), rel=2e-3)


@given(st.integers(0, 2**32), st.booleans())
def test_slack_that_was_added_is_found(seed, early_stop):
    rng = np.random.default_rng(seed)
    factor, hidden = rng.normal(size=(9, 9)), np.triu(rng.random((9, 9)) < 0.3, 1)
    hidden[0, 1] = True
    problem = optvb.Problem.from_matrices(factor @ factor.T, hidden | hidden.T)
    optimal = optvb.optimize(problem)
    assert optvb.check_admissibility(optimal).verdict == "admissible"
    extra = np.diag(rng.random(9) * (np.arange(9) < 2) + 0.1 * (np.arange(9) == 0))
    report = optvb.check_admissibility(
        optvb.Bound(problem, optimal.matrix + extra), early_stop=early_stop
    )
    assert report.verdict == "inadmissible"
    assert_evidence(report)
    assert report.excess_limit >= np.trace(extra) * (1 - 1e-6)


def beside_a_hub(others):
    graph = nx.disjoint_union(nx.star_graph(28), others)
    return oracle.network_problem(len(graph), graph, p=0.5)


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize("objective", [optvb.Schatten(4), optvb.Operator()])
def test_a_hub_does_not_leave_removable_slack_on_the_others(objective):
    problem = beside_a_hub(nx.watts_strogatz_graph(10, 4, 0.2, seed=1))
    bound = optvb.optimize(problem, objective)
    assert optvb.check_admissibility(bound).verdict == "admissible"
    assert bound.certificate.admissible


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize("seed", [5, 7, 9])
def test_slack_is_removed_where_the_objective_changes_only_by_rounding(seed):
    problem = beside_a_hub(nx.watts_strogatz_graph(10, 4, 0.2, seed=seed))
    bound = optvb.optimize(problem, optvb.Operator())
    report = optvb.check_admissibility(bound)
    assert report.excess < 1e-3 * np.trace(bound.slack)
    assert report.verdict != "inadmissible"


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_admissibility_is_claimed_only_where_it_can_be_proved():
    problem = beside_a_hub(nx.cycle_graph(10))
    bound = optvb.optimize(problem, optvb.Operator())
    proved = optvb.check_admissibility(bound).verdict == "admissible"
    assert bound.certificate.admissible is (True if proved else None)
    assert proved or "could not be proved" in str(bound.certificate)


def test_a_huge_part_does_not_hide_another():
    A, hidden = np.array([[1, -1], [-1, 1]]), np.kron(np.eye(2), 1 - np.eye(2))
    problem = optvb.Problem.from_matrices(np.kron(np.diag([1e6, 1]), A), hidden)
    report = optvb.check_admissibility(optvb.Bound(problem, np.diag([2e6, 2e6, 20, 20])))
    assert (report.verdict, report.excess) == ("inadmissible", pytest.approx(36, rel=1e-3))


def test_a_row_of_rounding_does_not_stall_the_test():
    A, hidden = np.outer([1, -1, 0], [1, -1, 0]), [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    target = optvb.Targeted.from_outcomes(np.random.default_rng(0).normal(size=(2, 3)), ridge=0)
    bound = optvb.optimize(optvb.Problem.from_matrices(A, hidden), target)
    assert optvb.check_admissibility(bound).verdict == "admissible"


def test_a_larger_network():
    problem = oracle.network_problem(100)
    reports = [
        optvb.check_admissibility(make(problem)) for make in (optvb.aronow_samii, optvb.optimize)
    ]
    assert [report.verdict for report in reports] == ["inadmissible", "admissible"]
    assert reports[0].dominating.certificate.admissible
    for report in reports:
        assert_evidence(report)


def test_invalid_bounds_name_their_faults():
    problem = PROBLEMS["network"]
    hidden = optvb.check_admissibility(optvb.Bound(problem, problem.covariance))
    assert len(hidden.unobservable_pairs) == np.sum(problem.unobservable) // 2
    assert hidden.witness is None
    short = optvb.check_admissibility(optvb.Bound(problem, 0.8 * optvb.optimize(problem).matrix))
    assert short.unobservable_pairs is None
    assert short.worst_ratio == pytest.approx(0.8)
    assert 0.8 <= short.witness_ratio < 1
    assert_evidence(hidden)
    assert_evidence(short)


def test_a_bound_with_no_slack_is_admissible():
    report = optvb.check_admissibility(
        optvb.optimize(optvb.Problem(designs.Complete(5, 2), contrast={1: 1}))
    )
    assert (report.verdict, report.excess) == ("admissible", 0)
    assert (report.worst_ratio, report.highest_ratio) == pytest.approx((1, 1))


def test_out_of_time_is_inconclusive():
    report = optvb.check_admissibility(optvb.optimize(oracle.network_problem(30)), time_limit=1e-9)
    assert report.verdict == "inconclusive"
    assert "allow about" in report.reason
