import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import designs
from tests.oracle import exposures, network


@pytest.mark.parametrize("levels", [3, 4])
@pytest.mark.parametrize(
    "form",
    [np.asarray, np.ndarray.tolist, sparse.csc_matrix, sparse.coo_array, nx.DiGraph, pd.DataFrame],
)
def test_every_form_of_graph_gives_the_definition(form, levels):
    adjacency = 2.5 * network(7) + np.eye(7)
    exposure = designs.NeighborExposure(form(adjacency), levels=levels)
    table = designs.Bernoulli(7, 0.3).sample(40, rng=0)
    assert exposure(table).tolist() == [exposures(z, adjacency, levels) for z in table]


def test_an_edge_exposes_its_source():
    assert designs.NeighborExposure(nx.DiGraph([(0, 1)]))([0, 1]).tolist() == ["indirect", "direct"]
    assert designs.NeighborExposure(nx.DiGraph([(0, 1)]))([1, 0]).tolist() == ["direct", "control"]
    assert designs.NeighborExposure(nx.Graph([(0, 1)]))([1, 0]).tolist() == ["direct", "indirect"]


def test_nodes_numbered_from_zero_are_positions():
    exposure = designs.NeighborExposure(nx.DiGraph([(2, 0), (1, 2)]))
    assert exposure([1, 0, 0]).tolist() == ["direct", "control", "indirect"]


def test_other_integer_nodes_ascend_too():
    exposure = designs.NeighborExposure(nx.DiGraph([(30, 10), (20, 30)]))
    assert exposure([1, 0, 0]).tolist() == ["direct", "control", "indirect"]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("name", [int, np.int16, str, lambda i: 2**70 - i, lambda i: (i, "a")])
def test_graphs_and_their_views_are_read_as_networkx_reads_them(kind, name):
    edges = np.random.default_rng(0).integers(12, size=(40, 2)).tolist()
    whole = kind([(name(i), name(j)) for i, j in edges])
    whole.add_node(name(12))
    for graph in (whole, whole.subgraph(map(name, [7, 2, 12, 4, 5]))):
        exposure = designs.NeighborExposure(graph)
        expected = nx.to_numpy_array(graph, list(exposure.labels)) > 0
        np.fill_diagonal(expected, False)
        assert np.array_equal(exposure.adjacency.toarray(), expected)
        assert exposure.adjacency.nnz == expected.sum()


def test_a_simulation_on_a_cluster_equals_the_local_one():
    distributed = pytest.importorskip("distributed")
    design, exposure = designs.Complete(30, 9), designs.CountExposure(nx.cycle_graph(30))
    options = {"method": "simulation", "draws": 500, "rng": 1}
    local = designs.exposure_probabilities(design, exposure, **options)
    with (
        distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client,
        distributed.get_task_stream(client) as tasks,
    ):
        remote = designs.exposure_probabilities(design, exposure, client=client, **options)
    assert tasks.data
    assert np.array_equal(remote.first, local.first)


def test_labelled_assignments_get_labelled_exposures():
    exposure = designs.NeighborExposure(nx.DiGraph([("a", "b"), ("b", "c")]))
    z, expected = (
        pd.Series({"c": 1, "a": 0, "b": 0}),
        {"c": "direct", "a": "control", "b": "indirect"},
    )
    assert list(exposure(z).items()) == list(expected.items())
    assert exposure(z.to_frame().T).iloc[0].to_dict() == expected


def test_a_labelled_graph_follows_the_design():
    design = designs.Bernoulli(3, pd.Series({"c": 0.1, "a": 0.2, "b": 0.4}))
    exposure = designs.NeighborExposure(nx.DiGraph([("a", "b"), ("b", "c")]))
    control = designs.exposure_probabilities(design, exposure).first[:, 2]
    np.testing.assert_allclose(control, [0.9, 0.8 * 0.6, 0.6 * 0.9])


def test_a_function_may_return_any_labels():
    levels = [(0, False), (0, True), (1, False), (1, True)]
    exposure = designs.CustomExposure(lambda z: [(arm, z.sum() > 1) for arm in z], levels)
    assert exposure([1, 0, 1]).tolist() == [(1, True), (0, True), (1, True)]


PATH = designs.NeighborExposure(nx.path_graph("abc"))
BAD = [
    (lambda: designs.NeighborExposure(np.ones((5, 2))), "square"),
    (lambda: designs.NeighborExposure([[0, np.nan], [0, 0]]), "missing"),
    (lambda: designs.NeighborExposure(np.eye(2), levels=5), "3 or 4"),
    (lambda: designs.exposure_probabilities(designs.Complete(4), PATH), "3 nodes"),
    (
        lambda: designs.exposure_probabilities(designs.Complete(3, arm_sizes=[1] * 3), PATH),
        "two arms",
    ),
    (
        lambda: designs.exposure_probabilities(designs.Blocked(pd.Series([1] * 3)), PATH),
        "unit 0, 1, 2",
    ),
    (lambda: designs.exposure_probabilities(designs.Bernoulli(3, [0.1, 0.2, 0.3]), PATH), "names"),
    (lambda: designs.CustomExposure(lambda z: z, [0, 0]), "each once"),
    (lambda: designs.CustomExposure(lambda z: z + 1, [0, 1])([0, 1]), "returned 2"),
    (lambda: designs.CustomExposure(lambda z: 1, [0, 1])([0, 1]), "each of 2 units"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(call, message):
    with pytest.raises(designs.InputError, match=message):
        call()
