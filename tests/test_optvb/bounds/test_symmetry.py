"""Each reduction equals the dense solve on small cases, and known answers at large ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import designs
import optvb
from optvb import Frobenius, Operator, Schatten, Trace
from optvb.admissibility import faults
from optvb.matrices import ComponentMatrix
from optvb.matrices import symmetry as storage
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.problem import symmetry

pytestmark = pytest.mark.filterwarnings("ignore:This bound is valid, but cannot be estimated")

SHUFFLE = np.random.default_rng(0).permutation
CLUSTERS = SHUFFLE(np.repeat(np.arange(9), [1, 1, 2, 2, 2, 3, 3, 4, 1]))
BLOCKS = SHUFFLE(np.repeat(np.arange(4), [3, 3, 6, 4]))
THREE_ARMS = designs.Complete(9, arm_sizes=[2, 3, 4])


def clustered(design):
    return designs.Clustered(CLUSTERS, design)


CASES = {
    "complete": (designs.Complete(9, 3), {}),
    "three arms": (THREE_ARMS, {"contrast": {2: 2, 0: 1, 1: -3}}),
    "two of three arms": (THREE_ARMS, {"contrast": (2, 0)}),
    "one arm": (THREE_ARMS, {"contrast": {1: 1}}),
    "pairs": (designs.Paired(np.arange(10) % 5), {}),
    "blocks": (designs.Blocked(BLOCKS, {0: 1, 1: 1, 2: 2, 3: 3}), {}),
    "bernoulli": (designs.Bernoulli(7, [0.1, 0.1, 0.5, 0.7, 0.02, 0.3, 0.3]), {}),
    "clusters": (clustered(designs.Complete(9, 4)), {}),
    "one treated cluster": (clustered(designs.Complete(9, 1)), {}),
    "clusters in blocks": (clustered(designs.Blocked([0, 0, 0, 0, 1, 1, 1, 1, 1])), {}),
    "clustered bernoulli": (clustered(designs.Bernoulli(9, 0.3)), {}),
    "mask": (clustered(designs.Complete(9, 4)), {"units": np.arange(19) % 3 > 0}),
    "rare pairs": (designs.Complete(9, 3), {"min_joint": 0.1}),
    "rare clusters": (clustered(designs.Complete(9, 3)), {"min_joint": 0.35}),
}
OBJECTIVES = {
    "trace": lambda problem: Trace(),
    "operator": lambda problem: Operator(),
    "schatten 1.5": lambda problem: Schatten(1.5),
    "schatten 6": lambda problem: Schatten(6) ** 2,
    "trace and frobenius": lambda problem: (
        Trace().normalized(problem) ** 2 + Frobenius().normalized(problem)
    ),
    "three norms": lambda problem: Operator() + 0.05 * Trace() + 0.3 * Schatten(3),
}


def both(design, options):
    """The same problem in dense blocks and in reduced form, cut into several pieces."""
    options = {"estimator": "horvitz_thompson"} | options
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(symmetry, "_DENSE_ORDER", np.inf)
        dense = optvb.Problem(design, **options)
        patch.setattr(symmetry, "_DENSE_ORDER", 0)
        patch.setattr(storage, "_PIECE_CELLS", 12)
        reduced = optvb.Problem(design, **options)
    assert isinstance(dense.covariance, ComponentMatrix)
    assert isinstance(reduced.covariance, ExchangeableMatrix)
    return dense, reduced


def assert_same(found, expected, tolerance=1e-12):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def assert_valid(bound):
    B, A = np.asarray(bound.matrix), np.asarray(bound.problem.covariance)
    assert not B[np.asarray(bound.problem.unobservable)].any()
    assert np.linalg.eigvalsh(B - A).min() >= -1e-10 * B.max()


def assert_same_bounds(dense, reduced, tolerance):
    rng = np.random.default_rng(1)
    right = rng.standard_normal((len(dense.covariance), 2))
    for name in ("covariance", "joint", "unobservable"):
        expected, found = getattr(dense, name), getattr(reduced, name)
        assert_same(found, expected)
        assert_same(found @ right, np.asarray(expected) @ right)
        assert_same(found.diagonal(), expected.diagonal())
    assert_same(reduced.covariance.absolute_row_sums(), np.abs(dense.covariance).sum(axis=1))
    listed = sorted(np.transpose(reduced.unobservable.unobservable_pairs()).tolist())
    assert listed == np.argwhere(np.triu(dense.unobservable, 1)).tolist()
    for make in (optvb.aronow_samii, optvb.optimize):
        expected, found = make(dense), make(reduced)
        assert isinstance(found.matrix, ExchangeableMatrix)
        assert_valid(found)
        assert_same(found.matrix, expected.matrix, tolerance)
        for norm in (Frobenius(), Operator(), Schatten(3), optvb.Entrywise(3)):
            assert norm(found) == pytest.approx(norm(expected), tolerance)
        observed = rng.random(len(right)) < 0.7
        forms = (
            b.matrix.quadratic_form(observed, b.problem.joint).toarray() for b in (found, expected)
        )
        assert_same(*forms, tolerance)
    assert found.certificate.gap <= 1e-6
    assert "Symmetry" in str(found.certificate)


@pytest.mark.parametrize("case", CASES)
def test_the_matrices_and_the_default_bound(case):
    assert_same_bounds(*both(*CASES[case]), 1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_random_designs(seed):
    rng = np.random.default_rng(seed)
    arms = rng.integers(1, 4, (rng.integers(1, 4), rng.integers(2, 4)))
    blocks = rng.permutation(np.repeat(np.arange(len(arms)), arms.sum(axis=1)))
    inner = designs.Blocked(blocks, arm_sizes=dict(enumerate(arms)))
    if rng.random() < 0.3:
        inner = designs.Bernoulli(len(blocks), arm_probabilities=inner.arm_probabilities)
    clusters = rng.permutation(np.repeat(np.arange(inner.n), rng.integers(1, 3, inner.n)))
    options = {
        "contrast": dict(enumerate(rng.uniform(0.5, 2, arms.shape[1]) * [1, -1, 1][: inner.arms])),
        "units": (rng.random(len(clusters)) < 0.8) | (clusters < 2),
        "min_joint": rng.choice([0, 0.11, 0.3]),
    }
    assert_same_bounds(*both(designs.Clustered(clusters, inner), options), 1e-7)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("case", ["three arms", "blocks", "bernoulli", "mask", "rare clusters"])
def test_every_norm_is_within_its_gap_and_admissible(case, objective):
    dense, reduced = both(*CASES[case])
    f = OBJECTIVES[objective](dense)
    bound, best = optvb.optimize(reduced, f), f(optvb.optimize(dense, f))
    assert isinstance(bound.matrix, ExchangeableMatrix)
    assert_valid(bound)
    base, young = f(optvb.Bound(dense, dense.covariance)), f(optvb.aronow_samii(dense))
    excess = max(f(bound) - base, 0.05 * (young - base))
    assert f(bound) - best <= bound.certificate.gap * excess + 1e-12 * best
    assert bound.certificate.gap <= (1e-6 if objective == "trace" else 1e-4)
    assert bound.certificate.admissible
    report = optvb.check_admissibility(optvb.Bound(dense, np.asarray(bound.matrix)))
    assert report.verdict == "admissible"


@pytest.mark.parametrize("objective", [Frobenius(), Trace(), Operator() + Schatten(3)], ids=repr)
def test_a_rough_answer_is_valid_and_within_its_gap(objective):
    dense, reduced = both(*CASES["one treated cluster"])
    best, base = objective(optvb.optimize(dense, objective)), optvb.Bound(dense, dense.covariance)
    with pytest.warns(optvb.OptvbWarning, match="time limit"):
        hurried = optvb.optimize(reduced, objective, time_limit=1e-9)
    for bound in (hurried, optvb.optimize(reduced, objective, tolerance=0.2)):
        assert_valid(bound)
        floor = 0.05 * (objective(optvb.aronow_samii(dense)) - objective(base))
        excess = max(objective(bound) - objective(base), floor)
        assert objective(bound) - best <= (bound.certificate.gap + 1e-9) * excess
    assert not hurried.certificate.admissible


@pytest.mark.parametrize("make", [optvb.aronow_samii, optvb.optimize])
@pytest.mark.parametrize("case", CASES)
def test_the_admissibility_test_and_its_evidence(case, make):
    dense, reduced = both(*CASES[case])
    expected, found = (optvb.check_admissibility(make(problem)) for problem in (dense, reduced))
    S, hidden = np.asarray(found.bound.slack), np.asarray(dense.unobservable)
    slop = 2e-4 * S.trace() + 1e-15
    assert found.verdict == expected.verdict
    assert expected.excess - slop <= found.excess <= expected.excess_limit + slop
    assert found.excess_limit - found.excess <= slop
    assert found.worst_ratio == pytest.approx(expected.worst_ratio, 1e-6)
    assert found.highest_ratio == pytest.approx(expected.highest_ratio, 1e-6)

    Y, (values, vectors) = np.asarray(found.dual), np.linalg.eigh(S)
    V = vectors * np.sqrt(np.maximum(values, 0))
    assert not Y[~hidden].any()
    proved = np.maximum(np.linalg.eigvalsh(V.T @ (np.eye(len(S)) - Y) @ V), 0).sum()
    assert proved <= found.excess_limit + 1e-4 * slop
    if found.verdict == "inadmissible":
        assert_valid(found.dominating)
        removed = found.bound.matrix - found.dominating.matrix
        assert np.linalg.eigvalsh(removed).min() >= -1e-8 * S.max()
        assert removed.trace() == pytest.approx(found.excess)
    else:
        W = np.asarray(found.target)
        assert np.linalg.eigvalsh(W).min() > 0
        assert np.linalg.eigvalsh(W - Y).min() >= -1e-9 * W.max()
        assert abs(np.vdot(W - Y, S)) <= 1e-6 * W.max() * slop + 1e-12


@pytest.mark.parametrize("stack", [0, 1, 2])
def test_a_fault_in_any_block_is_found_with_a_witness(stack, monkeypatch):
    dense, reduced = both(*CASES["clusters"])
    B = optvb.optimize(reduced).matrix
    (orbits,) = B.symmetry.orbits
    dent = [np.zeros_like(blocks) for blocks in orbits.cones(B.stored_values)]
    dent[stack][-1, -1, -1] = 5 * B.stored_values.max()
    dented = B.with_values(B.stored_values - orbits.entries(dent))
    monkeypatch.setattr(faults, "_LISTED_CELLS", 0)
    found = optvb.check_admissibility(optvb.Bound(reduced, dented))
    expected = optvb.check_admissibility(optvb.Bound(dense, np.asarray(dented)))
    assert found.verdict == "invalid"
    assert found.bound.certificate.violation == expected.bound.certificate.violation
    assert found.witness @ np.asarray(found.bound.slack) @ found.witness < 0
    assert 1 / found.witness_ratio == pytest.approx(1 / expected.witness_ratio)


def test_unobservable_pairs_are_counted_and_named(monkeypatch):
    dense, reduced = both(*CASES["one treated cluster"])
    expected = optvb.check_admissibility(optvb.Bound(dense, dense.covariance))
    monkeypatch.setattr(faults, "_QUICK_CELLS", 0)
    monkeypatch.setattr(faults, "_LISTED_CELLS", 0)
    found = optvb.check_admissibility(optvb.Bound(reduced, reduced.covariance))
    assert "unobservable pair" in found.bound.certificate.violation
    assert f"uses {len(expected.unobservable_pairs)} unobservable" in found.reason
    assert set(found.unobservable_pairs) < set(expected.unobservable_pairs)


def test_what_breaks_the_symmetry_falls_back_on_dense_blocks():
    dense, reduced = both(*CASES["blocks"])
    weights = np.arange(1.0, 33)
    target = optvb.Targeted(np.diag(weights))
    for make in (
        lambda problem: optvb.aronow_samii(problem, weights=weights),
        lambda problem: optvb.aronow_samii(problem, weights=np.repeat([1, 3], 16)),
        lambda problem: optvb.optimize(problem, target),
        lambda problem: optvb.optimize(problem, solver="scs"),
    ):
        assert_same(make(reduced).matrix, make(dense).matrix, 1e-5)


@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson"])
@pytest.mark.parametrize("case", ["blocks", "clusters in blocks", "bernoulli", "complete"])
@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_the_same_interval(case, estimator):
    design = CASES[case][0]
    y, z = 3 + np.random.default_rng(2).standard_normal(design.n), design.sample(rng=1)
    expected, found = (
        optvb.optimize(problem).estimate(y, z) for problem in both(design, {"estimator": estimator})
    )
    assert found.conf_int() == pytest.approx(expected.conf_int(), 1e-7)


def test_neyman_on_large_blocks_is_the_textbook_formula():
    rng = np.random.default_rng(3)
    blocks = rng.integers(0, 5, 60_000)
    design = designs.Blocked(blocks, {block: 1000 * (block + 1) for block in range(5)})
    y, z = rng.standard_normal(design.n) + blocks, design.sample(rng=4)
    bound = optvb.neyman(optvb.Problem(design, estimator="horvitz_thompson"))
    cells = [(y[(blocks == b) & (z == a)], np.mean(blocks == b)) for b in range(5) for a in (0, 1)]
    textbook = sum(share**2 * cell.var(ddof=1) / len(cell) for cell, share in cells)
    assert bound.estimate(y, z).variance == pytest.approx(textbook, 1e-8)
    assert optvb.check_admissibility(bound).verdict == "admissible"


@pytest.mark.parametrize("objective", [Frobenius(), Schatten(3)], ids=repr)
def test_the_block_on_the_means_is_accurate_though_it_hardly_counts(objective):
    """It has a limit in n, which a dense solve at two small sizes gives by extrapolation."""

    def at_constant_outcomes(problem):
        n = problem.design.n
        bound = optvb.optimize(problem, objective, tolerance=1e-8 if n < 100 else None)
        return n * np.ones(2 * n) @ bound.matrix @ np.ones(2 * n)

    small, medium = (
        at_constant_outcomes(both(designs.Complete(n, n // 3), {})[0]) for n in (30, 60)
    )
    large = at_constant_outcomes(optvb.Problem(designs.Complete(300_000, 100_000)))
    assert large == pytest.approx(2 * medium - small, 5e-3)


def test_large_work_without_a_reduction_is_refused():
    problem = optvb.Problem(designs.Complete(200_000))
    for work in (
        lambda: optvb.optimize(problem, optvb.Entrywise(4)),
        lambda: optvb.aronow_samii(problem, weights=np.arange(1.0, 400_001)),
    ):
        with pytest.raises(optvb.TooLargeError, match=r"400,000.*GB"):
            work()


def unweighted_regression(x):
    blocks = np.arange(len(x)) % 2
    design = designs.Blocked(blocks, {0: len(x) // 10, 1: len(x) // 4})
    return design, {"estimator": "lin", "covariates": np.c_[x + blocks]}


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_weights_that_follow_a_covariate():
    x = np.random.default_rng(5).standard_normal(200_000)
    assert_same_bounds(*both(*unweighted_regression(x[:20])), 1e-8)
    design, options = unweighted_regression(x > 0)
    assert optvb.optimize(optvb.Problem(design, **options)).certificate.gap <= 1e-6
    design, options = unweighted_regression(x)
    with pytest.raises(optvb.TooLargeError, match="weights differ from unit to unit"):
        optvb.Problem(design, **options)


def test_a_matrix_that_is_not_zero_between_strata_is_checked_whole():
    problem = optvb.Problem(designs.Bernoulli(80), estimator="horvitz_thompson")
    slack = np.asarray(problem.joint) - np.asarray(problem.covariance)
    assert np.linalg.eigvalsh(slack)[0] < -1e-4
    assert not optvb.Bound(problem, problem.joint).certificate.valid


def test_a_product_with_no_columns_is_empty():
    assert (optvb.Problem(designs.Complete(80, 30)).covariance @ np.ones((160, 0))).shape == (
        160,
        0,
    )
