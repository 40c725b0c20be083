from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import designs
from tests import oracle


def everything(probabilities):
    levels = probabilities.levels
    return np.block([[probabilities.joint(a, b) for b in levels] for a in levels])


def assert_matches(case, adjacency=None, levels=3, **options):
    exposure = None if adjacency is None else designs.NeighborExposure(adjacency, levels=levels)
    found = designs.exposure_probabilities(case.design, exposure, **options)
    index = list(product(found.levels, range(case.design.n)))
    seen = oracle.indicators(case, index, adjacency, levels)
    expected = seen.T @ (seen * case.probabilities[:, None])
    # With no absolute tolerance, an impossible pair must be exactly zero, and no other may be.
    np.testing.assert_allclose(everything(found), expected, rtol=1e-10, atol=0)
    np.testing.assert_allclose(found.first.T.ravel(), expected.diagonal(), rtol=1e-10, atol=0)
    assert found.standard_error == 0


@pytest.mark.parametrize("method", ["auto", "enumeration"])
@pytest.mark.parametrize("name", oracle.CASES)
def test_own_arm(name, method):
    assert_matches(oracle.CASES[name], method=method)


@pytest.mark.parametrize("method", ["auto", "enumeration"])
@pytest.mark.parametrize("levels", [3, 4])
@pytest.mark.parametrize("name", oracle.TWO_ARMS)
def test_neighbors(name, levels, method):
    case = oracle.CASES[name]
    assert_matches(case, oracle.network(case.design.n), levels, method=method)


@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([3, 4]))
def test_any_graph_under_any_classical_design(seed, fixed, levels):
    rng = np.random.default_rng(seed)
    clusters = np.unique(rng.integers(9, size=8), return_inverse=True)[1]
    count = clusters.max() + 1
    if fixed:
        blocks = rng.integers(2, size=count)
        m = {label: rng.integers((blocks == label).sum() + 1) for label in set(blocks)}
        inner, weight = designs.Blocked(blocks, m), oracle.treats(blocks, m)
    else:
        p = rng.choice([0, 1e-9, 0.2, 0.6, 1 - 1e-6, 1], count)
        inner, weight = designs.Bernoulli(count, p), oracle.independent(p)
    case = oracle.case(designs.Clustered(clusters, inner), oracle.by_cluster(clusters, weight))
    assert_matches(case, rng.random((8, 8)) < rng.random(), levels, method="closed_form")


def test_two_of_five_declared_and_listed():
    listed = [np.isin(range(5), pair) for pair in combinations(range(5), 2)]
    for design in (designs.Complete(5, 2), designs.Enumerated(listed)):
        found = designs.exposure_probabilities(design)
        assert (found.joint(1, 1)[0, 3], found.joint(0, 0)[0, 3]) == pytest.approx((0.1, 0.3))


def test_closed_forms_need_no_large_matrix():
    n, m = 500_000, 100_000
    line = designs.NeighborExposure(sparse.eye_array(n, k=1))
    found = designs.exposure_probabilities(designs.Complete(n, m), line)
    both = found.joint("control", "control", rows=[0], columns=[1, 9])
    untreated = np.cumprod((n - m - np.arange(4)) / (n - np.arange(4)))
    np.testing.assert_allclose(both, [untreated[2:]], rtol=1e-13)
    with pytest.raises(designs.TooLargeError, match="rows="):
        found.joint("direct", "control")


def test_underflow_is_not_impossibility():
    star = designs.NeighborExposure(nx.star_graph(2000))
    assert 0 < designs.exposure_probabilities(designs.Bernoulli(2001), star).first[0, 2] < 1e-300


def test_a_function_is_enumerated_when_small_and_simulated_when_not():
    exposure = designs.CustomExposure(lambda z: z + np.roll(z, 1), [0, 1, 2])
    small = designs.exposure_probabilities(designs.Bernoulli(6, 0.3), exposure)
    large = designs.exposure_probabilities(designs.Bernoulli(40, 0.3), exposure, rng=0)
    assert (small.method, large.method) == ("enumeration", "simulation")
    np.testing.assert_allclose(small.first, [[0.49, 0.42, 0.09]] * 6)
    assert np.abs(large.first - small.first[0]).max() < 4.5 * large.standard_error


def test_simulation_errs_as_much_as_it_reports():
    design, exposure = designs.Complete(60, 12), designs.NeighborExposure(nx.cycle_graph(60))
    exact = everything(designs.exposure_probabilities(design, exposure))
    found = designs.exposure_probabilities(design, exposure, method="simulation", draws=5001, rng=1)
    assert found.draws == 5001
    assert 1 < np.abs(everything(found) - exact).max() / found.standard_error < 5
    assert not everything(found)[exact == 0].any()


def test_a_seed_gives_one_result_for_any_number_of_workers():
    design = designs.Custom(9, lambda rng: rng.random(9) < 0.3)
    runs = [
        everything(designs.exposure_probabilities(design, draws=9000, rng=seed, n_jobs=jobs))
        for seed, jobs in [(3, 1), (3, 2), (4, 1)]
    ]
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


def test_declared_marginals_are_used_and_checked():
    def declared(p):
        design = designs.Custom(4, lambda rng: rng.random(4) < 0.3, arm_probabilities=[1 - p, p])
        return designs.exposure_probabilities(design, draws=4000, rng=0)

    np.testing.assert_allclose(declared(0.3).first[:, 1], 0.3, rtol=1e-14)
    with pytest.raises(designs.InputError, match="declared"):
        declared(0.5)
