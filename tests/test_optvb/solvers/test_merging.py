"""Where METIS cannot be installed, merging neighbours cuts the patches."""

import sys

import networkx as nx
import numpy as np
import pytest

import optvb
from optvb.solvers import partition
from optvb.solvers.merging import merged_parts
from tests.oracle import assert_valid, network_problem


def test_few_ties_of_a_ring_of_cliques_are_cut():
    order = np.random.default_rng(0).permutation(120)
    graph = nx.to_scipy_sparse_array(nx.ring_of_cliques(12, 10), order)
    first, second = merged_parts(graph, 12)[np.array(graph.nonzero())]
    assert np.mean(first != second) < 0.2  # at random, 0.9


@pytest.mark.parametrize(
    "graph", [nx.star_graph(299), nx.empty_graph(300), nx.barabasi_albert_graph(300, 2, seed=0)]
)
def test_parts_are_neither_large_nor_many(graph):
    sizes = np.bincount(merged_parts(nx.to_scipy_sparse_array(graph), 25))
    assert sizes.max() <= 25
    assert len(sizes) <= 2 * 300 / 25


def test_the_bound_is_valid_and_near_the_optimum_without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(partition, "PATCH_ORDER", 50)
    problem = network_problem(100)
    bound = optvb.optimize(problem, solver="patches")
    assert_valid(bound)
    assert 1 < optvb.Frobenius()(bound) / optvb.Frobenius()(optvb.optimize(problem)) < 1.03
