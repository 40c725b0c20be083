"""Global and carryover exposures, and switchback designs, against their definitions."""

from fractions import Fraction
from itertools import product

import numpy as np
import pandas as pd
import pytest

import designs
from designs.errors import OptvbWarning
from tests.oracle import TWO_ARMS


def by_share(z, adjacency, threshold):
    agree = (adjacency * (z[:, None] == z)).sum(axis=1)
    enough = [a >= threshold * d for a, d in zip(agree, adjacency.sum(axis=1), strict=True)]
    return np.where(enough, np.where(z == 1, "treated", "control"), "mixed")


def by_lags(z, steps, series, lags):
    behind = np.subtract.outer(steps, steps)
    window = np.equal.outer(series, series) & (behind >= 0) & (behind <= lags)
    return by_share(z, window.astype(int), 1)


def assert_exact(design, exposure, got, chances):
    found = designs.exposure_probabilities(design, exposure)
    assert found.method == "closed_form"
    for a, b in product(exposure.levels, repeat=2):
        wanted = (got == a).T @ ((got == b) * chances[:, None])
        np.testing.assert_allclose(found.joint(a, b), wanted, rtol=1e-10, atol=0)


@pytest.mark.parametrize("threshold", [Fraction(0), Fraction(1, 3), Fraction(3, 4), Fraction(1)])
@pytest.mark.parametrize("name", [name for name in TWO_ARMS if name != "enumerated"])
def test_global_exposure_has_exact_probabilities(name, threshold):
    case = TWO_ARMS[name]
    adjacency = (np.random.default_rng(1).random((case.design.n,) * 2) < 0.5).astype(int)
    np.fill_diagonal(adjacency, 0)
    adjacency[2] = 0
    exposure = designs.GlobalExposure(adjacency, threshold=float(threshold))
    got = np.array([by_share(z, adjacency, threshold) for z in case.assignments])
    assert (exposure(case.assignments) == got).all()
    assert_exact(case.design, exposure, got, case.probabilities)


@pytest.mark.filterwarnings("ignore:There is no row")
@pytest.mark.parametrize("seed", range(6))
def test_runs_and_lags_count_steps_in_any_order_of_rows(seed):
    rng = np.random.default_rng(seed)
    series, steps = np.divmod(rng.permutation(np.r_[0, 1, 2 + rng.permutation(12)[:8]]), 7)
    length, lags = rng.integers(2, 4), rng.integers(0, 4)
    periods = [5 * steps - 3, pd.Timestamp("2024-01-01") + pd.to_timedelta(15 * steps, "min")]
    design = designs.switchback(periods[seed % 2], length, series=series, p=0.3)
    exposure = designs.CarryoverExposure(periods[seed % 2], lags, series=series)
    runs = np.unique(10 * series + steps // length, return_inverse=True)[1]
    coins = np.array(list(product([0, 1], repeat=runs.max() + 1)))
    got = np.array([by_lags(z, steps, series, lags) for z in coins[:, runs]])
    assert (exposure(coins[:, runs]) == got).all()
    assert_exact(design, exposure, got, np.where(coins, 0.3, 0.7).prod(axis=1))
    designs.check_design(design, draws=500)


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2024-01-01", periods=12, freq="MS"),
        pd.date_range("2024-01-31", periods=12, freq="ME"),
        pd.date_range("2024-03-25", periods=12, freq="D", tz="Europe/Zurich"),
        pd.date_range("2024-10-26 22:00", periods=12, freq="h", tz="Europe/Zurich"),
        pd.date_range("2024-03-30", periods=12, freq="6h").tz_localize("Europe/Zurich"),
        pd.date_range("2024-03-30", periods=12, freq="6h", tz="Europe/Zurich"),
        pd.period_range("2024Q1", periods=12, freq="Q"),
        pd.date_range("2024-02-25", periods=12).date,
        pd.date_range("2024-02-25", periods=12).astype(str).tolist(),
        pd.Series(range(12), dtype="category"),
        pd.Series(range(12), dtype="Int64"),
        np.arange(12.0),
    ],
)
def test_calendar_periods_are_evenly_spaced(periods):
    runs = pd.factorize(designs.switchback(periods, 5).clusters)[0]
    assert runs.tolist() == [0] * 5 + [1] * 5 + [2] * 2
    assert "missing" not in str(designs.CarryoverExposure(periods, 1))


def test_rows_are_matched_by_label():
    table = pd.DataFrame({"t": np.arange(24) // 2, "city": ["b", "a"] * 12})
    other = table.sample(frac=1, random_state=0)
    design = designs.switchback(table.t, 3, series=other.city)
    z = pd.Series(design.sample(rng=1))
    shuffled = designs.switchback(other.t, 3, series=other.city).sample(rng=1)
    assert (z[other.index] == shuffled).all()
    first, second = (
        designs.exposure_probabilities(design, designs.CarryoverExposure(x.t, 2, series=x.city))
        for x in (table, other)
    )
    assert np.array_equal(first.joint("treated", "control"), second.joint("treated", "control"))


def test_a_missing_period_is_noted():
    with pytest.warns(OptvbWarning, match="no row for 2 periods, the first after period 2"):
        exposure = designs.CarryoverExposure([1, 2, 5, 6], 2)
    assert exposure([1, 1, 0, 0]).tolist() == ["treated", "treated", "control", "control"]
    assert "2 missing periods" in str(exposure)


BAD = {
    "two rows for period 2 of series 'b': 1, 2": lambda: designs.switchback(
        [2, 2, 2], 2, series=list("abb")
    ),
    "which series": lambda: designs.CarryoverExposure([1, 2, 1, 2], 1),
    "the one before period 5": lambda: designs.switchback([0, 2, 5], 2),
    "missing for row 1": lambda: designs.switchback([1, None, 3], 2),
    "row 1 is 1.5": lambda: designs.switchback([1, 1.5], 2),
    "row 0 is '01/02/2024'": lambda: designs.switchback(["01/02/2024"], 2),
    "series is missing": lambda: designs.switchback([1, 2], 2, series=["a", None]),
    "length must": lambda: designs.switchback([1, 2], 0),
    "p must be one": lambda: designs.switchback([1, 2], 1, p=[0.2, 0.3]),
    "lags must": lambda: designs.CarryoverExposure([1, 2], -1),
    "outlasts": lambda: designs.CarryoverExposure([1, 2, 3], 3),
    "within a run, at period 4": lambda: designs.switchback([4, 3, 2, 1], 2).check([1, 0, 1, 1]),
    "same rows": lambda: designs.CarryoverExposure([1, 2, 3], 1)([0, 1]),
    "two arms": lambda: designs.GlobalExposure(np.ones((3, 3)))([0, 1, 2]),
    "75% as": lambda: designs.GlobalExposure(np.ones((3, 3)), threshold=75),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_named(words):
    with pytest.raises(designs.InputError, match=words):
        BAD[words]()
