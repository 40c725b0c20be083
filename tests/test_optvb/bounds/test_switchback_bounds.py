"""Bounds for switchbacks and clustered networks, against enumeration and simulation."""

from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import designs
import optvb
from optvb import plots
from tests.oracle import assert_valid, covariance

pytestmark = pytest.mark.filterwarnings("ignore:Few effective")

STEPS = np.r_[0:9, 0:5]
SERIES = np.repeat(["a", "b"], [9, 5])
RUNS = np.r_[0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4]
TOWNS = np.repeat(np.arange(5), [2, 4, 1, 4, 3])
RING = nx.circulant_graph(14, [1, 2])
COINS = np.array(list(product([0, 1], repeat=5)))


def switchback():
    design = designs.switchback(STEPS, 3, series=SERIES, p=0.35)
    exposure = designs.CarryoverExposure(STEPS, 2, series=SERIES)
    return design, exposure, COINS[:, RUNS], np.where(COINS, 0.35, 0.65).prod(axis=1)


def independent_clusters():
    design = designs.Clustered(TOWNS, designs.Bernoulli(5, 0.35))
    chances = np.where(COINS, 0.35, 0.65).prod(axis=1)
    return design, designs.GlobalExposure(RING), COINS[:, TOWNS], chances


def complete_clusters():
    design = designs.Clustered(TOWNS, designs.Complete(5, 2))
    rows = COINS[COINS.sum(axis=1) == 2][:, TOWNS]
    return design, designs.GlobalExposure(RING, threshold=0.5), rows, np.full(10, 0.1)


@pytest.mark.parametrize("case", [switchback, independent_clusters, complete_clusters])
def test_the_bound_is_valid_and_estimated_without_bias(case, tmp_path):
    design, exposure, rows, chances = case()
    problem = optvb.Problem(design, exposure=exposure, estimator="horvitz_thompson")
    got = exposure(rows)
    seen = np.hstack([got == "treated", got == "control"])
    v = seen / (chances @ seen) * np.repeat([1, -1], 14) / 14
    np.testing.assert_allclose(problem.covariance, covariance(v, chances), atol=1e-14)
    assert np.array_equal(problem.unobservable, ~(seen.T @ seen))

    optvb.optimize(problem).save(tmp_path / "saved")
    bound = optvb.load(tmp_path / "saved")
    assert_valid(bound)
    theta = np.random.default_rng(0).normal(1, 1, 28)
    outcomes = (seen * theta).reshape(-1, 2, 14).sum(axis=1)
    with optvb.errors.collected_advice():
        estimates = [bound.estimate(y, z).variance for y, z in zip(outcomes, rows, strict=True)]
    assert chances @ estimates == pytest.approx(theta @ (bound.matrix @ theta))


@pytest.mark.parametrize("declared", [True, False])
def test_adjusted_takes_out_the_series_a_trend_and_the_daily_cycle(declared):
    hours = pd.date_range("2024-01-01", periods=72, freq="h").repeat(2)
    city = np.tile([0, 1], 72)
    design = designs.switchback(hours, 4, series=city)
    z = design.sample(rng=0)
    if not declared:
        design = designs.Clustered(design.clusters, designs.Bernoulli(36))
    exposure = designs.CarryoverExposure(hours, 1, series=city)
    bound = optvb.optimize(optvb.Problem(design, exposure=exposure, estimator="adjusted"))
    y = z + np.random.default_rng(0).normal(size=144)
    step = np.arange(144) // 2
    known = 50 * city + step + 30 * np.sin(2 * np.pi * (step - 5) / 24)
    with optvb.errors.collected_advice():
        plain, shifted = (bound.estimate(outcome, z) for outcome in (y, y + known))
    assert (shifted.estimate, shifted.std_error) == pytest.approx((plain.estimate, plain.std_error))


def test_a_switchback_is_drawn_along_time():
    design, exposure, *_ = switchback()
    ax = plots.exposures(design, exposure, "treated")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    drawn = {tuple(point) for point in ax.collections[1].get_offsets()}
    assert drawn == set(zip(STEPS, SERIES == "b", strict=True))
    pyplot.close(ax.figure)
