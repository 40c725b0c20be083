"""The two places where the default is not the Frobenius optimum: blocks, and hubs."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import designs
import optvb
from optvb import Frobenius, Operator, Schatten, Trace
from optvb.problem import symmetry
from tests import oracle

BLOCKS = list("aaabbbbb")
CLUSTERS = [0, 0, 1, 1, 2, 2, 3, 4]
CASES = {
    "a lone unit, and two of five": (
        oracle.case(
            designs.Blocked(BLOCKS, {"a": 1, "b": 2}), oracle.treats(BLOCKS, {"a": 1, "b": 2})
        ),
        None,
    ),
    "clusters of two, and of one": (
        oracle.case(
            designs.Clustered(CLUSTERS, designs.Blocked(list("aaabb"), 1)),
            oracle.by_cluster(CLUSTERS, oracle.treats(list("aaabb"), {"a": 1, "b": 1})),
        ),
        None,
    ),
    "three arms": (oracle.CASES["blocked, 3 arms"], {2: 1, 1: -0.4, 0: -0.6}),
    "two of three arms": (oracle.CASES["blocked, 3 arms"], (2, 0)),
}


@pytest.mark.parametrize("dense_order", [0, 128])
@pytest.mark.parametrize("name", CASES)
def test_the_blocked_default_by_enumeration(name, dense_order, monkeypatch):
    monkeypatch.setattr(symmetry, "_DENSE_ORDER", dense_order)
    case, contrast = CASES[name]
    problem = optvb.Problem(case.design, contrast=contrast, estimator="horvitz_thompson")
    bound = optvb.optimize(problem)
    seen = oracle.indicators(case, problem.index)
    weights = np.repeat(list(problem.contrast.values()), case.design.n) / case.design.n
    A = oracle.covariance(seen * weights / (case.probabilities @ seen), case.probabilities)
    B = np.asarray(bound.matrix)
    assert not B[seen.T @ seen == 0].any()
    assert np.linalg.eigvalsh(B - A).min() > -1e-12
    assert bound.certificate.admissible
    assert optvb.check_admissibility(optvb.Bound(problem, B)).verdict == "admissible"
    for block in set(case.design.blocks):
        level = np.tile(case.design.blocks == block, len(problem.contrast))
        np.testing.assert_allclose(B @ level, 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from(["hajek", "horvitz_thompson"]))
def test_a_constant_added_to_a_block_changes_no_interval(seed, estimator):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 9, rng.integers(3, 25))
    blocks = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    design = designs.Blocked(blocks, dict(enumerate(rng.integers(1, sizes))))
    bound = optvb.optimize(optvb.Problem(design, estimator=estimator))
    z, y = design.sample(rng=rng), rng.normal(size=design.n)
    moved = bound.estimate(y + 30 * rng.normal(size=len(sizes))[blocks], z)
    assert moved.conf_int() == pytest.approx(bound.estimate(y, z).conf_int(), abs=1e-7)


def test_large_blocks_get_the_textbook_standard_error():
    rng = np.random.default_rng(0)
    blocks = np.arange(600) % 12
    design = designs.Blocked(blocks, {block: 5 + 3 * block for block in range(12)})
    z = design.sample(rng=rng)
    y = rng.normal(size=600) + z * blocks
    cells = [y[(blocks == block) & (z == arm)] for block in range(12) for arm in (0, 1)]
    neyman = sum(cell.var(ddof=1) / len(cell) for cell in cells) / 12**2
    assert optvb.analyze(y, z, design).variance == pytest.approx(neyman)
    assert optvb.analyze(y, z, design, objective=Frobenius()).variance > 1.5 * neyman


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: optvb.Problem(designs.Complete(9, 3)),
        lambda: optvb.Problem(oracle.CASES["clustered blocked"].design),
        lambda: optvb.Problem(designs.Blocked(BLOCKS, 1), units=np.arange(8) > 0),
        lambda: optvb.Problem(designs.Blocked(BLOCKS, {"a": 1, "b": 2}), min_joint=0.2),
        lambda: optvb.Problem(designs.Bernoulli(6, [1e-5, 0.5, 0.4, 0.3, 0.2, 0.6])),
        lambda: oracle.network_problem(30),
    ],
)
def test_elsewhere_the_default_is_frobenius(make):
    problem = make()
    default, explicit = optvb.optimize(problem), optvb.optimize(problem, Frobenius())
    np.testing.assert_array_equal(default.matrix, explicit.matrix)
    assert default.certificate == explicit.certificate


@pytest.fixture(scope="module")
def hubbed():
    graph = nx.watts_strogatz_graph(40, 4, 0.2, seed=1)
    graph.add_edges_from((0, unit) for unit in range(1, 28))
    with pytest.warns(optvb.OptvbWarning, match="outweigh"):
        return oracle.network_problem(40, graph, p=0.5)


def test_a_hub_does_not_spoil_the_default(hubbed):
    bound = optvb.optimize(hubbed)
    oracle.assert_valid(bound)
    young = optvb.aronow_samii(hubbed).matrix.diagonal()
    ordinary = young < young.max()
    assert bound.matrix.diagonal()[ordinary].sum() < young[ordinary].sum()
    spoiled = optvb.optimize(hubbed, Frobenius()).matrix.diagonal()
    assert spoiled[ordinary].sum() > bound.matrix.diagonal()[ordinary].sum()
    assert bound.certificate.admissible is None
    assert "not known to be admissible" in str(bound.certificate)


@pytest.mark.parametrize("objective", [Operator(), Schatten(4)], ids=repr)
def test_a_gap_is_not_tiny_only_because_a_hub_is_solved(hubbed, objective):
    with pytest.warns(optvb.OptvbWarning, match="gap of"):
        bound = optvb.optimize(hubbed, objective, tolerance=0.01)
    assert bound.certificate.gap > 0.1


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize("objective", [Frobenius(), Trace()], ids=repr)
def test_an_unfinished_solve_beside_a_hub_has_a_large_gap(hubbed, objective):
    assert optvb.optimize(hubbed, objective, time_limit=1e-9).certificate.gap > 0.1
