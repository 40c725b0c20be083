"""Merging twins changes nothing but the cost: against enumeration, and the unmerged problem."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import designs
import optvb
from optvb import Frobenius, Operator, Trace
from optvb.matrices.twins import TwinMatrix
from optvb.problem import network
from optvb.solvers import partition
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")

GRAPH = nx.watts_strogatz_graph(48, 4, 0.1, seed=3)
CLUSTERS = np.repeat(np.arange(8), [4, 8, 6, 5, 7, 6, 3, 9])
COINS = designs.Clustered(CLUSTERS, designs.Bernoulli(8, np.linspace(0.3, 0.6, 8)))
FIXED = designs.Clustered(CLUSTERS, designs.Complete(8, 3))
CASES = {
    "global": (COINS, designs.GlobalExposure(GRAPH), ("treated", "control")),
    "threshold": (FIXED, designs.GlobalExposure(GRAPH, threshold=0.7), ("treated", "control")),
    "shares": (COINS, designs.ShareExposure(GRAPH, cuts=[0, 1]), ("treated:100%", "control:0%")),
    "neighbours": (FIXED, designs.NeighborExposure(GRAPH), ("direct", "control")),
}


def both(name, listed=False, **options):
    """The problem over all units, and over its twins."""
    design, exposure, contrast = CASES[name]
    options |= {"exposure": exposure, "contrast": contrast, "units": "exposable"}
    whole = optvb.Problem(design, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "FEWEST_MERGED", 0)
        if listed:
            patch.setattr(network, "ALWAYS_DENSE", 0)
            patch.setattr(network, "_DENSE_SHARE", 2)
        merged = optvb.Problem(design, **options)
    assert isinstance(merged.covariance, TwinMatrix)
    return whole, merged


def assert_same(found, expected, tolerance=1e-12):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from([0.55, 0.75, 1.0]), st.sampled_from([2, 3]))
def test_twins_are_exactly_the_events_that_always_agree(seed, threshold, arms):
    rng = np.random.default_rng(seed)
    graph = nx.gnm_random_graph(20, 35, seed=seed, directed=bool(seed % 2))
    design = designs.Clustered(
        rng.permutation(np.arange(20) % 5),
        designs.Bernoulli(5, arm_probabilities=np.arange(1, arms + 1) / sum(range(arms + 1))),
    )
    if arms == 2 and seed % 3:
        exposure = designs.GlobalExposure(graph, threshold=threshold)
    else:
        exposure = designs.ShareExposure(graph, cuts=[threshold], treated=1)
    got = exposure(design.enumerate()[0])
    truth = np.hstack([got == level for level in exposure.levels]).T
    level = np.repeat(np.arange(len(exposure.levels)), 20)
    classes = designs.exposure_probabilities(design, exposure).twins(np.arange(len(truth)))
    agree = (truth[:, None] == truth).all(axis=2) & (level[:, None] == level)
    np.testing.assert_array_equal(classes[:, None] == classes, agree)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_matrices_bounds_and_intervals_are_the_same(name, listed, tmp_path):
    whole, merged = both(name, listed)
    rng = np.random.default_rng(0)
    right = rng.normal(size=(len(whole.covariance), 2))
    for part in ("covariance", "joint", "unobservable"):
        expected, found = getattr(whole, part), getattr(merged, part)
        assert_same(found, expected)
        assert_same(found @ right, np.asarray(expected) @ right)
        assert_same(found.diagonal(), expected.diagonal())
    y, z = rng.normal(size=48), whole.design.sample(rng=1)
    for make, tolerance in ((optvb.aronow_samii, 1e-12), (optvb.optimize, 1e-7)):
        expected, found = make(whole), make(merged)
        oracle.assert_valid(found)
        assert isinstance(found.matrix, TwinMatrix)
        assert_same(found.matrix, expected.matrix, tolerance)
        assert_same(found.matrix[:9, 3:], expected.matrix[:9, 3:], tolerance)
        assert_same(found.slack @ right, expected.slack @ right, 10 * tolerance)
        for norm in (Frobenius(), Trace(), Operator()):
            assert norm(found) == pytest.approx(norm(expected), 1e-7)
        assert found.stability(draws=16).df == pytest.approx(expected.stability(draws=16).df)
        interval = expected.estimate(y, z).conf_int()
        assert found.estimate(y, z).conf_int() == pytest.approx(interval, 1e-6)
        found.save(tmp_path / "bound")
        loaded = optvb.load(tmp_path / "bound")
        assert loaded.estimate(y, z).conf_int() == found.estimate(y, z).conf_int()


@pytest.mark.parametrize("kind", ["trace", "operator", "target"])
def test_other_objectives_reach_the_same_optimum(kind):
    whole, merged = both("global")
    target = optvb.Targeted(np.diag(np.linspace(1, 2, 96)))
    f = {"trace": Trace(), "operator": Operator(), "target": target}[kind]
    bound = optvb.optimize(merged, f)
    oracle.assert_valid(bound)
    assert f(bound) == pytest.approx(f(optvb.optimize(whole, f)), 1e-4)
    assert bound.certificate.admissible
    assert optvb.check_admissibility(bound).verdict == "admissible"


def test_patches_are_cut_after_the_twins_are_merged(monkeypatch, tmp_path):
    monkeypatch.setattr(partition, "PATCH_ORDER", 20)
    whole, merged = both("global", listed=True)
    bound = optvb.optimize(merged, solver="patches")
    oracle.assert_valid(bound)
    best, base = Frobenius()(optvb.optimize(whole)), np.linalg.norm(whole.covariance)
    value = Frobenius()(bound)
    assert best < value < 1.1 * best
    assert value - best <= bound.certificate.gap * (value - base)
    bound.save(tmp_path / "bound")
    assert_same(optvb.load(tmp_path / "bound").matrix, bound.matrix)


def test_rare_twins_are_unobservable_together_as_before():
    whole, merged = both("global", min_joint=0.2)
    assert_same(merged.unobservable, whole.unobservable)
    assert_same(optvb.optimize(merged).matrix, optvb.optimize(whole).matrix, 1e-6)


def test_a_damaged_bound_over_twins_is_invalid():
    problem = both("global")[1]
    B = optvb.aronow_samii(problem).matrix
    for damaged in (
        TwinMatrix(B.merging, B.of_classes, within=-B.within_classes),
        TwinMatrix(B.merging, problem.covariance.of_classes),
    ):
        assert not optvb.Bound(problem, damaged).certificate.valid


@pytest.mark.parametrize("shares", [False, True])
def test_a_fixed_number_of_treated_clusters_needs_no_list_of_all_pairs(shares, monkeypatch):
    graph = nx.watts_strogatz_graph(160, 4, 0.03, seed=1)
    design = designs.Clustered(np.arange(160) // 4, designs.Complete(40, 17))
    options = {"exposure": designs.GlobalExposure(graph), "contrast": ("treated", "control")}
    if shares:
        exposure = designs.ShareExposure(graph, cuts=[0, 1])
        options = {"exposure": exposure, "contrast": ("treated:100%", "control:0%")}
    whole = optvb.Problem(design, **options)
    for name in ("FEWEST_MERGED", "ALWAYS_DENSE", "CROWDED"):
        monkeypatch.setattr(network, name, 0)
    merged = optvb.Problem(design, **options)
    assert merged.covariance.of_classes.pattern.distant is not None
    for part in ("covariance", "joint", "unobservable"):
        assert_same(getattr(merged, part), getattr(whole, part))
    y, z = np.random.default_rng(0).normal(size=160), design.sample(rng=1)
    expected, found = (optvb.aronow_samii(each).estimate(y, z) for each in (whole, merged))
    assert found.conf_int() == pytest.approx(expected.conf_int())
