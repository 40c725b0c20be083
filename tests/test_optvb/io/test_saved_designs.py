"""Designs and labels come back from a file as they went in."""

import datetime as dt
from decimal import Decimal
from enum import Enum
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import designs
from optvb.io.saved.designs import load_design, save_design

N = 12
IDS = [f"{k:03}" for k in range(N)]
X = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)), IDS, ["age", "income"])
SITES = pd.Series(np.repeat(["b", "a", "007"], [3, 5, 4]), IDS)
HOMES = np.arange(N)[::-1] // 2

DESIGNS = {
    "bernoulli": lambda: designs.Bernoulli(N, pd.Series(np.linspace(0.2, 0.7, N), IDS)),
    "three arms": lambda: designs.Bernoulli(N, arm_probabilities=[0.2, 0.3, 0.5]),
    "complete": lambda: designs.Complete(N, arm_sizes=[3, 4, 5]),
    "blocked": lambda: designs.Blocked(SITES, {"a": 2, "b": 1, "007": 3}),
    "shares": lambda: designs.Blocked(SITES, shares=[0.5, 0.3, 0.2]),
    "paired": lambda: designs.Paired(HOMES),
    "clustered": lambda: designs.Clustered(HOMES, designs.Blocked([0, 0, 0, 1, 1, 1], 1)),
    "observed": lambda: designs.from_assignment(pd.Series(HOMES % 2, IDS), clusters=HOMES),
    "enumerated": lambda: designs.Enumerated(np.eye(N)[:3], [0.5, 0.3, 0.2]),
    "walk": lambda: designs.GSW(X, phi=0.3, p=0.25, balanced=True, rho=0.1),
    "allocation": lambda: designs.KernelAllocation(X, strategy="pure", rng=0),
    "rerandomized": lambda: designs.Rerandomized(designs.Blocked(SITES), X, acceptance=0.3),
    "bipartite": lambda: designs.ExposureDesign(X.T**4, phi=[0.1, 1], p=0.3, rng=0),
}


def reloaded(design, folder):
    fingerprint = save_design(folder / "design", design, {})
    loaded, _, found = load_design(folder / "design")
    assert found == fingerprint == save_design(folder / "again", loaded, {})
    return loaded


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_keeps_its_draws_and_all_its_state(name, tmp_path):
    design = DESIGNS[name]()
    loaded = reloaded(design, tmp_path)
    assert repr(loaded) == repr(design)
    assert np.array_equal(loaded.sample(20, rng=5), design.sample(20, rng=5))
    assert np.array_equal(loaded.check(z := design.sample(rng=1)), z)
    assert vars(loaded).keys() == vars(design).keys()
    for key in ("labels", "blocks", "clusters", "arm_probabilities", "_caveat"):
        assert np.array_equal(getattr(loaded, key), getattr(design, key))


def test_a_bipartite_design_keeps_its_tables(tmp_path):
    design = DESIGNS["bipartite"]()
    loaded, z = reloaded(design, tmp_path), design.sample(rng=1)
    pd.testing.assert_frame_equal(loaded.phi_table, design.phi_table)
    pd.testing.assert_series_equal(loaded.exposures(z), design.exposures(z))


class Alternating(designs.Design):
    def __init__(self):
        super().__init__(4, 2)
        self.clusters = np.array(["a", "b", "a", "b"])

    def _draw(self, size, rng):
        return (np.arange(4) + rng.integers(2, size=(size, 1))) % 2

    def _describe(self, noun):
        return "alternating"


def test_a_users_own_design_comes_back_without_its_code(tmp_path):
    loaded = reloaded(Alternating(), tmp_path)
    assert type(loaded) is designs.Custom
    assert list(loaded.clusters) == ["a", "b", "a", "b"]
    with pytest.raises(designs.InputError, match="sampler is missing"):
        loaded.sample()


def test_notes_come_back_and_count_in_the_fingerprint(tmp_path):
    notes = {"seed": 2**70, "ids": ["007", "é"], "z": np.array([0, 300]), "limit": np.inf}
    design = designs.Complete(2)
    assert save_design(tmp_path / "a", design, notes) != save_design(tmp_path / "b", design, {})
    np.testing.assert_equal(load_design(tmp_path / "a")[1], notes)


DAYS = pd.date_range("2024-03-30", periods=3, name="day")
LABELS = {
    "text": pd.Index(["007", "7", "é\0\n😀"], name="id"),
    "integers": pd.Index([2**62, -1, 7]),
    "unsigned": pd.Index([2**63, 1, 7], dtype="uint64"),
    "small": pd.Index([200, 1, 7], dtype="uint8"),
    "huge": pd.Index([2**80, 1, 7]),
    "nullable": pd.Index([3, 1, 7], dtype="Int64"),
    "floats": pd.Index([0.1, np.inf, 1e-300]),
    "mixed": pd.Index([2**60 + 1, 0.5, "1"], dtype=object),
    "scalars": pd.Index([np.int64(4), 5, np.int32(6)], dtype=object),
    "tuples": pd.Index([(1, "a"), (1, ("b", 2.5)), ()], tupleize_cols=False),
    "multi": pd.MultiIndex.from_arrays([["a", "a", "b"], DAYS], names=["site", "day"]),
    "times": DAYS,
    "zoned": DAYS.tz_localize("Europe/Oslo"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
    "timed tuples": pd.Index([(1, day) for day in DAYS.tz_localize("UTC")], tupleize_cols=False),
    "dates": pd.Index(DAYS.date),
    "durations": DAYS - DAYS[0],
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
    "intervals": pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
    "categories": pd.CategoricalIndex(["z", "y", "x"]),
    "others": pd.Index([Decimal("1.10"), UUID(int=5), None], dtype=object),
}


def labelled(labels):
    return designs.Bernoulli(len(labels), pd.Series(0.5, labels))


@pytest.mark.parametrize("name", LABELS)
def test_labels_still_match_the_users_data(name, tmp_path):
    labels = LABELS[name]
    loaded = reloaded(labelled(labels), tmp_path)
    assert loaded.labels.tolist() == labels.tolist()
    assert loaded.labels.names == labels.names
    assert list(loaded.check(pd.Series([1, 1, 0], labels).iloc[::-1])) == [1, 1, 0]


SCALARS = st.text() | st.integers() | st.floats(allow_nan=False) | st.booleans() | st.dates()


@given(st.lists(SCALARS | st.tuples(SCALARS, SCALARS), min_size=1, max_size=4))
def test_any_labels_keep_their_values_and_types(tmp_path_factory, values):
    labels = pd.Index(values, dtype=object, tupleize_cols=False)
    loaded = reloaded(labelled(labels), tmp_path_factory.getbasetemp())
    assert repr(loaded.labels.tolist()) == repr(values)


def test_other_labels_are_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(designs.InputError, match="is a Side, which a file cannot hold"):
        save_design(tmp_path / "a", labelled(pd.Index(list(Enum("Side", "left right")))), {})
    assert not list(tmp_path.iterdir())
