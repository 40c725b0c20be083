import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import designs
import optvb
from tests import oracle


def test_aronow_samii_is_youngs_inequality():
    problem = oracle.network_problem(15)
    A, theta = np.asarray(problem.covariance), np.random.default_rng(0).normal(size=30)
    young = np.abs(A) * (theta[:, None] ** 2 + theta**2) / 2
    expected = np.where(problem.unobservable, young, A * np.outer(theta, theta)).sum()
    bound = optvb.aronow_samii(problem)
    assert theta @ bound.matrix @ theta == pytest.approx(expected)
    assert bound.certificate.gap is None


@pytest.mark.parametrize("estimator", ["horvitz_thompson", "hajek"])
def test_neyman_gives_the_textbook_blocked_variance(estimator):
    blocks = np.array(list("ababaabbaabbaaa"))
    design = designs.Blocked(blocks, arm_sizes={"a": [4, 2, 3], "b": [2, 2, 2]})
    z, y = design.sample(rng=0), np.random.default_rng(1).normal(size=15)
    cells = [(np.mean(blocks == b), y[(blocks == b) & (z == arm)]) for b in "ab" for arm in (2, 0)]
    expected = sum(share**2 * cell.var(ddof=1) / len(cell) for share, cell in cells)
    bound = optvb.neyman(optvb.Problem(design, contrast=(2, 0), estimator=estimator))
    oracle.assert_valid(bound)
    assert bound.estimate(y, z).variance == pytest.approx(expected)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (optvb.Problem(designs.Bernoulli(6)), "complete or blocked"),
        (optvb.Problem(oracle.CASES["clustered complete"].design), "complete or blocked"),
        (optvb.Problem.from_matrices(np.eye(2), np.zeros((2, 2))), "complete or blocked"),
        (optvb.Problem(designs.Paired(list("aabb"))), "two units"),
        (optvb.Problem(oracle.CASES["blocked"].design), "block 'a'"),
        (optvb.Problem(designs.Complete(6), units=np.arange(6) > 0), "all units"),
        (
            optvb.Problem(designs.Complete(6), estimator=lambda z: 1.3 * (2 * z - 1) / 3),
            "not valid",
        ),
    ],
)
def test_neyman_refuses_what_it_does_not_cover(problem, message):
    with pytest.raises(optvb.InputError, match=message):
        optvb.neyman(problem)


@pytest.mark.parametrize(
    "form", [np.asarray, lambda m: sparse.csr_array(np.asarray(m)), lambda m: m]
)
def test_a_valid_matrix_from_elsewhere_estimates_alike(form):
    design = oracle.CASES["blocked"].design
    bound = optvb.optimize(optvb.Problem(design))
    y, z = np.random.default_rng(0).normal(size=8), design.sample(rng=0)
    given = optvb.Bound(bound.problem, form(bound.matrix))
    assert given.estimate(y, z).variance == pytest.approx(bound.estimate(y, z).variance)


def test_a_matrix_may_tie_independent_blocks_together():
    case = oracle.CASES["blocked"]
    problem = optvb.Problem(case.design, estimator="horvitz_thompson")
    mean = np.repeat([1, -1], 8) / 8
    bound = optvb.Bound(problem, problem.covariance + np.outer(mean, mean))  # E[vvᵀ]
    oracle.assert_valid(bound)
    result = bound.estimate(np.random.default_rng(0).normal(size=8), case.assignments[3])
    assert result.variance == pytest.approx(result.estimate**2)


@pytest.mark.parametrize("n", [10, 300])
def test_an_invalid_matrix_is_held_but_never_estimated(n):
    problem = oracle.network_problem(n)
    short = np.asarray(optvb.optimize(problem).matrix) * (1 - 1e-6)
    for matrix, reason in [(problem.covariance, "unobservable pair"), (short, "understate")]:
        bound = optvb.Bound(problem, matrix)
        assert not bound.certificate.valid
        with pytest.raises(optvb.InvalidBoundError, match=reason):
            bound.estimate(np.ones(n), problem.design.sample(rng=0))


def test_verification_sees_through_large_clusters():
    design = designs.Clustered(np.arange(300) % 5, designs.Complete(5, 2))
    problem = optvb.Problem(design)
    for make in (optvb.optimize, optvb.aronow_samii):
        B = np.asarray(make(problem).matrix)
        assert optvb.Bound(problem, B).certificate.valid
        assert not optvb.Bound(problem, 0.9 * B).certificate.valid


def test_a_hub_cannot_hide_a_fault_elsewhere():
    with pytest.warns(optvb.OptvbWarning, match="outweigh"):
        problem = oracle.network_problem(120, nx.star_graph(119))
    B = np.asarray(optvb.aronow_samii(problem).matrix)
    assert B[5, 5] < 1e-9 * B.max()
    B[5, 5] /= 2
    assert not optvb.Bound(problem, B).certificate.valid
