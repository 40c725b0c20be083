import pickle

import numpy as np
import pytest
from scipy import sparse

import designs
import optvb

PROBLEM = optvb.Problem(designs.Blocked(list("abcabcadda"), 1))
BOUND = optvb.optimize(PROBLEM)
MATRICES = [PROBLEM.covariance, PROBLEM.unobservable, PROBLEM.joint, BOUND.matrix, BOUND.slack]


@pytest.mark.parametrize("matrix", MATRICES)
def test_a_public_matrix_behaves_like_its_dense_form(matrix):
    dense, x = np.asarray(matrix), np.random.default_rng(0).normal(size=(20, 3))
    operations = [
        lambda M: M @ x,
        lambda M: M @ x[:, 0],
        lambda M: x.T @ M,
        lambda M: x[:, 0].tolist() @ M,
        lambda M: x[:, 0] @ M @ x[:, 1],
        lambda M: 2.0 * M - M.T,
        lambda M: M.diagonal(),
        lambda M: M[3, 13],
        lambda M: M[4],
        lambda M: M[2:9, ::3],
        lambda M: M[[0, 1], [3, -1]],
        lambda M: M[np.asarray(PROBLEM.unobservable)],
        lambda M: M[PROBLEM.unobservable],
        lambda M: (1.0 * M) @ M,
        lambda M: M @ sparse.csr_array(x),
        np.trace,
        np.sum,
    ]
    for operation in operations:
        np.testing.assert_allclose(operation(matrix), operation(dense), atol=1e-14)


def test_a_certified_matrix_cannot_be_changed():
    before = np.array(BOUND.matrix)
    np.asarray(BOUND.matrix)[:] = 0
    with pytest.raises(TypeError, match="read-only"):
        BOUND.matrix *= 0.5
    np.testing.assert_array_equal(BOUND.matrix, before)


def test_a_large_matrix_multiplies_but_refuses_to_become_dense():
    n = 400_000
    problem = optvb.Problem(designs.Bernoulli(n, 0.2), estimator="horvitz_thompson")
    theta = np.repeat([1.0, 0.0], n)
    assert theta @ problem.covariance @ theta == pytest.approx(0.8 / 0.2 / n)
    with pytest.raises(optvb.TooLargeError, match="compact"):
        np.asarray(problem.covariance)


def test_a_bound_can_be_sent_to_another_process():
    y, z = np.arange(10.0) ** 2, PROBLEM.design.sample(rng=0)
    assert pickle.loads(pickle.dumps(BOUND)).estimate(y, z) == BOUND.estimate(y, z)
