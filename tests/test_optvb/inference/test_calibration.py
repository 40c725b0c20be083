import numpy as np
import pytest
from scipy import stats

from optvb.inference.calibration import calibrated_df as for_many


def calibrated_df(K, w, most):
    return for_many(K[None], w[None], np.array([most]))[0]


def test_an_independent_chi_square_keeps_its_degrees_of_freedom():
    K, w = np.diag([0, 0, 0, 1, 1, 1, 1.0]), np.r_[1.0, 2.0, np.zeros(5)]
    assert calibrated_df(K, w, most=50) == pytest.approx(4)


def test_the_t_test_holds_its_levels_and_one_of_them_exactly():
    w = np.r_[4.0, np.ones(11)]
    residual = np.eye(12) - w / w.sum()
    K = residual.T @ np.diag(w**2) @ residual
    df = calibrated_df(K, w, most=1000)
    draws = np.random.default_rng(0).normal(size=(1_000_000, 12))
    ratio = np.abs(draws @ w) / np.sqrt(w @ w * np.vecdot(draws @ K, draws) / np.trace(K))
    used = [np.mean(ratio > stats.t.isf(level / 2, df)) / level for level in (0.1, 0.05, 0.01)]
    assert max(used) == pytest.approx(1, abs=0.02)
    assert df > np.trace(K) ** 2 / np.trace(K @ K)


def test_an_indefinite_form_is_not_calibrated():
    assert np.isnan(calibrated_df(np.diag([0, 1, 1, -0.5]), np.eye(4)[0], most=3))
