import tracemalloc
from collections import defaultdict

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import null_space
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel
from threadpoolctl import threadpool_limits

import designs
from designs import GSW, InputError
from designs.balancing import stepping

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 3)) + 0.5
P = RNG.uniform(0.1, 0.9, 60)


def augmented(X, phi, rho=0.0):
    X = X / np.linalg.norm(X, axis=1).max()
    sizes = np.full(len(X), np.sqrt((1 - phi) * rho))
    return np.vstack([np.sqrt(phi) * np.eye(len(X)), sizes, np.sqrt((1 - phi) * (1 - rho)) * X.T])


def literal_moves(B, z, pivot, balanced):
    """The two next points of the walk as published, and their probabilities."""
    others = [i for i in np.flatnonzero(np.abs(z) < 1) if i != pivot]
    u, free = np.eye(len(z))[pivot], np.eye(len(z))[:, others]
    if balanced and others:
        u[others] = -1 / len(others)
        free = free @ null_space(np.ones((1, len(others))))
    u += free @ np.linalg.lstsq(B @ free, -B @ u)[0]
    moving = np.abs(u) > 1e-14
    up, down = (np.min((1 - s * np.sign(u) * z)[moving] / np.abs(u[moving])) for s in (1, -1))
    points = [np.where(np.abs(x) > 1 - 1e-11, np.sign(x), x) for x in (z + up * u, z - down * u)]
    return points, [down / (up + down), up / (up + down)]


def literal_distribution(B, p, balanced=False):
    """Every assignment's exact probability, from the whole tree of pivots and steps."""
    found, pending = defaultdict(float), [(2 * p - 1, None, 1.0)]
    while pending:
        z, pivot, chance = pending.pop()
        alive = np.flatnonzero(np.abs(z) < 1).tolist()
        if not alive:
            found[tuple((z > 0).astype(int))] += chance
        elif pivot not in alive:
            pending += [(z, unit, chance / len(alive)) for unit in alive]
        else:
            moves = zip(*literal_moves(B, z, pivot, balanced), strict=True)
            pending += [(point, pivot, chance * odds) for point, odds in moves]
    return np.array(list(found)), np.array(list(found.values()))


@pytest.fixture(params=[0, 1000], ids=["thin", "dense"])
def either_form(request, monkeypatch):
    monkeypatch.setattr("designs.balancing.walk._UNITS_PER_THIN_FEATURE", request.param)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize(
    ("x", "p", "phi", "rho", "balanced"),
    [
        (X[:5, :2], P[:5], 0.1, 0.0, False),
        (X[:5, :2], P[:5], 0.3, 0.5, False),
        (X[:5, :2], P[:5], 0.2, 0.0, True),
        (np.array([[1.0], [1], [1], [-1], [0]]), np.full(5, 0.4), 0.1, 0.0, True),
    ],
)
def test_the_walk_has_the_literal_walks_distribution(x, p, phi, rho, balanced):
    rows, chances = literal_distribution(augmented(x, phi, rho), p, balanced)
    sample = GSW(x, phi=phi, p=p, rho=rho, balanced=balanced).sample(200_000, rng=1)
    counts = np.bincount(sample @ 2 ** np.arange(5), minlength=32)[rows @ 2 ** np.arange(5)]
    assert counts.sum() == len(sample)
    assert stats.chisquare(counts, chances * len(sample)).pvalue > 1e-3


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize(("phi", "p"), [(0.9, 0.5), (0.5, P), (0.01, 0.5), (1e-7, P)])
def test_the_same_coins_give_the_literal_walks_assignment(phi, p, balanced):
    x = np.c_[X, np.arange(60) < 2]
    design, B = GSW(x, phi=phi, p=p, balanced=balanced), augmented(x, phi)
    coins = np.random.default_rng(2).random((5, 2, 60))
    coins[:, 0] = 1 - 1e-9  # leaves the units in order, so the pivot is the last live one
    fast = np.empty((5, 60), dtype=np.int64)
    stepping._walks(design._course, coins, fast)
    for assignment, steps in zip(fast, coins[:, 1], strict=True):
        z = 2 * design.p - 1
        for coin in steps:
            if (alive := np.flatnonzero(np.abs(z) < 1)).size:
                points, odds = literal_moves(B, z, alive[-1], balanced)
                z = points[int(coin >= odds[0])]
        np.testing.assert_array_equal(assignment, z > 0)


@pytest.mark.parametrize("options", [{"phi": 1e-300}, {"balanced": True}, {"kernel": "gaussian"}])
def test_marginals_are_right_at_unequal_probabilities(options):
    design = GSW(X, p=P, **options)
    errors = (design.sample(10_000, rng=0).mean(axis=0) - P) / np.sqrt(P * (1 - P) / 10_000)
    assert np.abs(errors).max() < 4
    np.testing.assert_array_equal(design.arm_probabilities[:, 1], P)


@pytest.mark.parametrize(("phi", "rho", "d"), [(0.05, 0, 2), (0.5, 0.4, 2), (1, 0, 2), (0.2, 0, 9)])
def test_the_bounds_hold_for_the_exact_distribution(phi, rho, d):
    x, p, (a, b) = X.reshape(-1)[: 4 * d].reshape(4, d), P[:4], X[10:14, :2].T
    design, B = GSW(x, phi=phi, p=p, rho=rho), augmented(x, phi, rho)
    rows, chances = literal_distribution(B, p)
    covariance = (rows - p).T * chances @ (rows - p)
    np.testing.assert_allclose(design.covariance_bound(), np.linalg.inv(B.T @ B) / 4, atol=1e-12)
    assert np.linalg.eigvalsh(design.covariance_bound() - covariance)[0] > -1e-12
    errors = (rows @ (a / p) - (1 - rows) @ (b / (1 - p))) / 4 - np.mean(a - b)
    assert chances @ errors**2 <= design.mse_bound(a, b)


@pytest.mark.parametrize("phi", [0.3, 1e-4, 1e-8])
def test_the_covariance_bound_holds_for_the_fast_walk(phi):
    x = np.random.default_rng(1).standard_normal((400, 4))
    x = np.c_[x, x[:, 0], np.arange(400) == 7]
    design = GSW(x, phi=phi)
    directions = np.c_[x, np.ones(400), x[:, 0] ** 2]
    variances = np.mean(((design.sample(2000, rng=0) - 0.5) @ directions) ** 2, axis=0)
    assert (variances < 1.1 * np.diag(directions.T @ design.covariance_bound() @ directions)).all()
    assert variances[0] < 0.15 * 400 / 4


def test_the_mse_bound_is_a_ridge_loss():
    y, phi, x = X[:, 0] + X[:, 1] ** 2, 0.3, X / np.linalg.norm(X, axis=1).max()
    mu = y / (2 * P) + (y - 1) / (2 * (1 - P))
    beta = Ridge(alpha=phi / (1 - phi), fit_intercept=False).fit(x, mu).coef_
    loss = np.sum((mu - x @ beta) ** 2) / phi + beta @ beta / (1 - phi)
    assert GSW(X, phi=phi, p=P).mse_bound(y, y - 1) == pytest.approx(loss / 60**2)


@given(
    st.integers(1, 40),
    st.integers(1, 50),
    st.sampled_from([1e-15, 1e-6, 0.5, 1.0]),
    st.sampled_from([0.5, 0.25, 1 / 3, 0.01]),
    st.integers(0, 99),
)
def test_balanced_sizes_are_exact_whatever_the_covariates(n, d, phi, p, seed):
    x = np.random.default_rng(seed).integers(2, size=(n, d))
    design = GSW(np.c_[x, x[:, 0], np.ones(n)], phi=phi, p=p, balanced=True)
    sample = design.sample(50, rng=seed)
    assert np.isin(sample, (0, 1)).all()
    assert np.abs(sample.sum(axis=1) - n * p).max() < 1 - 1e-9


def test_a_balanced_walk_knows_its_sizes_and_disowns_the_bounds():
    design = GSW(X[:9], balanced=True)
    with pytest.raises(designs.ImpossibleAssignmentError, match=r"3 treated units.*4 or 5"):
        design.check([1, 1, 1, 0, 0, 0, 0, 0, 0])
    for bound in (design.covariance_bound, lambda: design.mse_bound(X[:9, 0])):
        with pytest.raises(InputError, match="do not hold with balanced"):
            bound()
    assert list(design.frontier([0.5], outcome=X[:9, 0], draws=9)) == ["phi", "imbalance", "mse"]


def test_a_seed_gives_the_same_walks_on_any_number_of_threads(monkeypatch):
    samples = []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        with threadpool_limits(threads):
            samples.append(GSW(X, kernel="gaussian").sample(1500, rng=5))
    np.testing.assert_array_equal(*samples)
    assert len(np.unique(samples[0], axis=0)) == 1500


def test_a_large_walk_needs_no_square_matrix():
    x = np.random.default_rng(0).standard_normal((20_000, 5))
    GSW(X).sample(rng=0)
    tracemalloc.start()
    z = GSW(x).sample(rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * x.nbytes
    assert np.abs((2 * z - 1) @ x).max() < 40  # against about 140 for independent assignment


CENTRED = X - X.mean(axis=0)
SPREAD = np.mean(np.sum(CENTRED**2, axis=1))


@pytest.mark.parametrize(
    ("options", "gram"),
    [
        ({"kernel": "linear"}, X @ X.T),
        ({"kernel": "gaussian"}, rbf_kernel(X, gamma=1 / SPREAD)),
        ({"kernel": "exponential", "bandwidth": 2}, np.exp(CENTRED @ CENTRED.T / 4)),
        (
            {"kernel": "polynomial", "degree": 3, "bandwidth": 1},
            polynomial_kernel(CENTRED, degree=3, gamma=1 / 3),
        ),
        ({"kernel": rbf_kernel}, rbf_kernel(X)),
        ({"kernel": lambda a, b: (a @ b.T).astype(np.float32)}, X @ X.T),
    ],
)
def test_features_reproduce_the_kernel(options, gram):
    features = GSW(X, **options).features
    np.testing.assert_allclose(features @ features.T, gram / gram.max(), atol=1e-6)


def test_a_table_is_standardized_and_matched_by_label():
    table = pd.DataFrame(
        {"pay": 1e5 * X[:6, 0], "one": 0.1, "site": pd.Categorical(list("aabbbc"), list("abcd"))},
        index=list("uvwxyz"),
    )
    p = pd.Series(P[:6], table.index)
    design = GSW(table, p=p[::-1])
    sites = pd.get_dummies(table["site"].astype(str), dtype=float)
    expected = np.c_[stats.zscore(X[:6, 0], ddof=1), np.zeros(6), sites - sites.mean()]
    np.testing.assert_allclose(design.features, expected / np.linalg.norm(expected, axis=1).max())
    np.testing.assert_array_equal(design.p, p)
    np.testing.assert_allclose(GSW(1e200 * X).features, X / np.linalg.norm(X, axis=1).max())


def test_the_frontier_trades_balance_for_robustness():
    y = X @ [1, 1, 0] + np.random.default_rng(1).standard_normal(60)
    design = GSW(X)
    before = design.sample(rng=0)
    table = design.frontier([0.05, 0.5, 1], outcome=y, draws=4000, rng=0)
    np.testing.assert_allclose(table["worst_case_bound"], [20, 2, 1])
    assert table["imbalance"].is_monotonic_increasing
    assert table["imbalance"].iloc[-1] == pytest.approx(1, abs=0.05)
    assert table["mse"].iloc[-1] == pytest.approx(4 * (y @ y) / 60**2, rel=0.07)
    assert (table["imbalance"] < table["imbalance_bound"])[:2].all()
    assert (table["mse"] < table["mse_bound"])[:2].all()
    np.testing.assert_array_equal(design.sample(rng=0), before)


def test_the_chosen_phi_minimizes_the_bound():
    noise = np.random.default_rng(1).standard_normal(60)
    y, grid = X @ [1, 1, 0] + noise, np.linspace(0.01, 1, 100)
    best = grid[np.argmin([GSW(X, phi=phi).mse_bound(y) for phi in grid])]
    assert GSW(X).choose_phi(y) == pytest.approx(best, abs=0.01)
    assert GSW(X).choose_phi(X[:, 0], min_phi=0.2) == 0.2
    assert GSW(X).choose_phi(noise - X @ np.linalg.lstsq(X, noise)[0]) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": 0}, "phi must be a number above 0 and at most 1"),
        ({"phi": 1.5}, "phi must"),
        ({"phi": np.nan}, "phi must"),
        ({"rho": -0.1}, "rho must"),
        ({"p": 1}, "above 0 and below 1"),
        ({"p": P[:5]}, "5 values"),
        ({"p": pd.Series(P[:5])}, "5 values"),
        ({"balanced": "yes"}, "True or False"),
        ({"kernel": "rbf"}, "Unknown kernel"),
        ({"kernel": X @ X.T}, "For a Gram matrix"),
        ({"kernel": lambda a, b: 1.0}, "60 × 60"),
        ({"kernel": lambda a, b: np.abs(a[:, :1] - b[:, 0])}, "positive semidefinite"),
        ({"degree": 3}, "polynomial"),
        ({"bandwidth": 1}, "no bandwidth"),
        ({"kernel": "exponential", "bandwidth": 1e-200}, "too small"),
        ({"scale": "minmax"}, "Unknown scale"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        GSW(X, **options)
