"""A graph has the same ties in every form that it can be given in."""

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rustworkx

import designs
import optvb
from designs.exposures.graphs import as_adjacency
from optvb.io.edges import graph_table, read_network
from optvb.io.table import Table

TIES = pd.DataFrame(
    {"source": list("abbcdde"), "target": list("bacbaee"), "weight": [1, 2, 0, 0.5, -1, 0, 1]}
)
EXPECTED = np.zeros((5, 5))
EXPECTED[[0, 1, 2, 3], [1, 0, 1, 0]] = 1


def in_networkx(kind, ties=TIES):
    return nx.from_pandas_edgelist(ties, edge_attr="weight", create_using=kind)


def in_igraph():
    return pytest.importorskip("igraph").Graph.DataFrame(TIES, use_vids=False)


GRAPHS = {
    "networkx": lambda: in_networkx(nx.DiGraph),
    "parallel ties": lambda: in_networkx(nx.MultiDiGraph, pd.concat([TIES, TIES.assign(weight=0)])),
    "igraph": in_igraph,
}
TABLES = {
    "pandas": lambda: TIES,
    "shuffled arrow": lambda: pa.table(TIES.sample(frac=1, random_state=0)),
    "polars": lambda: pytest.importorskip("polars").from_pandas(TIES),
}


@pytest.mark.parametrize("make", (GRAPHS | TABLES).values(), ids=GRAPHS | TABLES)
def test_a_tie_of_weight_zero_is_none(make):
    adjacency, labels = as_adjacency(make())
    assert list(labels) == list("abcde")
    np.testing.assert_array_equal(adjacency.toarray(), EXPECTED)


@pytest.mark.parametrize("make", (GRAPHS | TABLES).values(), ids=GRAPHS | TABLES)
def test_the_table_door_reads_the_same_ties(make):
    edges = graph_table(make()) if make in GRAPHS.values() else Table.from_frame(make())
    with pytest.warns(optvb.OptvbWarning, match="self-loop|weight"):
        adjacency = read_network(edges, pd.Index(list("abcde")))
    np.testing.assert_array_equal(adjacency.toarray(), EXPECTED)


def test_the_users_graph_keeps_its_ties():
    graph = in_networkx(nx.Graph)
    ties = list(graph.edges)
    assert not as_adjacency(graph)[0][3, 4]
    assert list(graph.edges) == ties


def test_ties_that_are_listed_once_are_reported():
    with pytest.warns(optvb.OptvbWarning, match="none is listed in both directions"):
        designs.NeighborExposure(pd.DataFrame({"source": [0, 1], "target": [1, 2]}))


def test_an_unknown_graph_or_a_missing_end_is_refused():
    with pytest.raises(optvb.InputError, match="A PyGraph cannot be read"):
        as_adjacency(rustworkx.generators.path_graph(3))
    with pytest.raises(optvb.InputError, match="lacks an end in row 1"):
        as_adjacency(pd.DataFrame({"source": [0, None], "target": [1, 0]}))


def test_units_that_no_edge_names_are_isolated():
    ties = pd.DataFrame({"source": [3, 0], "target": [0, 3]})
    z = np.array([1, 0, 0, 0, 0])
    expected = ["direct", "control", "control", "indirect", "control"]
    assert list(designs.NeighborExposure(ties).for_design(designs.Bernoulli(5))(z)) == expected
    labelled = designs.Bernoulli(5, pd.Series(0.5, [10, 14, 12, 13, 11]))
    assert list(designs.NeighborExposure(ties + 10).for_design(labelled)(z)) == expected
    with pytest.raises(optvb.InputError, match="entries for 20, 23"):
        designs.NeighborExposure(ties + 20).for_design(labelled)
    with pytest.raises(optvb.InputError, match="2 nodes"):
        designs.NeighborExposure(ties + 1).for_design(designs.Bernoulli(5))
