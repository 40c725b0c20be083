import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import block_diag

import designs
import optvb
from benchmarks.marketplace import marketplace
from designs.bipartite import moves
from designs.bipartite.search import Level
from tests import oracle

NO_CAPS = np.array([np.inf, np.inf])


def random_weights(seed, n=5, m=9):
    rng = np.random.default_rng(seed)
    W = rng.random((n, m)) * (rng.random((n, m)) < 0.35)
    W[np.arange(m) % n, np.arange(m)] += rng.random(m)
    return W / W.sum(axis=1, keepdims=True)


def enumerated_covariance(W, clusters, p):
    k = clusters.max() + 1
    listed = oracle.case(designs.Bernoulli(k, p), oracle.independent(p))
    return oracle.covariance(listed.assignments[:, clusters] @ W.T, listed.probabilities)


def objective(covariance, phi):
    return np.trace(covariance) - phi * (covariance.sum() - np.trace(covariance))


def together(clusters):
    return np.equal.outer(clusters, clusters)


@given(st.integers(0, 10**6), st.floats(0, 2), st.sampled_from([0.2, 0.7]))
def test_the_objective_is_its_definition(seed, phi, p):
    W = random_weights(seed)
    design = designs.ExposureDesign(W * np.arange(1, 6)[:, None], phi=phi, p=p, rng=seed)
    assert design.objective == pytest.approx(
        objective(enumerated_covariance(W, design.clusters, p), phi), abs=1e-12
    )
    assert design.history[0] == pytest.approx(objective(p * (1 - p) * W @ W.T, phi), abs=1e-12)
    assert (np.diff(design.history) >= 0).all()


@pytest.mark.parametrize("phi", [0, 0.1, 0.25, 0.4])
def test_no_accepted_move_or_merge_lowers_the_objective(phi):
    W, rng = random_weights(1, n=12, m=60), np.random.default_rng(0)
    level, accepted = Level(sparse.csr_array(W), np.ones((60, 2))), []
    for stage in range(4):
        level = level.contracted() if stage == 2 else level
        nodes, of = level.matrix.toarray(), level.clusters.of
        before = together(of)
        for gain in level.sweep(phi, NO_CAPS, rng, batch=1):
            old, new = (objective(nodes @ pairs @ nodes.T, phi) for pairs in (before, together(of)))
            assert new - old == pytest.approx(gain, abs=1e-12)
            if (before != together(of)).any():
                accepted.append(new - old)
            before = together(of)
    assert len(accepted) > 10
    assert min(accepted) > 0


def test_partners_are_drawn_in_proportion_to_the_gram_matrix():
    W = random_weights(2)
    level = Level(sparse.csr_array(W), np.ones((9, 2)))
    uniform = np.random.default_rng(0).random((9, 40_000, 2))
    partners = moves.draw_partners(level.rows, level.columns, level.wedges, 0, uniform)
    shares = np.array([np.bincount(row, minlength=9) for row in partners]) / 40_000
    gram = W.T @ W
    assert shares == pytest.approx(gram / gram.sum(axis=1, keepdims=True), abs=0.01)
    assert not shares[gram == 0].any()


@pytest.mark.parametrize("c", [2, 3, 5, 11])
@pytest.mark.parametrize("seed", range(3))
def test_planted_communities_are_found_exactly_below_the_threshold(c, seed):
    order = np.random.default_rng(seed).permutation(6 * 25)
    W = block_diag(*[np.ones((c, 25))] * 6)[:, order]
    below = designs.ExposureDesign(W, phi=0.98 / (c - 1), rng=seed)
    above = designs.ExposureDesign(W, phi=1.02 / (c - 1), rng=seed)
    assert np.array_equal(together(below.clusters), together(order // 25))
    assert len(set(above.clusters)) == 150


def test_merges_join_what_single_moves_cannot():
    # Each customer has 30 items of its own, and shares a few with the other four.
    community = np.hstack([np.kron(np.eye(5), np.ones(30)), np.ones((5, 10))])
    design = designs.ExposureDesign(block_diag(*[community] * 4), phi=0.02, rng=0)
    assert np.array_equal(design.clusters, np.arange(640) // 160)


def test_the_suggested_penalty_finds_noisy_communities_and_halves_the_error():
    W = marketplace(120, 4000, 12_000, community=10)
    design = designs.ExposureDesign(W, phi="auto", rng=0)
    assert design.phi < 1 / 9
    assert design.phi == design.phi_table["predicted_rmse"].idxmin()
    alike = design.exposure_correlations().to_numpy() > 0.7
    assert np.array_equal(alike, together(np.arange(120) // 10))
    again = designs.ExposureDesign(W, phi=design.phi, rng=0)
    assert np.array_equal(again.clusters, design.clusters)

    def rmse(candidate):
        x = (candidate.sample(300, rng=0) @ W.T) / W.sum(axis=1)
        return np.std(((2 * x - 0.5) * (x - 0.5) / x.var(axis=0)).mean(axis=1))

    assert rmse(design) < rmse(designs.Bernoulli(4000)) / 2


def test_reports_match_enumeration():
    W, p = random_weights(3), 0.3
    design = designs.ExposureDesign(W, phi=[0.3, 0.5], p=p, rng=0)
    covariance = enumerated_covariance(W, design.clusters, p)
    v = covariance.diagonal()
    correlations = covariance / np.sqrt(np.outer(v, v))
    assert design.exposure_variances().to_numpy() == pytest.approx(v)
    assert design.exposure_correlations().to_numpy() == pytest.approx(correlations)
    assert design.exposure_correlations(sparse=True).toarray() == pytest.approx(correlations)
    z = design.sample(rng=2)
    assert design.exposures(z).to_numpy() == pytest.approx(W @ z)

    def rmse(covariance):
        scale = np.outer(covariance.diagonal(), covariance.diagonal())
        return np.sqrt(np.sum((1 + np.eye(5)) * covariance / scale)) / 5

    row = design.phi_table.loc[design.phi]
    assert list(design.phi_table.index) == [0.3, 0.5]
    assert row["mean_correlation"] == pytest.approx(correlations[~np.eye(5, dtype=bool)].mean())
    assert row["predicted_rmse"] == pytest.approx(rmse(covariance))
    assert row["versus_bernoulli"] == pytest.approx(rmse(covariance) / rmse(p * (1 - p) * W @ W.T))


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 25))
def test_caps_hold(seed, size, degree):
    W = random_weights(seed, n=6, m=30)
    clusters = designs.ExposureDesign(W, phi=0, max_size=size, max_degree=degree, rng=seed).clusters
    sizes, degrees = np.bincount(clusters), np.bincount(clusters, (W > 0).sum(axis=0))
    assert sizes.max() <= size
    assert (degrees[sizes > 1] <= degree).all()


def test_caps_are_reached_and_sweeps_are_limited():
    W = np.ones((2, 12))
    assert np.bincount(designs.ExposureDesign(W, max_size=4, rng=0).clusters).max() == 4
    assert np.bincount(designs.ExposureDesign(W, max_degree=6, rng=0).clusters).max() == 3
    assert len(designs.ExposureDesign(W, max_sweeps=2, rng=0).history) == 3


def test_it_is_an_independent_cluster_design():
    design = designs.ExposureDesign(random_weights(4), p=0.3, rng=0)
    designs.check_design(design)
    plain = designs.Clustered(design.clusters, designs.Bernoulli(design.clusters.max() + 1, 0.3))
    assert 1 < plain.design.n < 9
    assert np.array_equal(design.sample(20, rng=1), plain.sample(20, rng=1))
    assert np.array_equal(design.structure.classical.cluster, design.clusters)


def test_a_network_with_isolated_units_feeds_a_problem():
    graph = nx.relabel_nodes(nx.ring_of_cliques(4, 4), lambda i: f"u{i}")
    graph.add_node("hermit")
    design = designs.ExposureDesign.from_graph(graph, phi=0.15, p=0.4, rng=0)
    assert list(design.labels) == list(graph)
    assert np.array_equal(design.clusters, np.arange(17) // 4)
    assert design.exposure_variances()["hermit"] == pytest.approx(0.24)
    W = nx.to_numpy_array(graph) + np.eye(17)
    assert design.objective == pytest.approx(designs.ExposureDesign(W, phi=0.15, p=0.4).objective)
    exposure = designs.NeighborExposure(graph)
    problem = optvb.Problem(design, exposure=exposure, contrast=("direct", "control"))
    oracle.assert_valid(optvb.optimize(problem))


def test_every_form_of_weights_gives_one_design():
    W = np.c_[random_weights(5), np.zeros(5)]
    table = pd.DataFrame(W, list("abcde"), [f"{j:03}" for j in range(10)])
    edges = table.rename_axis(index="source", columns="target").stack().reset_index(name="weight")
    halves = pd.concat([edges, edges]).sample(frac=1, random_state=0)
    kept = sparse.csr_array(3 * W)
    expected = designs.ExposureDesign(W, rng=1).clusters
    for form in (
        W.tolist(),
        kept,
        sparse.coo_matrix(W),
        table.astype(pd.SparseDtype(float, 0)),
        table.where(table > 0).astype(pd.SparseDtype(float, np.nan)),
        table,
        halves.astype({"source": "category"}),
        halves,
    ):
        design = designs.ExposureDesign(form, rng=1)
        assert np.array_equal(design.clusters, expected)
    assert np.array_equal(kept.toarray(), 3 * W)
    assert list(design.labels) == list(table.columns)
    assert list(design.exposure_correlations().index) == list("abcde")
    assert (expected == expected[-1]).sum() == 1


def edge_table(**columns):
    return pd.DataFrame({"source": ["ann", "bob"], "target": ["007", "7"]} | columns)


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ([[1, -1], [1, 1]], {}, r"negative on 1 edge.*\(0, 1\)"),
        (edge_table(weight=[1, -2]), {}, r"negative.*\('bob', '7'\)"),
        (edge_table(weight=[np.nan, 1]), {}, r"missing.*\('ann', '007'\)"),
        (edge_table(weight=[0, 1]), {}, "'ann' has no edge"),
        ([[1, 1], [0, 0]], {}, "unit 1 has no edge"),
        (edge_table(target=["007", None]), {}, "no target in row 1"),
        (edge_table(clicks=[3, 4]), {}, "numbers in 'clicks'"),
        (edge_table().iloc[:0], {}, "no rows"),
        (edge_table().rename(columns={"target": "item"}), {}, "columns 'source', 'item'"),
        (edge_table().set_axis(["user", "item"], axis=1), {}, "columns source"),
        (pd.DataFrame({"user": range(6), "item": [0, 1] * 3}), {}, "looks like a table of edges"),
        (pd.DataFrame({"user": [1], "item": [7], "weight": [2]}), {}, "looks like a table"),
        (pd.DataFrame(np.eye(2), ["a", "a"]), {}, "repeats outcome unit 'a'"),
        ([1, 2], {}, "shape"),
        (nx.path_graph(3), {}, "from_graph"),
        (np.eye(2), {"phi": -1}, "phi is -1"),
        (np.eye(2), {"phi": "best"}, "phi is 'best'"),
        (np.eye(2), {"phi": []}, "phi is"),
        (np.eye(2), {"p": 1}, "p is 1"),
        (np.eye(2), {"max_size": 0}, "max_size"),
        (np.eye(2), {"max_degree": 0.1}, "max_degree"),
    ],
)
def test_bad_input_is_named(weights, options, message):
    with pytest.raises(designs.InputError, match=message):
        designs.ExposureDesign(weights, **options)
