"""Patched bounds, against the exact solver and the dense definition of validity."""

import tracemalloc

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import designs
import optvb
from optvb import Frobenius, Targeted, Trace
from optvb.bounds import cover
from optvb.matrices import ComponentMatrix
from optvb.matrices.patched import PatchedMatrix
from optvb.matrices.pieces import Piece
from optvb.solvers import partition
from optvb.solvers.monitor import Monitor
from optvb.solvers.patch import Patch
from tests.oracle import assert_valid, network_problem

X = np.c_[np.ones(100), np.random.default_rng(0).normal(size=(100, 2))]
TARGET = Targeted.from_covariates(X)


@pytest.fixture(autouse=True, scope="module")
def small_patches():
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(partition, "PATCH_ORDER", 50)
        yield


@pytest.fixture(scope="module")
def problem():
    return network_problem(100)


def assert_inside_its_gap(bound):
    problem, f = bound.problem, Frobenius()
    best, covariance = f(optvb.optimize(problem)), np.linalg.norm(np.asarray(problem.covariance))
    assert f(bound) - best <= bound.certificate.gap * (f(bound) - covariance) + 1e-12 * best
    return f(bound) / best


def test_frobenius_comes_near_the_optimum_and_claims_no_more(problem):
    bound = optvb.optimize(problem, solver="patches")
    assert_valid(bound)
    assert 1 < assert_inside_its_gap(bound) < 1.03
    assert bound.certificate.gap < 0.5
    assert (bound.certificate.solver, bound.certificate.admissible) == ("patches", None)
    assert "not known to be admissible" in str(bound.certificate)


@pytest.mark.filterwarnings("ignore:This bound is valid, but cannot be estimated well")
@pytest.mark.parametrize(
    "make",
    [
        lambda problem: TARGET,
        lambda problem: Trace(),
        lambda problem: Targeted.from_covariates(X, noise=0),
        lambda problem: TARGET.normalized(problem) + Frobenius().normalized(problem),
        lambda problem: TARGET.normalized(problem) ** 2 + Frobenius().normalized(problem) ** 2,
        lambda problem: 1e5 * Trace() + Frobenius(),
    ],
)
def test_other_objectives_get_most_of_the_gain(problem, make):
    f = make(problem)
    bound = optvb.optimize(problem, f, solver="patches")
    assert_valid(bound)
    young, best = f(optvb.aronow_samii(problem)), f(optvb.optimize(problem, f, tolerance=1e-3))
    assert young - f(bound) > 0.7 * (young - best)
    assert bound.certificate.gap is None


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.1, 0.6), st.sampled_from(["direct", "indirect"]))
def test_any_network_gets_a_valid_bound_no_worse_than_aronow_samii(seed, p, level):
    graph = nx.gnm_random_graph(50, 110, seed=seed, directed=seed % 2 == 0)
    design = designs.Bernoulli(50, p) if seed % 3 else designs.Complete(50, round(50 * p))
    with pytest.MonkeyPatch.context() as quiet:
        quiet.setattr("warnings.warn", lambda *_, **__: None)
        problem = optvb.Problem(
            design,
            exposure=designs.NeighborExposure(graph),
            contrast=(level, "control"),
            units="exposable",
        )
        bound = optvb.optimize(problem, solver="patches")
        assert_inside_its_gap(bound)
    assert_valid(bound)
    assert Frobenius()(bound) <= Frobenius()(optvb.aronow_samii(problem)) * (1 + 1e-12)


@pytest.mark.parametrize("steps", [0, 2])
def test_a_time_limit_returns_the_best_so_far(problem, monkeypatch, steps):
    solve, done = Patch.__call__, []
    monkeypatch.setattr(Patch, "__call__", lambda patch: (solve(patch), done.append(1))[0])
    monkeypatch.setattr(Monitor, "expired", property(lambda monitor: len(done) >= steps))
    with pytest.warns(optvb.OptvbWarning, match=f"time limit was reached with {steps} of 4 patch"):
        bound = optvb.optimize(problem, solver="patches", time_limit=1e3, n_jobs=1)
    monkeypatch.undo()
    assert_valid(bound)
    assert assert_inside_its_gap(bound) > 1.03
    assert Frobenius()(bound) <= Frobenius()(optvb.aronow_samii(problem))


def test_a_limit_that_has_passed_stops_the_patches(problem):
    with pytest.warns(optvb.OptvbWarning, match="time limit was reached with 0 of"):
        assert_valid(optvb.optimize(problem, solver="patches", time_limit=1e-9))


def test_a_tolerance_that_patches_cannot_prove_is_reported(problem):
    with pytest.warns(optvb.OptvbWarning, match="Patches prove no smaller gap"):
        optvb.optimize(problem, solver="patches", tolerance=1e-6)


def test_objectives_that_do_not_split_are_refused(problem):
    with pytest.raises(optvb.InputError, match="Patches take Frobenius"):
        optvb.optimize(problem, optvb.Operator(), solver="patches")


def test_the_check_catches_a_damaged_bound(problem):
    B = optvb.optimize(problem, solver="patches").matrix
    parts = problem.covariance, problem.unobservable
    pieces = [Piece(entries, V * 0.999) for entries, V in B.pieces]
    for damaged in (
        PatchedMatrix(*parts, pieces, B.added, B.roots),
        PatchedMatrix(*parts, B.pieces.pieces, B.added - 1e-9, B.roots),
        PatchedMatrix(*parts, B.pieces.pieces, B.added * np.nan, B.roots),
    ):
        assert not optvb.Bound.without_advice(problem, damaged, "damaged").certificate.valid


def test_auto_patches_only_the_parts_that_are_too_large(monkeypatch):
    small = nx.watts_strogatz_graph(40, 4, 0.2, seed=2)
    problem = network_problem(440, nx.disjoint_union(small, nx.cycle_graph(400)))
    monkeypatch.setattr(cover, "LARGEST_EXACT", 500)
    bound = optvb.optimize(problem)
    assert bound.certificate.solver == "patches"
    inside = np.r_[0:40, 440:480]
    exact = np.asarray(optvb.optimize(network_problem(40, small)).matrix) * (40 / 440) ** 2
    np.testing.assert_allclose(bound.matrix[np.ix_(inside, inside)], exact, atol=1e-3 * exact.max())
    assert optvb.optimize(problem, solver="native").certificate.gap < 1e-6


def test_ordinary_units_gain_beside_hubs():
    with pytest.warns(optvb.OptvbWarning, match="probability as low as"):
        problem = network_problem(1000, nx.barabasi_albert_graph(1000, 2, seed=1))
    bound, young = optvb.optimize(problem, solver="patches"), optvb.aronow_samii(problem)
    assert_valid(bound)
    assert Frobenius()(bound) <= Frobenius()(young)
    assert np.median(bound.matrix.diagonal() / young.matrix.diagonal()) < 0.9


@pytest.mark.parametrize("design", [designs.Bernoulli(4000, 0.2), designs.Complete(4000, 800)])
def test_a_large_network_needs_no_dense_matrix(design):
    exposure = designs.NeighborExposure(nx.watts_strogatz_graph(4000, 4, 0.2, seed=1))
    z, y = design.sample(rng=0), np.random.default_rng(0).normal(size=4000)
    designs.exposure_probabilities(design, exposure)  # so that the compiler is not counted
    tracemalloc.start()
    result = optvb.analyze(
        y, z, design, exposure=exposure, contrast=("direct", "control"), n_jobs=1
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.certificate.solver == "patches"
    assert peak < 8000**2  # a Boolean matrix of the problem's order


def test_a_large_sparse_target_is_checked_without_being_made_dense():
    ring = sparse.csr_array(nx.to_scipy_sparse_array(nx.cycle_graph(30_000)))
    assert Targeted(ring + 2.5 * sparse.eye_array(30_000)).strictly_monotone
    with pytest.raises(optvb.InputError, match="not positive semidefinite"):
        Targeted(ring + 1.5 * sparse.eye_array(30_000))


def test_large_sparse_matrices_of_ones_own_are_patched_too():
    source = network_problem(2600)
    problem = optvb.Problem.from_matrices(source.covariance, source.unobservable)
    own, designed = (optvb.optimize(each, n_jobs=1) for each in (problem, source))
    assert own.certificate.solver == "patches"
    assert Frobenius()(own) == pytest.approx(Frobenius()(designed))


def test_auto_patches_a_network_that_a_hub_makes_dense(monkeypatch):
    graph = nx.cycle_graph(100)
    graph.add_edges_from((0, unit) for unit in range(1, 100))
    problem = optvb.Problem(
        designs.Bernoulli(100, 0.2),
        exposure=designs.NeighborExposure(graph),
        contrast=("direct", "control"),
        units=np.arange(100) > 0,
    )
    assert isinstance(problem.covariance, ComponentMatrix)
    monkeypatch.setattr(cover, "LARGEST_EXACT", 150)
    bound = optvb.optimize(problem)
    assert bound.certificate.solver == "patches"
    assert_valid(bound)


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_large_clusters_need_no_newton_system_on_all_their_pairs(monkeypatch):
    monkeypatch.setattr(partition, "PATCH_ORDER", 200)
    problem = optvb.Problem(designs.Clustered(np.arange(150) // 50, designs.Complete(3, 1)))
    target = Targeted.from_covariates(np.random.default_rng(0).normal(size=150))
    tracemalloc.start()
    bound = optvb.optimize(problem, target, solver="patches", n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 50**4  # the system of one cluster's pairs
    assert_valid(bound)
    assert target(bound) < 0.1 * target(optvb.aronow_samii(problem))


def test_a_solid_block_of_pairs_is_cut_into_tiles(monkeypatch):
    monkeypatch.setattr(partition, "PATCH_ORDER", 10**4)
    rows, columns = np.indices((600, 600)).reshape(2, -1)
    groups = partition.partition(rows, columns + 600, np.ones(1200))
    assert np.array_equal(np.sort(np.concatenate(groups)), np.arange(600**2))
    assert len(groups) == 8
