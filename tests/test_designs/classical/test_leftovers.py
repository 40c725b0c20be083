"""Blocks with exact shares, against their listed assignments."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import designs
import optvb
from optvb.cli import main


@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=2),
    st.lists(st.integers(1, 7), min_size=2, max_size=3),
)
def test_chances_are_the_shares_and_pairs_are_as_listed(sizes, shares):
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    design = designs.Blocked(blocks, shares=shares)
    assignments, chances = design.enumerate()
    exact = designs.exposure_probabilities(design, method="closed_form")
    got = [1.0 * (assignments == arm) for arm in range(len(shares))]
    for a, rows in enumerate(got):
        assert chances @ rows == pytest.approx(shares[a] / sum(shares))
        assert (
            np.abs(rows[:, blocks == 0].sum(axis=1) - sizes[0] * shares[a] / sum(shares)) < 1
        ).all()
        for b, columns in enumerate(got):
            listed = rows.T * chances @ columns
            assert exact.joint(a, b) == pytest.approx(listed)
            assert ((exact.joint(a, b) == 0) == (listed == 0)).all()


@pytest.mark.parametrize("clustered", [False, True])
def test_a_large_design_has_the_covariance_of_its_blocks(clustered):
    def problem(count):
        design = designs.Blocked(np.arange(5 * count) // 5, shares=[0.5, 0.15, 0.35])
        if clustered:
            design = designs.Clustered(np.arange(10 * count) // 2, design)
        return optvb.Problem(design, contrast=(2, 0), estimator="horvitz_thompson")

    small, large = problem(1), problem(40)
    assignments, chances = small.design.enumerate()
    y = np.random.default_rng(0).normal(size=(2, 40, small.design.n)) + 3
    weights = np.array([(assignments == 2) / 0.35, (assignments == 0) / -0.5]) / large.design.n
    estimates = np.einsum("azi,abi->zb", weights, y)
    variance = (chances @ (estimates - chances @ estimates) ** 2).sum()
    assert y.ravel() @ (large.covariance @ y.ravel()) == pytest.approx(variance)
    assert optvb.optimize(large).certificate.basis == "exact"


def test_it_conforms_alone_and_inside_other_designs():
    design = designs.Blocked(list("aaabbbbc"), shares=[0.2, 0.5, 0.3])
    halves = designs.Blocked(np.arange(21) // 3, shares=[1, 1])
    designs.check_design(design)
    designs.check_design(designs.Clustered(np.arange(16) // 2, design))
    designs.check_design(designs.Rerandomized(halves, np.sin(np.arange(21)), acceptance=0.3, rng=0))


def test_shares_that_divide_every_block_are_the_usual_design():
    blocks = np.arange(20) % 2
    design = pickle.loads(pickle.dumps(designs.Blocked(blocks, shares=[0.7, 0.3])))
    assert isinstance(design, designs.Blocked)
    assert np.array_equal(design.sample(3, rng=1), designs.Blocked(blocks, 3).sample(3, rng=1))
    optvb.neyman(optvb.Problem(design))
    with pytest.raises(optvb.InputError, match="Neyman's bound needs"):
        optvb.neyman(optvb.Problem(designs.Blocked(blocks, shares=[3, 1])))


@pytest.mark.parametrize("shares", [0.5, [1], [1, 0], [1, -1], [1, np.nan], [[1, 1]]])
def test_shares_must_be_positive_and_one_for_each_arm(shares):
    with pytest.raises(optvb.InputError, match="positive number for each arm"):
        designs.Blocked([0, 0, 1], shares=shares)


def test_an_impossible_block_is_named():
    with pytest.raises(optvb.ImpossibleAssignmentError, match=r"block 'b' has arms of \[0, 3\]"):
        designs.Blocked(list("aaabbb"), shares=[1, 1]).check([0, 1, 0, 1, 1, 1])


@pytest.mark.parametrize(
    ("strata", "size", "flags", "due", "status"),
    [
        (30, 3, "", [45, 45], 0),
        (30, 4, "--arms a,b,c", [40, 40, 40], 0),
        (25, 4, "--shares 9,1", [90, 10], 2),
    ],
)
def test_the_command_offers_random_leftovers(
    tmp_path, monkeypatch, strata, size, flags, due, status
):
    monkeypatch.chdir(tmp_path)
    n = strata * size
    units = pd.DataFrame({"id": range(n), "s": np.arange(n) // size, "y": np.sin(np.arange(n))})
    units.to_csv("units.csv", index=False)
    assign = f"assign units.csv --block s --seed 1 --json --force {flags}"
    rounded = CliRunner().invoke(main, assign)
    assert rounded.exit_code == status
    assert "--leftovers random" in rounded.stderr
    drawn = CliRunner().invoke(main, f"{assign} --leftovers random")
    assert drawn.stderr == ""
    counts = json.loads(drawn.stdout)["counts"]
    assert list(counts.values()) == pytest.approx(due, abs=8)
    first, second = list(counts)[:2]
    analyze = "analyze units.csv --outcome y --design units-assignment.design --json"
    flags = f"--contrast {second} {first} --estimator horvitz_thompson"
    found = json.loads(CliRunner().invoke(main, f"{analyze} {flags}").stdout)
    totals = units.y.groupby(pd.read_csv("units-assignment.csv", dtype=str).treatment).sum()
    assert found["estimate"] == pytest.approx(totals[second] / due[1] - totals[first] / due[0])
