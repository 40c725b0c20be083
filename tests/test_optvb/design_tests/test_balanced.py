"""Inference under balancing designs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

import designs
import optvb
from optvb import InputError, OptvbWarning, analyze_walk, bootstrap_test, randomization_test

RNG = np.random.default_rng(0)
X = RNG.standard_normal((80, 3))
P = RNG.uniform(0.3, 0.7, 80)
Y = X @ [2, -1, 1] + RNG.standard_normal(80)
PURE = designs.KernelAllocation(X[:12], strategy="pure", rng=0)


def test_a_walk_has_exact_weights_and_a_simulated_covariance():
    design = designs.GSW(X[:20], p=P[:20], phi=0.2)
    problem = optvb.Problem(design, estimator="horvitz_thompson", draws=20_000, rng=0)
    y, sample = Y[:20], design.sample(20_000, rng=1)
    estimates = (sample @ (y / P[:20]) - (1 - sample) @ (y / (1 - P[:20]))) / 20
    assert np.r_[y, y] @ (problem.covariance @ np.r_[y, y]) == pytest.approx(estimates.var(), 0.05)
    assert np.linalg.eigvalsh(np.asarray(problem.covariance))[0] > -1e-12
    result = optvb.optimize(problem).estimate(y, sample[0])
    assert result.estimate == pytest.approx(estimates[0])
    assert result.certificate.basis == "simulated"


def test_the_optimized_interval_keeps_the_walks_gain():
    design = designs.GSW(X, phi=0.1, balanced=True)
    bound = optvb.optimize(optvb.Problem(design, rng=0))
    intervals = np.array([bound.estimate(Y + z, z).conf_int() for z in design.sample(400, rng=1)])
    assert np.mean((intervals[:, 0] < 1) & (intervals[:, 1] > 1)) > 0.925
    assert np.diff(intervals).mean() < 0.6 * 2 * 1.96 * Y.std() * np.sqrt(4 / 80)


@pytest.mark.parametrize(
    "design",
    [
        designs.KernelAllocation(X[:14], strategy="uniform", candidates=50, rng=0),
        designs.Rerandomized(designs.Complete(14, 5), X[:14], acceptance=0.1),
        designs.optimal_pairs(X[:14]),
        designs.covariate_blocks(X[:14]),
    ],
    ids=str,
)
def test_listed_designs_give_conservative_bounds(design):
    bound = optvb.optimize(optvb.Problem(design, estimator="horvitz_thompson"))
    rows, chances = design.enumerate()
    p, y = design.arm_probabilities[:, 1], Y[:14]
    estimates = (rows @ ((y + X[:14, 0]) / p) - (1 - rows) @ (y / (1 - p))) / 14
    theta = np.r_[y + X[:14, 0], y]
    assert chances @ estimates == pytest.approx(X[:14, 0].mean())
    assert theta @ (bound.matrix @ theta) >= chances @ (estimates - X[:14, 0].mean()) ** 2 - 1e-12
    assert bound.certificate.basis == "exact"


def test_a_walk_over_clusters_is_analysed_by_both_routes():
    clusters = np.array([f"c{i % 30}" for i in range(80)])
    totals = pd.DataFrame(X).groupby(clusters).sum()
    inner = designs.GSW(totals[::-1], p=0.4, scale="none")
    design = designs.Clustered(clusters, inner)
    z = design.sample(rng=0)
    by_cluster = pd.DataFrame({"y": Y, "z": z}).groupby(clusters).agg({"y": "sum", "z": "max"})
    ours, collapsed = analyze_walk(Y, z, design), analyze_walk(by_cluster.y, by_cluster.z, inner)
    np.testing.assert_allclose(ours.conf_int(), np.multiply(collapsed.conf_int(), 30 / 80))
    optimized = optvb.analyze(Y, z, design, estimator="horvitz_thompson", rng=0)
    assert optimized.estimate == pytest.approx(ours.estimate)


@pytest.mark.parametrize("d", [3, 30])
def test_the_ridge_estimate_equals_refitting_without_each_unit(d):
    x = np.random.default_rng(d).standard_normal((20, d))
    design = designs.GSW(x, phi=0.3, p=P[:20])
    z, loss = design.sample(rng=0), 0.0
    for arm, chances in ((z == 1, P[:20]), (z == 0, 1 - P[:20])):
        F, y, w = design.features[arm], (Y[:20] / chances)[arm], 1 / chances[arm]
        ridge = Ridge(alpha=0.3 / 0.7, fit_intercept=False)
        loss += np.sum(ridge.fit(F, y, w).coef_ ** 2) / 0.7
        for others in ~np.eye(len(y), dtype=bool):
            fitted = ridge.fit(F[others], y[others], w[others]).predict(F)
            loss += (w * (y - fitted) ** 2)[~others].item() / 0.3
    result = analyze_walk(Y[:20], z, design, confidence_level=0.9)
    assert result.variance == pytest.approx(loss / 2 / 20**2)
    radius = result.conf_int()[1] - result.estimate
    assert 2 * np.exp(-(radius**2) / (2 * result.variance)) == pytest.approx(0.1)
    at_its_p_value = analyze_walk(Y[:20] + 9 * z, z, design)
    edge = analyze_walk(Y[:20] + 9 * z, z, design, confidence_level=1 - at_its_p_value.p_value)
    assert edge.tidy().loc[0, "conf_low"] == pytest.approx(0, abs=1e-6)
    assert "subgaussian" in repr(result)


@pytest.mark.parametrize("options", [{"p": P}, {"phi": 1}, {"phi": 0.05, "kernel": "gaussian"}])
def test_the_subgaussian_interval_is_conservative(options):
    design = designs.GSW(X, **options)
    results = [analyze_walk(Y, z, design) for z in design.sample(300, rng=0)]
    assert np.mean([r.variance for r in results]) >= design.mse_bound(Y) * (1 - 1e-12)
    assert np.mean([r.p_value > 0.05 for r in results]) > 0.97


def test_the_walks_analysis_refuses_what_it_does_not_cover():
    for design in (designs.Complete(80), designs.GSW(X, balanced=True)):
        with pytest.raises(InputError, match="analyze"):
            analyze_walk(Y, design.sample(rng=0), design)
    design = designs.GSW(X)
    with pytest.raises(InputError, match="missing or infinite for unit 3"):
        analyze_walk(np.where(np.arange(80) == 3, np.nan, Y), design.sample(rng=0), design)
    with pytest.warns(OptvbWarning, match="standard error is zero"):
        analyze_walk(0 * Y, design.sample(rng=0), design)


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_the_randomization_test_agrees_with_scipy(alternative):
    z = np.array([1, 0, 0, 1, 0, 0, 1, 0, 0, 1])
    y = 1e6 + Y[:10].round()
    theirs = stats.permutation_test(
        (y[z == 1] - 2, y[z == 0]), lambda a, b: a.sum(), alternative=alternative
    )
    design = designs.Complete(10, 4)
    for statistic in (None, lambda y, z: y @ z):
        ours = randomization_test(
            y, z, design, effect=2, alternative=alternative, statistic=statistic
        )
        assert ours.p_value == pytest.approx(theirs.pvalue)
        assert ours.draws is None


def test_the_randomization_test_gives_fishers_answer_for_darwins_maize():
    eighths = np.array([49, -67, 8, 16, 6, 23, 28, 41, 14, 29, 56, 24, 75, 60, -48])
    design = designs.Paired(np.tile(np.arange(15), 2))
    test = randomization_test(np.r_[eighths, np.zeros(15)], np.repeat([1, 0], 15), design)
    assert test.p_value == pytest.approx(1726 / 2**15)
    assert test.tidy().loc[0, "statistic"] == pytest.approx(314 / 15)


@pytest.mark.parametrize(
    "design",
    [
        designs.Bernoulli(7, P[:7]),
        designs.Complete(6, arm_sizes=[1, 2, 3]),
        designs.Rerandomized(designs.Complete(11, 4), X[:11], acceptance=0.2),
    ],
    ids=str,
)
def test_the_randomization_test_holds_every_level_exactly(design):
    rows, chances = design.enumerate()
    p_values = np.array(
        [
            randomization_test(
                Y[: design.n] + (z == 1), z, design, effect=1, contrast=(1, 0)
            ).p_value
            if np.ptp(z)
            else 1.0
            for z in rows
        ]
    )
    assert all(chances[p_values <= level].sum() <= level + 1e-12 for level in p_values)
    assert chances[p_values <= 0.2].sum() > 0.15


def test_the_simulated_test_holds_its_level_and_keeps_the_walks_gain():
    design = designs.GSW(X[:40], phi=0.1, balanced=True)
    rng = np.random.default_rng(0)

    def rejections(effect, assumed):
        tests = (
            randomization_test(Y[:40] + effect * z, z, assumed, draws=39, rng=rng)
            for z in design.sample(400, rng=rng)
        )
        return np.mean([test.p_value <= 0.1 for test in tests])

    assert rejections(0, design) == pytest.approx(0.1, abs=0.04)
    assert rejections(1, design) > 2 * rejections(1, designs.Complete(40))


def test_a_pure_strategy_warns_that_no_randomization_test_can_reject():
    z = PURE.sample(rng=0)
    with pytest.warns(OptvbWarning, match="two assignments"):
        assert randomization_test(Y[:12] + 100 * z, z, PURE).p_value == 1


@pytest.mark.parametrize("design", [PURE, designs.Clustered(np.arange(24) // 2, PURE)], ids=str)
def test_a_pure_strategy_gives_no_interval_silently(design):
    z = design.sample(rng=0)
    with pytest.warns(OptvbWarning, match="two assignments"):
        result = optvb.analyze(Y[: design.n] + 100 * z, z, design, estimator="horvitz_thompson")
    assert result.conf_int()[0] < 0
    assert "two assignments" in str(result.certificate)


@pytest.mark.parametrize(
    "design",
    [
        designs.KernelAllocation(X[:12], strategy="uniform", candidates=5, rng=0),
        designs.Rerandomized(designs.Complete(12), X[:12]),
    ],
    ids=str,
)
def test_few_assignments_bring_a_warning(design):
    with pytest.warns(OptvbWarning, match="only 10 equally likely"):
        optvb.Problem(design)


def bootstrap_rejections(kernel, noise, effect, experiments, **options):
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(experiments):
        x = rng.uniform(-1, 1, (16, 1 if effect else 5))
        design = designs.KernelAllocation(x, kernel=kernel, strategy="pure", rng=rng)
        z = design.sample(rng=rng)
        y = x[:, 0] + noise * rng.standard_normal(16) + effect * z
        rejected += bootstrap_test(y, z, design, draws=19, rng=rng, **options).p_value <= 0.1
    return rejected / experiments


def test_the_bootstrap_test_holds_its_level_where_the_published_one_does_not():
    assert bootstrap_rejections("gaussian", 3, 0, 150) < 0.13
    assert bootstrap_rejections("gaussian", 3, 0, 150, corrected=False) > 0.17


def test_the_bootstrap_test_has_power_under_a_pure_strategy():
    assert bootstrap_rejections("linear", 0.1, 0.3, 30) > 0.7


def test_the_bootstrap_test_follows_its_seed_and_its_hypothesis():
    z = PURE.sample(rng=0)
    first = bootstrap_test(Y[:12], z, PURE, draws=45, rng=1)
    shifted = bootstrap_test(Y[:12] + 5 * z + 7, z, PURE, effect=5, draws=45, rng=1)
    assert first.p_value == shifted.p_value
    assert "45 draws" in repr(first)
    mixed = designs.KernelAllocation(X[:12], candidates=5, rng=0)
    z = mixed.sample(rng=0)
    assert bootstrap_test(X[:12, 0] + 9 * z, z, mixed, draws=9, rng=0).statistic > 8


@pytest.mark.parametrize(
    ("test", "options", "message"),
    [
        (bootstrap_test, {}, "Use randomization_test"),
        (randomization_test, {"effect": np.nan}, "finite number"),
        (randomization_test, {"alternative": "up"}, "Unknown alternative"),
        (randomization_test, {"contrast": (2, 0)}, "two of the arms"),
        (randomization_test, {"statistic": lambda y, z: np.nan}, "one finite number"),
    ],
)
def test_bad_options_are_named(test, options, message):
    with pytest.raises(InputError, match=message):
        test(Y[:4], [0, 1, 0, 1], designs.Complete(4), **options)
