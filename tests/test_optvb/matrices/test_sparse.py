"""A network's sparse matrices, against the same problem held whole."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from optvb.matrices import ComponentMatrix, Form
from optvb.matrices.sparse import SparseMatrix
from optvb.problem import network
from optvb.solvers import partition
from tests.oracle import assert_valid

N = 120
UNITS = np.arange(N)
DESIGNS = {
    "bernoulli": designs.Bernoulli(N, np.linspace(0.15, 0.4, N)),
    "complete": designs.Complete(N, 31),
    "blocks along the network": designs.Blocked(UNITS // 40, {0: 9, 1: 12, 2: 16}),
    "blocks across it": designs.Blocked(UNITS % 3, 11),
    "large and small blocks": designs.Blocked(
        np.maximum(UNITS // 12, 6), {6: 20, 7: 2, 8: 3, 9: 1}
    ),
    "clusters": designs.Clustered(UNITS // 2, designs.Complete(N // 2, 17)),
    "a block with nobody treated": designs.Blocked(UNITS // 80, {0: 25, 1: 0}),
}
CONTRASTS = [
    (3, ("direct", "control")),
    (3, ("indirect", "control")),
    (4, {"both": 1, "isolated": -0.5, "indirect": -0.5}),
]


def graph():
    directed = nx.DiGraph(nx.watts_strogatz_graph(N - 2, 4, 0.2, seed=1))
    directed.remove_edges_from(list(directed.edges)[::7])
    directed.add_nodes_from(UNITS.tolist())
    return directed


@pytest.fixture
def both(monkeypatch):
    """The problem as if it were large, and as it is."""

    def make(design, levels=3, contrast=("direct", "control"), **options):
        exposure = designs.NeighborExposure(graph(), levels=levels)
        options |= {"exposure": exposure, "contrast": contrast, "units": "exposable"}
        whole = optvb.Problem(design, **options)
        with monkeypatch.context() as patched:
            patched.setattr(network, "ALWAYS_DENSE", 0)
            patched.setattr(network, "CROWDED", 60)
            patched.setattr(network, "_DENSE_SHARE", np.inf)
            compact = optvb.Problem(design, **options)
        assert isinstance(compact.covariance, SparseMatrix)
        assert isinstance(whole.covariance, ComponentMatrix)
        return compact, whole

    monkeypatch.setattr(partition, "PATCH_ORDER", 50)
    return make


def assert_same(matrix, expected):
    expected = np.asarray(expected).astype(float)
    close = {"rtol": 1e-9, "atol": 1e-12 * np.abs(expected).max()}
    rng = np.random.default_rng(0)
    x, (k, j) = rng.normal(size=(len(expected), 2)), rng.integers(len(expected), size=(2, 3000))
    np.testing.assert_allclose(np.asarray(matrix), expected, **close)
    np.testing.assert_allclose(matrix[k, j], expected[k, j], **close)
    np.testing.assert_allclose(matrix.diagonal(), expected.diagonal(), **close)
    np.testing.assert_allclose(matrix @ x, expected @ x, **close)


def assert_same_results(bound, other, rng=0):
    z = bound.problem.design.sample(rng=rng)
    y = np.random.default_rng(rng).normal(size=N) + UNITS / 40
    first, second = (each.estimate(y, z) for each in (bound, other))
    assert (first.variance, first.df) == pytest.approx((second.variance, second.df), rel=1e-7)


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize(("levels", "contrast"), CONTRASTS)
@pytest.mark.parametrize("name", DESIGNS)
def test_sparse_moments_and_their_bounds_equal_the_dense_ones(both, name, levels, contrast):
    compact, whole = both(DESIGNS[name], levels, contrast)
    assert (compact.covariance.pattern.distant is None) == (name == "bernoulli")
    for part in ("covariance", "joint", "unobservable"):
        assert_same(getattr(compact, part), getattr(whole, part))

    young, dense_young = optvb.aronow_samii(compact), optvb.aronow_samii(whole)
    assert_same(young.matrix, dense_young.matrix)
    assert_same_results(young, dense_young)

    bound = optvb.optimize(compact, solver="patches")
    assert_valid(bound)
    dense = optvb.Bound(whole, np.asarray(bound.matrix))
    assert dense.certificate.valid
    assert_same(bound.matrix, dense.matrix)
    assert_same(bound.slack, dense.slack)
    assert_same_results(bound, dense)
    for objective in (optvb.Frobenius(), optvb.Trace(), optvb.Operator()):
        assert objective(bound) == pytest.approx(objective(dense))
    assert bound.matrix.squares_over(compact.joint) == pytest.approx(
        dense.matrix.squares_over(whole.joint)
    )


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize("name", ["bernoulli", "complete"])
def test_rare_pairs_are_excluded_even_if_they_are_far_apart(both, name):
    compact, whole = both(DESIGNS[name], min_joint=0.03)
    assert_same(compact.unobservable, whole.unobservable)
    assert np.asarray(whole.unobservable).sum() > np.sum(np.asarray(whole.joint) == 0)
    bound = optvb.optimize(compact, solver="patches")
    assert_valid(bound)
    assert_same_results(bound, optvb.Bound(whole, np.asarray(bound.matrix)))


def test_a_covariance_is_not_taken_for_a_bound(both):
    compact, _ = both(DESIGNS["complete"])
    assert "unobservable pair" in optvb.Bound(compact, compact.covariance).certificate.violation


def test_a_form_equals_its_dense_definition(both, monkeypatch):
    compact, _ = both(DESIGNS["blocks across it"])
    rng = np.random.default_rng(1)
    observed = rng.random(len(compact.covariance)) < 0.6
    bound = optvb.optimize(compact, solver="patches")
    factors = rng.uniform(0.5, 2, observed.sum())
    Q = bound.matrix.quadratic_form(observed, compact.joint).scaled(factors)
    B, joint = (np.asarray(M)[np.ix_(observed, observed)] for M in (bound.matrix, compact.joint))
    dense = B / np.where(joint > 0, joint, np.inf) * np.outer(factors, factors)
    C = designs.arrays.one_hot(rng.integers(9, size=len(Q)))
    for form, matrix in ((Q, dense), (Q.collapsed(C), C.T @ dense @ C)):
        assert isinstance(form, Form)
        np.testing.assert_allclose(form.toarray(), matrix, atol=1e-14)
        np.testing.assert_allclose(form.diagonal(), matrix.diagonal())
        assert form.squared_norm() == pytest.approx(np.sum(matrix**2))

    shift = Form(Q.E - 0.9 * Q.E.multiply(np.eye(len(Q))).tocsr(), Q.F, Q.T)
    assert np.linalg.eigvalsh(shift.toarray())[0] < 0
    monkeypatch.setattr("optvb.matrices.form.LARGEST_DECOMPOSED", 10)
    lifted = shift.positive_part().toarray()
    assert np.linalg.eigvalsh(lifted)[0] >= 0
    assert np.linalg.eigvalsh(lifted - shift.toarray())[0] >= 0


def test_a_hub_that_makes_the_covariance_dense_is_named(monkeypatch):
    monkeypatch.setattr("designs.memory.available_memory", lambda: 8e9)
    star = nx.relabel_nodes(nx.DiGraph((i, 0) for i in range(1, 30_000)), "user{}".format)
    design = designs.Bernoulli(len(star), pd.Series(0.2, list(star)))
    with pytest.raises(optvb.TooLargeError, match=r"hubs.*'user0'.*Remove the edges"):
        optvb.Problem(
            design, exposure=designs.NeighborExposure(star), contrast=("direct", "control")
        )


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
def test_a_threshold_just_above_a_joint_probability_hides_that_pair_both_ways(both):
    design = DESIGNS["bernoulli"]
    joint = np.asarray(both(design)[1].joint)
    p, above = joint.diagonal(), np.nextafter(joint, 1)
    tied = (joint == np.outer(p, p)) & (above / p[:, None] == p)
    k, j = np.argwhere(tied[:100, :100])[0]  # in one connected part
    compact, whole = both(design, min_joint=above[k, j])
    assert np.array_equal(compact.unobservable, whole.unobservable)
