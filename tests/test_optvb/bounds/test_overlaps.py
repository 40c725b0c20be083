"""The closed form for clustered networks, and when `optimize` returns it."""

import itertools

import networkx as nx
import numpy as np
import pytest

import designs
import optvb
from optvb.bounds import contest, cover, merged, optimize, overlaps
from optvb.bounds.overlaps import closed_form_bound
from optvb.problem import network
from tests.oracle import assert_valid

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")

GRAPH = nx.watts_strogatz_graph(40, 4, 0.15, seed=3)
CLUSTERS = np.repeat(np.arange(7), [4, 8, 6, 5, 7, 7, 3])
CHANCES = np.linspace(0.3, 0.65, 7)
COINS = designs.Clustered(CLUSTERS, designs.Bernoulli(7, CHANCES))
FIXED = designs.Clustered(CLUSTERS, designs.Complete(7, 3))
GLOBAL = ("treated", "control")
CASES = {
    "unequal chances": (COINS, designs.GlobalExposure(GRAPH), GLOBAL),
    "threshold": (COINS, designs.GlobalExposure(GRAPH, threshold=0.7), GLOBAL),
    "fixed numbers": (FIXED, designs.GlobalExposure(GRAPH), GLOBAL),
    "directed": (COINS, designs.GlobalExposure(np.triu(nx.to_numpy_array(GRAPH))), GLOBAL),
    "spillover": (FIXED, designs.NeighborExposure(GRAPH), ("indirect", "control")),
    "three exposures": (
        COINS,
        designs.GlobalExposure(GRAPH),
        {"treated": 1, "mixed": -0.3, "control": -0.7},
    ),
}


def problem_for(name, **options):
    design, exposure, contrast = CASES[name]
    options = {"estimator": "horvitz_thompson", "units": "exposable"} | options
    return optvb.Problem(design, exposure=exposure, contrast=contrast, **options)


def every_assignment(design):
    arms = np.array(list(itertools.product([0, 1], repeat=7)))
    if design is FIXED:
        arms = arms[arms.sum(axis=1) == 3]
        return arms[:, CLUSTERS], np.full(len(arms), 1 / len(arms))
    return arms[:, CLUSTERS], np.where(arms, CHANCES, 1 - CHANCES).prod(axis=1)


@pytest.fixture(params=["whole", "twins, by cluster"])
def storage(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(overlaps, "_REGION_ORDER", 1)
        monkeypatch.setattr(network, "FEWEST_MERGED", 0)
        monkeypatch.setattr(network, "ALWAYS_DENSE", 0)
        monkeypatch.setattr(network, "_DENSE_SHARE", 2)


@pytest.mark.parametrize("name", CASES)
def test_it_is_valid_by_enumeration(name, storage):
    problem = problem_for(name)
    assignments, chances = every_assignment(problem.design)
    levels, units = (problem.index.get_level_values(k).to_numpy() for k in (0, 1))
    seen = np.array([np.asarray(problem.exposure(z))[units] == levels for z in assignments])
    signs = np.array([problem.contrast[level] for level in levels])
    weights = seen / (chances @ seen) * signs / problem.units.sum()
    A = np.cov(weights.T, aweights=chances, bias=True)
    B = np.asarray(closed_form_bound(problem).matrix)
    assert not B[seen.T.astype(int) @ seen == 0].any()
    assert np.linalg.eigvalsh(B - A).min() > -1e-12
    assert np.trace(B) < np.trace(optvb.aronow_samii(problem).matrix)


def test_in_one_region_it_is_the_absolute_value_of_the_overlaps(monkeypatch):
    monkeypatch.setattr(overlaps, "_REGION_ORDER", 10**6)
    touched = (nx.to_numpy_array(GRAPH) + np.eye(40)) @ np.eye(7)[CLUSTERS]
    overlap = 1.0 * (touched @ touched.T > 0)
    values, vectors = np.linalg.eigh(overlap)
    absolute = vectors * np.abs(values) @ vectors.T
    expected = np.block([[absolute, -overlap], [-overlap, absolute]]) / 40**2
    slack = closed_form_bound(problem_for("unequal chances")).slack
    np.testing.assert_allclose(slack, expected, atol=1e-10)


@pytest.mark.parametrize("options", [{"min_joint": 0.02}, {"estimator": "hajek"}])
def test_other_problems_get_a_valid_bound_or_none(options, storage):
    bound = closed_form_bound(problem_for("unequal chances", **options))
    if bound is not None or "estimator" in options:
        assert_valid(bound)


def test_it_is_only_for_clustered_networks():
    switchback = designs.switchback(np.arange(24), 4)
    others = [
        optvb.Problem(COINS),
        optvb.Problem(designs.Bernoulli(40, 0.5), exposure=CASES["threshold"][1], contrast=GLOBAL),
        optvb.Problem(switchback, exposure=designs.CarryoverExposure(np.arange(24), 1)),
    ]
    assert [closed_form_bound(problem) for problem in others] == [None] * 3


@pytest.fixture
def large(monkeypatch):
    """Small problems count as too large to solve exactly."""
    monkeypatch.setattr(cover, "LARGEST_EXACT", 10)
    monkeypatch.setattr(merged, "_LARGEST_EXACT", 10)


def test_a_solve_that_meets_its_tolerance_is_kept():
    problem = problem_for("unequal chances")
    bound = optvb.optimize(problem)
    assert bound.certificate.gap <= 1e-6
    assert np.array_equal(bound.matrix, optvb.optimize(problem, solver="native").matrix)


def test_a_solve_that_runs_out_of_time_gives_way():
    problem = problem_for("unequal chances")
    with pytest.warns(optvb.OptvbWarning, match="time limit was reached, so it is a closed form"):
        bound = optvb.optimize(problem, time_limit=1e-9)
    assert np.array_equal(bound.matrix, closed_form_bound(problem).matrix)


@pytest.mark.parametrize("objective", [optvb.Frobenius(), optvb.Trace()])
@pytest.mark.parametrize("name", ["unequal chances", "spillover"])
def test_of_patches_and_the_closed_form_the_better_is_returned(name, objective, large, storage):
    problem = problem_for(name)
    rivals = closed_form_bound(problem), optvb.optimize(problem, objective, solver="patches")
    assert objective(optvb.optimize(problem, objective)) <= min(map(objective, rivals)) * (1 + 1e-9)


def test_solid_blocks_start_no_solver_and_claim_no_optimum(large, storage, monkeypatch, tmp_path):
    monkeypatch.setattr(contest, "_SOLID", 1)
    monkeypatch.setattr(optimize, "first_reduction", None)
    problem = problem_for("unequal chances", estimator="hajek")
    with pytest.warns(optvb.OptvbWarning, match="too large to solve"):
        optvb.optimize(problem, tolerance=1e-3)
    bound = optvb.optimize(problem)
    proved = bound.certificate
    assert proved.valid
    assert (proved.gap, proved.objective, proved.admissible) == (None, None, None)
    assert "not optimized" in str(proved)

    bound.save(tmp_path / "bound")
    z = np.array([1, 1, 0, 0, 1, 0, 0])[CLUSTERS]
    y = np.random.default_rng(0).normal(size=40)
    again = optvb.load(tmp_path / "bound").estimate(y, z)
    assert again.std_error == pytest.approx(bound.estimate(y, z).std_error)
    assert again.bound == "closed-form"


def test_its_interval_covers():
    graph = nx.watts_strogatz_graph(400, 4, 0.05, seed=0)
    clusters = np.arange(400) // 8
    design = designs.Clustered(clusters, designs.Bernoulli(50, 0.5))
    problem = optvb.Problem(design, exposure=designs.GlobalExposure(graph), contrast=GLOBAL)
    bound = closed_form_bound(problem)
    rng = np.random.default_rng(0)
    y = rng.normal(size=400) + rng.normal(size=50)[clusters]
    limits = [bound.estimate(y + z, z).conf_int() for z in design.sample(150, rng=1)]
    assert np.mean([lower <= 1 <= upper for lower, upper in limits]) > 0.9
