"""An interval covers, or a warning says why it may not. Ordinary experiments stay quiet."""

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import designs
import optvb
from optvb.errors import collected_advice


def kinds(work, *arguments, **options):
    with collected_advice() as advice:
        work(*arguments, **options)
    return {message.kind for message in advice}


def test_an_assignment_that_the_design_makes_very_unlikely_is_flagged():
    y, units = np.random.default_rng(0).normal(10, 1, 1000), np.arange(1000)
    bound = optvb.optimize(optvb.Problem(designs.Bernoulli(1000, 0.4)))
    with pytest.warns(optvb.OptvbWarning, match=r"250 of 1,000 units .* p=0\.4 makes very"):
        bound.estimate(y, units < 250)
    fewest = stats.binom.ppf(0.0005, 1000, 0.4)
    assert kinds(bound.estimate, y, units < fewest - 1) == {"unlikely_assignment"}
    assert kinds(bound.estimate, y, units < fewest) == set()


def test_an_unlikely_count_is_of_clusters_and_of_any_arm():
    y, units = np.random.default_rng(0).normal(size=600), np.arange(600)
    clustered = designs.Clustered(units // 6, designs.Bernoulli(100, np.linspace(0.3, 0.5, 100)))
    assert "unlikely_assignment" not in kinds(optvb.analyze, y, units % 60 < 18, clustered)
    with pytest.warns(optvb.OptvbWarning, match="75 of 100 clusters"):
        optvb.analyze(y, units % 24 < 18, clustered)
    three = designs.Bernoulli(600, arm_probabilities=[0.5, 0.4, 0.1])
    with pytest.warns(optvb.OptvbWarning, match="200 of 600 units are in arm 2"):
        optvb.analyze(y, units % 3, three, contrast=(1, 0))


def outcomes_of(design, treated, control, draws=150, **options):
    """The share of draws that warn, and of those that miss the effect with no warning."""
    bound = optvb.optimize(optvb.Problem(design, **options))
    warned, missed = np.zeros((2, draws), dtype=bool)
    for k, z in enumerate(design.sample(draws, rng=0)):
        with collected_advice() as advice:
            low, high = bound.estimate(np.where(z, treated, control), z).conf_int()
        warned[k] = bool(advice)
        missed[k] = not low <= np.mean(treated) - np.mean(control) <= high
    return warned.mean(), missed.mean(), (missed & ~warned).mean()


def test_rare_outcomes_do_not_miss_in_silence():
    rank = np.arange(120)
    warned, missed, silently = outcomes_of(designs.Complete(120, 30), rank < 8, rank < 1)
    assert warned == 1
    assert missed < 0.05
    assert silently == 0


@pytest.mark.parametrize("design", [designs.Complete(100, 40), designs.Paired(np.arange(100) // 2)])
def test_ordinary_outcomes_stay_quiet(design):
    noise = np.random.default_rng(0).normal(size=100)
    for y in (noise, noise > 0.5, np.exp(noise / 2)):
        assert outcomes_of(design, y, y, draws=40)[0] == 0


@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson", "adjusted"])
def test_extreme_outcomes_are_named_unless_the_design_cancels_them(estimator):
    rng, design = np.random.default_rng(0), designs.Paired(np.arange(200) // 2)
    noise, z = rng.normal(size=200), design.sample(rng=rng)
    bound = optvb.optimize(optvb.Problem(design, estimator=estimator))
    with pytest.warns(optvb.OptvbWarning, match="very skewed"):
        bound.estimate(np.exp(3 * noise), z)
    assert kinds(bound.estimate, noise + 30.0 * (design.blocks == 7), z) == set()


def test_hajek_with_very_unequal_chances_points_to_adjusted():
    y = np.random.default_rng(0).normal(size=400)
    wide = designs.Bernoulli(400, np.linspace(0.02, 0.98, 400))
    with pytest.warns(optvb.OptvbWarning, match='very unequal.*estimator="adjusted"'):
        optvb.analyze(y, wide.sample(rng=0), wide)
    assert kinds(optvb.analyze, y, wide.sample(rng=0), wide, estimator="adjusted") <= {"few_df"}
    narrow = designs.Bernoulli(400, np.linspace(0.3, 0.7, 400))
    fixed = designs.Blocked(np.arange(400) // 200, {0: 20, 1: 150})
    for design in (narrow, fixed):
        assert kinds(optvb.analyze, y, design.sample(rng=0), design) == set()


def test_somewhat_unequal_chances_are_enough_if_the_outcomes_follow_them():
    graph, design = nx.barabasi_albert_graph(200, 1, seed=0), designs.Bernoulli(200, 0.25)
    options = {"contrast": ("indirect", "control"), "units": "exposable", "min_probability": 0.01}
    bound = optvb.optimize(
        optvb.Problem(design, exposure=designs.NeighborExposure(graph), **options)
    )
    noise, z = np.random.default_rng(0).normal(size=200), design.sample(rng=0)
    degree = np.array([graph.degree[unit] for unit in range(200)])
    assert "unequal_probabilities" not in kinds(bound.estimate, noise, z)
    assert "unequal_probabilities" in kinds(bound.estimate, noise + degree, z)


def test_the_arms_of_a_group_do_not_cancel_into_a_false_skew():
    design = designs.TwoStage(np.arange(400) // 2, designs.Complete(200), [0.0, 0.5])
    bound = optvb.optimize(optvb.Problem(design, contrast=(3, 2)))
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=400)
        assert kinds(bound.estimate, noise, design.sample(rng=seed)) == set()
    assert "skewed_outcome" in kinds(bound.estimate, np.exp(3 * noise), design.sample(rng=0))
