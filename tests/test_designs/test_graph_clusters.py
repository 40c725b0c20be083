"""Clusters of a network, with METIS and without it."""

import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import designs


@pytest.fixture(autouse=True, params=["metis", "merging"])
def method(request, monkeypatch):
    if request.param == "merging":
        monkeypatch.setitem(sys.modules, "pymetis", None)
    else:
        pytest.importorskip("pymetis")
    return request.param


GRAPHS = {
    "star": nx.star_graph(119),
    "no ties": nx.empty_graph(120),
    "complete": nx.complete_graph(120),
    "hubs": nx.barabasi_albert_graph(120, 2, seed=0),
    "in pieces": nx.gnm_random_graph(120, 70, seed=0),
    "directed": nx.gnm_random_graph(120, 300, seed=0, directed=True),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_there_are_exactly_as_many_clusters_as_asked_for(name, capfd):
    for count in (1, 2, 7, 15, 16, 50, 61, 119, 120):
        sizes = np.bincount(designs.graph_clusters(GRAPHS[name], count, rng=count))
        assert len(sizes) == count
        assert sizes.min() >= 1
        assert sizes.max() <= 2 * 120 / count
    assert capfd.readouterr() == ("", "")


def test_planted_communities_are_found_whatever_the_labels(method):
    planted = nx.planted_partition_graph(10, 30, 0.5, 0.004, seed=0)
    names = [f"u{k}" for k in np.random.default_rng(0).permutation(300)]
    graph = nx.Graph()
    graph.add_nodes_from(sorted(names))
    graph.add_edges_from((names[i], names[j]) for i, j in planted.edges)
    clusters = designs.graph_clusters(graph, 10, rng=1)
    assert list(clusters.index) == list(graph)
    cut = np.mean([clusters[i] != clusters[j] for i, j in graph.edges])
    # The planted communities cut 0.07, and random ones 0.9. Merging finds only part of them.
    assert cut < (0.12 if method == "metis" else 0.45)


def test_every_form_of_a_graph_gives_the_same_clusters():
    graph = nx.barabasi_albert_graph(200, 2, seed=0)
    expected = designs.graph_clusters(graph, 9, rng=3)
    once = pd.DataFrame(list(graph.edges), columns=["source", "target"])
    pd.testing.assert_series_equal(designs.graph_clusters(once, 9, rng=3), expected)
    for matrix in (nx.to_scipy_sparse_array(graph), np.triu(nx.to_numpy_array(graph))):
        clusters = designs.graph_clusters(matrix, 9, rng=np.random.default_rng(3))
        assert isinstance(clusters, np.ndarray)
        assert clusters.tolist() == expected.tolist()
    assert not designs.graph_clusters(graph, 9, rng=4).equals(expected)


@pytest.mark.parametrize("count", [0, 2.5, "3", True, 6])
def test_an_impossible_count_is_refused(count):
    with pytest.raises(designs.InputError, match=r"whole number|at most 5"):
        designs.graph_clusters(nx.path_graph(5), count)
