"""Audits by symmetry, against the same audits over a list of every assignment."""

from operator import attrgetter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import designs
import optvb
from optvb.admissibility import expectation, routes
from tests.test_optvb.admissibility.test_admissibility import assert_evidence

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")


def clustered(sizes, design):
    return designs.Clustered(np.repeat(np.arange(len(sizes)), sizes), design)


def blocked(sizes, treated):
    return designs.Blocked(np.repeat(np.arange(len(sizes)), sizes), dict(enumerate(treated)))


def assert_same_as_listed(problem, variance_estimator, **options):
    """Compact storage and no listing on one side; no symmetry at all on the other."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(expectation, "_DENSE_ORDER", 0)
        patch.setattr(routes, "is_listable", lambda design: False)
        patch.setattr(routes, "_QUICK_SECONDS", 0)
        found = optvb.audit(problem, variance_estimator)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routes, "design_symmetries", lambda *arguments: [])
        listed = optvb.audit(problem, options.get("built_in", variance_estimator))
    assert (found.basis, found.verdict) == ("exact", listed.verdict)
    for matrix in ("matrix", "problem.covariance", "problem.joint", "problem.unobservable"):
        read = attrgetter(matrix)
        np.testing.assert_allclose(read(found.bound), read(listed.bound), atol=1e-11)
    assert found.worst_ratio_limits == pytest.approx((listed.worst_ratio,) * 2, abs=1e-7)
    assert found.bound.certificate.undefined_probability == pytest.approx(
        listed.bound.certificate.undefined_probability
    )
    assert_evidence(found)


FEW_SIZES = clustered([1, 3, 2, 1, 3, 2, 2], designs.Complete(7, 3))
IN_BLOCKS = clustered([1, 2, 1, 2, 2, 1, 2, 1, 3, 3, 3, 3], blocked([4, 4, 4], [2, 2, 2]))
COINS = designs.Bernoulli(9, 0.4)
THREE_ARMS = designs.Bernoulli(7, arm_probabilities=[0.3, 0.2, 0.5])
TWO_STAGES = designs.TwoStage(np.arange(12) % 4, designs.Complete(4), [1 / 3, 2 / 3])
UNEVEN_STAGES = designs.TwoStage(
    np.repeat(range(5), [2, 3, 2, 3, 2]), designs.Bernoulli(5, 0.6), [0, 0.5]
)
CASES = [
    (TWO_STAGES, "cr2", {"contrast": (3, 2)}),
    (TWO_STAGES, "hc1", {"contrast": (3, 1)}),
    (UNEVEN_STAGES, "cr1", {"contrast": (3, 0)}),
    (UNEVEN_STAGES, "aronow_samii", {"contrast": (3, 2)}),
    (clustered([3] * 7, designs.Complete(7, 3)), "cr2", {}),
    (FEW_SIZES, "cr2", {}),
    (FEW_SIZES, "cr3", {"estimator": "horvitz_thompson"}),
    (FEW_SIZES, "hc1", {"units": np.arange(14) > 3}),
    (FEW_SIZES, "aronow_samii", {}),
    (IN_BLOCKS, "blocked_cr2", {}),
    (IN_BLOCKS, "cr1", {"estimator": "ols"}),
    (clustered([2] * 8, designs.Paired(np.arange(8) % 4)), "paired", {}),
    (blocked([2, 2, 3, 3, 5], [1, 1, 1, 1, 2]), "pashley_miratrix_grouped", {}),
    (blocked([2, 2, 2, 2], [1, 1, 1, 1]), "hc2", {}),
    (COINS, "hc2", {}),
    (COINS, "hc0", {"estimator": "horvitz_thompson"}),
    (COINS, "horvitz_thompson", {}),
    (designs.Bernoulli(9, np.tile([0.3, 0.5, 0.6], 3)), "hc3", {}),
    (clustered([2, 2, 2, 3, 3, 3], designs.Bernoulli(6, 0.4)), "cr2", {}),
    (THREE_ARMS, "neyman", {"contrast": (2, 0)}),
    (THREE_ARMS, "hc0", {"contrast": {0: -1, 1: 0.5, 2: 0.5}}),
    (
        clustered([1, 2] * 3 + [2], designs.Complete(7, arm_sizes=[2, 2, 3])),
        "cr2",
        {"contrast": (2, 1)},
    ),
    (designs.Complete(10, 4), "hc1", {"estimator": "lin", "covariates": np.arange(10) % 2}),
]


@pytest.mark.parametrize(("design", "name", "options"), CASES)
def test_symmetry_gives_what_listing_does(design, name, options):
    assert_same_as_listed(optvb.Problem(design, **options), name)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    sizes=st.lists(st.integers(2, 3), min_size=8, max_size=8),
    inner=st.sampled_from(
        [
            designs.Complete(8, 3),
            designs.Bernoulli(8, 0.6),
            blocked([4, 4], [1, 2]),
            blocked([2] * 4, [1] * 4),
        ]
    ),
    name=st.sampled_from(["hc0", "hc3", "cr0", "cr1", "cr2", "cr3", "neyman"]),
    estimator=st.sampled_from(["hajek", "horvitz_thompson", "difference_in_means", "wls"]),
)
def test_any_clustered_design(sizes, inner, name, estimator):
    assert_same_as_listed(optvb.Problem(clustered(sizes, inner), estimator=estimator), name)


def cr2_by_hand(clusters, arms=(1, 0)):
    """CR2 for a difference in means, which is NaN with one cluster in an arm."""

    def variance(y, z):
        total = 0.0
        for arm in arms:
            codes = np.unique(clusters[z == arm], return_inverse=True)[1]
            shares = np.bincount(codes) / len(codes)
            scores = np.bincount(codes, y[z == arm] - y[z == arm].mean()) / len(codes)
            total += np.sum(scores**2 / (1 - shares))
        return total

    return variance


@pytest.mark.parametrize(
    ("design", "contrast"),
    [
        (FEW_SIZES, (1, 0)),
        (IN_BLOCKS, (1, 0)),
        (COINS, (1, 0)),
        (TWO_STAGES, (3, 1)),
        (THREE_ARMS, (2, 0)),
    ],
)
def test_a_function_is_read_at_a_few_units(design, contrast):
    clusters = np.arange(design.n) if design.clusters is None else design.clusters
    problem = optvb.Problem(design, contrast=contrast)
    assert_same_as_listed(problem, cr2_by_hand(clusters, contrast), built_in="cr2")


def test_both_matrices_are_conditional_on_the_variance_estimate_being_defined():
    report = optvb.audit(optvb.Problem(COINS), "hc2")
    Z, chances = COINS.enumerate()
    kept = (Z.sum(axis=1) >= 2) & (Z.sum(axis=1) <= 7)
    theta = np.random.default_rng(0).normal(1, 1, (2, 9))
    arms = [(theta[0, z == 1], theta[1, z == 0]) for z in Z[kept]]
    effects = [one.mean() - other.mean() for one, other in arms]
    variances = [sum(y.var(ddof=1) / len(y) for y in pair) for pair in arms]
    theta = theta.ravel()
    A, B = report.bound.problem.covariance, report.bound.matrix
    assert theta @ A @ theta == pytest.approx(np.cov(effects, aweights=chances[kept], bias=True))
    assert theta @ B @ theta == pytest.approx(np.average(variances, weights=chances[kept]))
    assert report.verdict == "admissible"
    assert f"{chances[~kept].sum():.3g}" in report.reason


@pytest.mark.parametrize("scale", [1, 10])
def test_the_sizes_that_people_use(scale):
    count = 36 * scale
    trial = optvb.Problem(clustered([20] * count, designs.Complete(count)))
    coins = optvb.Problem(designs.Bernoulli(150 * scale, 0.4))
    for problem, estimator in [
        (trial, "cr2"),
        (trial, cr2_by_hand(trial.design.clusters)),
        (coins, "hc2"),
    ]:
        report = optvb.audit(problem, estimator)
        assert (report.verdict, report.basis) == ("admissible", "exact")
        assert type(report.bound.matrix).__name__ == "ExchangeableMatrix"
    report = optvb.audit(trial, "cr0")
    assert report.verdict == "invalid"
    assert report.worst_ratio_limits == pytest.approx((1 - 2 / count,) * 2)


def test_a_function_that_tells_clusters_apart_is_not_taken_for_symmetric():
    design = clustered([2] * 6, designs.Complete(6))
    honest = cr2_by_hand(design.clusters)
    scale = np.where(np.arange(12) == 5, 0.9, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routes, "_QUICK_SECONDS", 0)
        report = optvb.audit(optvb.Problem(design), lambda y, z: honest(y * scale, z))
    assert report.verdict == "invalid"
    assert "alike" not in report.reason


def test_asymmetry_at_a_rare_treated_count_is_found():
    def variance(y, z):
        neyman = sum(y[z == arm].var(ddof=1) / (z == arm).sum() for arm in (0, 1))
        return neyman + y[0] ** 2 * (z.sum() == 38)

    report = optvb.audit(optvb.Problem(designs.Bernoulli(40, 0.4)), variance, max_calls=5000)
    assert report.verdict == "inconclusive"


def test_a_function_may_tell_equal_blocks_apart():
    blocks = np.arange(60) // 10

    def variance(y, z):
        cells = y[np.lexsort((z, blocks))].reshape(6, 2, 5)
        return np.linspace(1, 2, 6) @ cells.var(axis=2, ddof=1).sum(axis=1) / 5 / 36

    report = optvb.audit(optvb.Problem(designs.Blocked(blocks, 5)), variance)
    assert (report.verdict, report.basis) == ("inadmissible", "exact")
    assert report.typical_ratio == pytest.approx(3)


def test_a_symmetric_function_beside_an_estimator_that_is_not():
    x = np.random.default_rng(0).normal(size=12)
    problem = optvb.Problem(designs.Complete(12, 5), estimator="ols", covariates=x)
    report = optvb.audit(problem, cr2_by_hand(np.arange(12)), max_calls=1000)
    neyman = optvb.audit(optvb.Problem(problem.design), "neyman")
    assert report.basis == "exact"
    np.testing.assert_allclose(report.bound.matrix, neyman.bound.matrix, atol=1e-12)


def test_the_better_bound_can_be_used_and_saved(tmp_path):
    design = clustered([4] * 30, designs.Bernoulli(30, 0.4))
    better = optvb.audit(optvb.Problem(design), "cr3").dominating
    better.save(tmp_path / "better.bound")
    y, z = np.random.default_rng(0).normal(size=120), design.sample(rng=0)
    again = optvb.load(tmp_path / "better.bound")
    assert again.estimate(y, z).variance == pytest.approx(better.estimate(y, z).variance)


@pytest.mark.parametrize("contrast", [(3, 2), (3, 1), (2, 0)])
def test_cr2_is_valid_for_two_stages_with_equal_groups(contrast):
    design = designs.TwoStage(np.arange(800) // 20, designs.Complete(40, 16), [0.25, 0.75])
    report = optvb.audit(optvb.Problem(design, contrast=contrast), "cr2")
    assert report.basis == "exact"
    assert report.worst_ratio == pytest.approx(1)
