from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from designs import InputError, KernelAllocation
from designs.balancing.mixing import relaxation

X = np.random.default_rng(0).standard_normal((60, 4))
KERNELS = ["linear", "polynomial", "exponential", "gaussian"]


def contrasts(rows):
    """Each assignment's weights in the difference in means."""
    return rows / rows.sum(axis=1, keepdims=True) - (1 - rows) / (1 - rows).sum(axis=1)[:, None]


def all_splits(n):
    rows = np.array([np.isin(range(n), half) for half in combinations(range(n), n // 2)])
    return (rows if n % 2 else rows[rows[:, 0]]).astype(int)


def imbalances(rows, features):
    return np.sum((contrasts(rows) @ features) ** 2, axis=1)


@given(st.integers(2, 12), st.integers(1, 14), st.sampled_from(KERNELS), st.integers(0, 99))
def test_the_pure_strategy_equals_brute_force(n, d, kernel, seed):
    x = np.random.default_rng(seed).standard_normal((n, d)).round(seed % 3)
    design = KernelAllocation(x, kernel=kernel, strategy="pure", rng=seed)
    rows, chances = design.enumerate()
    assert design.exact
    assert (rows.sum(axis=0) == 1).all()
    assert chances.tolist() == [0.5, 0.5]
    best = imbalances(all_splits(n), design.features).min()
    assert design.imbalance == pytest.approx(best, abs=1e-12)


@pytest.mark.parametrize("n", [2, 9, 12])
@pytest.mark.parametrize("solver", ["branch_and_bound", "highs"])
def test_exact_solvers_find_the_best_few_splits(solver, n):
    design = KernelAllocation(X[:n], strategy="uniform", candidates=3, solver=solver, rng=0)
    found = np.sort(imbalances(design.enumerate()[0], X[:n]))[::2]
    np.testing.assert_allclose(found, np.sort(imbalances(all_splits(n), X[:n]))[:3])
    assert "exactly" in str(design)


@pytest.mark.parametrize("kernel", KERNELS)
def test_local_search_finds_the_optimum_and_does_not_claim_it(kernel):
    exact, local = (
        KernelAllocation(X[:19], kernel=kernel, strategy="pure", solver=solver, rng=0)
        for solver in ("auto", "local_search")
    )
    assert local.imbalance == pytest.approx(exact.imbalance)
    assert not local.exact
    assert "not proven optimal" in str(local)
    assert KernelAllocation(X, kernel=kernel, strategy="pure", rng=0).solver == "local_search"


@pytest.mark.parametrize("x", [np.arange(24) % 2, np.arange(24)])
def test_the_many_ties_of_discrete_covariates_leave_no_two_units_bound_together(x):
    design = KernelAllocation(x, rng=0)
    signs = 2 * design.enumerate()[0] - 1
    assert (design.exact, len(signs)) == (True, 200)
    assert not (signs @ x).any()
    assert np.abs(np.corrcoef(signs.T) - np.eye(24)).max() < 0.8


def test_ties_are_broken_at_random():
    x = [0, 0, 1, 1]
    designs = [KernelAllocation(x, strategy="pure", rng=seed) for seed in range(20)]
    assert len({design.enumerate()[0].tobytes() for design in designs}) == 2


@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
def test_algorithm_3_weights_the_best_splits_as_cvxpy_does(kernel):
    design = KernelAllocation(X[:10], kernel=kernel, candidates=25, rng=0)
    splits = all_splits(10)
    best = contrasts(splits[np.argsort(imbalances(splits, design.features))[:25]]) @ design.features
    theta = cp.Variable(25, nonneg=True)
    worst = cp.lambda_max(best.T @ cp.diag(theta) @ best)
    optimum = cp.Problem(cp.Minimize(1e3 * worst), [cp.sum(theta) == 1]).solve("CLARABEL") / 1e3
    assert design.imbalance == pytest.approx(optimum, rel=2e-4)


def test_algorithm_1_solves_its_relaxation_as_cvxpy_does():
    F = KernelAllocation(X[:12], kernel="gaussian", strategy="pure", rng=0).features
    F, Q = F - F.mean(axis=0), cp.Variable((12, 12), PSD=True)
    program = cp.Problem(
        cp.Minimize(cp.lambda_max(F.T @ Q @ F)), [cp.diag(Q) == 1, cp.sum(Q, 0) == 0]
    )
    V = relaxation(F, np.random.default_rng(0))
    assert np.linalg.norm(F.T @ V, 2) ** 2 == pytest.approx(program.solve("SCS"), rel=0.01)
    np.testing.assert_allclose(np.sum(V**2, axis=1), 1)
    assert np.linalg.norm(V.mean(axis=0)) < 1e-3


@pytest.mark.parametrize("algorithm", [1, 2, 3])
def test_mixing_beats_the_pure_strategy_and_complete_randomization(algorithm):
    mixed, pure = (
        KernelAllocation(X, kernel="gaussian", rng=0, **options)
        for options in ({"algorithm": algorithm}, {"strategy": "pure"})
    )
    complete = 4 / 60 * np.linalg.eigvalsh(np.cov(mixed.features.T))[-1]
    assert mixed.imbalance < 0.5 * min(pure.imbalance, complete)
    assert (mixed.enumerate()[0].sum(axis=1) == 30).all()
    again = KernelAllocation(X, kernel="gaussian", algorithm=algorithm, rng=0)
    np.testing.assert_array_equal(again.sample(9, rng=1), mixed.sample(9, rng=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "best"}, "Unknown strategy"),
        ({"algorithm": 4}, "1, 2 or 3"),
        ({"algorithm": 1, "strategy": "pure"}, "belongs to"),
        ({"strategy": "pure", "candidates": 5}, "one split"),
        ({"candidates": 0}, "at least 1"),
        ({"solver": "highs"}, "at most 24 units"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        KernelAllocation(X, **options)
