"""Two-stage designs against enumeration from their definition, dense solves, and a real trial."""

import math
from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.problem import symmetry
from tests.oracle import assert_valid, covariance

pytestmark = pytest.mark.filterwarnings("ignore:Few effective", "ignore:The outcomes' mean level")

GROUPS = np.array([2, 0, 1, 3, 0, 2, 1, 3, 0, 1, 2, 3, 3])
THIRDS = [Fraction(1, 3), Fraction(5, 8)]
FIRST_STAGES = {
    "complete": designs.Complete(4, 2),
    "one at the second": designs.Complete(4, 1),
    "bernoulli": designs.Bernoulli(4, [0.3, 0.3, 0.6, 0.3]),
    "blocked": designs.Blocked([0, 1, 1, 0], 1),
    "clustered": designs.Clustered([0, 0, 1, 2], designs.Complete(3, 1)),
    "listed": designs.Enumerated(designs.Complete(4).enumerate()[0], np.arange(1, 7) / 21),
}
CASES = [(first, THIRDS, contrast) for first in FIRST_STAGES for contrast in [(3, 1), (3, 2)]] + [
    ("complete", THIRDS, {3: 1, 2: -1, 1: -1, 0: 1}),
    ("complete", [0, Fraction(1, 2)], (2, 0)),
    ("bernoulli", [Fraction(1, 3), 1], (3, 0)),
]


@pytest.fixture
def reduced(monkeypatch):
    monkeypatch.setattr(symmetry, "_DENSE_ORDER", 0)


def listed(first_stage, shares):
    """Every assignment and its probability, from the definition."""
    members = [np.flatnonzero(np.equal(GROUPS, group)) for group in range(4)]
    rows, chances = [], []
    for saturations, chance in zip(*first_stage.enumerate(), strict=True):
        choices = [
            combinations(units, math.floor(shares[s] * len(units) + Fraction(1, 2)))
            for units, s in zip(members, saturations, strict=True)
        ]
        ways = list(product(*choices))
        rows += [2 * saturations[GROUPS] + np.isin(range(13), sum(way, ())) for way in ways]
        chances += [chance / len(ways)] * len(ways)
    return np.array(rows), np.array(chances)


@pytest.mark.parametrize("by_symmetry", [True, False])
@pytest.mark.parametrize(("first", "shares", "contrast"), CASES)
def test_the_bound_is_valid_and_estimated_without_bias(
    first, shares, contrast, by_symmetry, monkeypatch
):
    monkeypatch.setattr(symmetry, "_DENSE_ORDER", 0 if by_symmetry else 100)
    design = designs.TwoStage(GROUPS, FIRST_STAGES[first], [float(share) for share in shares])
    problem = optvb.Problem(design, contrast=contrast, estimator="horvitz_thompson")
    rows, chances = listed(FIRST_STAGES[first], shares)
    assert design.support_size == len(rows)

    seen = np.hstack([rows == arm for arm in problem.contrast])
    v = seen / (chances @ seen) * np.repeat(list(problem.contrast.values()), 13) / 13
    joint = seen.T @ (seen * chances[:, None])
    np.testing.assert_allclose(problem.covariance, covariance(v, chances), atol=1e-14)
    np.testing.assert_allclose(problem.joint, joint, atol=1e-14)
    assert np.array_equal(problem.unobservable, joint == 0)

    bound = optvb.optimize(problem, optvb.Frobenius())
    assert_valid(bound)
    if by_symmetry:
        assert isinstance(bound.matrix, ExchangeableMatrix)
        whole = optvb.Problem.from_matrices(covariance(v, chances), joint == 0)
        assert np.linalg.norm(bound.matrix) == pytest.approx(
            np.linalg.norm(optvb.optimize(whole).matrix), rel=1e-5
        )
    bound = optvb.optimize(problem)
    assert_valid(bound)
    theta = np.random.default_rng(0).normal(1, 1, len(joint))
    Q = bound.matrix.quadratic_form(np.ones(len(theta), bool), problem.joint).toarray()
    estimates = np.einsum("zk,kl,zl->z", seen * theta, Q, seen * theta)
    assert chances @ estimates == pytest.approx(theta @ (bound.matrix @ theta))
    y = (seen[5] * theta).reshape(-1, 13).sum(axis=0)
    with optvb.errors.collected_advice():
        assert bound.estimate(y, rows[5]).variance == pytest.approx(estimates[5])


@pytest.mark.parametrize("objective", [optvb.Trace(), optvb.Operator()], ids=repr)
def test_other_objectives_and_the_admissibility_test_use_the_symmetry(objective, reduced):
    design = designs.TwoStage(GROUPS, designs.Complete(4, 2), [0.3, 0.6])
    problem = optvb.Problem(design, contrast=(3, 2), units=np.arange(13) != 1)
    whole = optvb.Problem.from_matrices(
        *map(np.asarray, (problem.covariance, problem.unobservable))
    )
    bound, dense = (optvb.optimize(each, objective) for each in (problem, whole))
    assert_valid(bound)
    order = "nuc" if isinstance(objective, optvb.Trace) else 2
    assert np.linalg.norm(bound.matrix, order) == pytest.approx(
        np.linalg.norm(dense.matrix, order), rel=1e-3
    )
    assert optvb.check_admissibility(optvb.optimize(problem)).verdict == "admissible"
    young, spelt_out = (optvb.aronow_samii(each) for each in (problem, whole))
    np.testing.assert_allclose(young.matrix, spelt_out.matrix, atol=1e-14)
    verdicts = {optvb.check_admissibility(each).verdict for each in (young, spelt_out)}
    assert len(verdicts) == 1


@pytest.mark.parametrize("seed", range(20))
def test_the_default_bound_is_admissible_and_ignores_a_groups_level(seed, reduced):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(8), rng.integers(2, 7, 8)))
    first = [
        designs.Complete(8, 3),
        designs.Bernoulli(8, rng.choice([0.3, 0.6], 8)),
        designs.Blocked([0, 0, 0, 0, 0, 1, 1, 1], {0: 2, 1: 1}),
        designs.Clustered([0, 0, 1, 2, 2, 3, 4, 5], designs.Complete(6, 3)),
        designs.Custom(8, lambda coin: coin.random(8) < 0.4, arm_probabilities=[0.6, 0.4]),
    ][seed % 5]
    contrast = (3, 2) if seed % 2 or seed % 5 == 4 else {3: 1, 2: -1, 1: -1, 0: 1}
    problem = optvb.Problem(designs.TwoStage(groups, first, [0.3, 0.6]), contrast=contrast, rng=0)
    bound = optvb.optimize(problem)
    assert_valid(bound)
    levels = np.tile(rng.normal(size=8)[groups], len(problem.contrast))
    np.testing.assert_allclose(bound.matrix @ levels, 0, atol=1e-12)
    whole = optvb.Bound(problem, np.asarray(bound.matrix))
    assert optvb.check_admissibility(whole).verdict == "admissible"


def test_a_direct_effect_has_the_variance_of_hudgens_and_halloran():
    groups = np.arange(160) % 10
    design = designs.TwoStage(groups, designs.Complete(10, 4), [0.25, 0.7])
    z = design.sample(rng=0)
    y = np.random.default_rng(0).normal(50 * groups + z * groups / 5)
    cells = pd.Series(y).groupby([z, groups])
    effects = cells.mean()[3] - cells.mean()[2]
    neyman = cells.var()[3] / 11 + cells.var()[2] / 5
    result = optvb.analyze(y, z, design, contrast=(3, 2), estimator="horvitz_thompson")
    assert result.variance == pytest.approx(0.6 * effects.var() / 4 + neyman.mean() / 10)
    assert optvb.analyze(y, z, design, contrast=(3, 2)).df == pytest.approx(3, abs=0.01)


def test_only_the_first_stage_is_simulated():
    inner = designs.Complete(6, 2)
    custom = designs.Custom(6, lambda rng: inner.sample(rng=rng), arm_probabilities=[2 / 3, 1 / 3])
    simulated, exact = (
        optvb.Problem(
            designs.TwoStage(np.arange(6000) % 6, first, [0.3, 0.6]), contrast=(3, 1), rng=0
        )
        for first in (custom, inner)
    )
    theta = np.random.default_rng(0).normal(np.arange(12000) % 6)
    bound = optvb.optimize(simulated)
    assert isinstance(bound.matrix, ExchangeableMatrix)
    assert bound.certificate.draws == 20_000
    assert theta @ (bound.matrix @ theta) == pytest.approx(
        theta @ (optvb.optimize(exact).matrix @ theta), rel=0.05
    )


@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson"])
@pytest.mark.parametrize("contrast", [(3, 2), (3, 1), (1, 0)])
@pytest.mark.parametrize("count", [2, 5])
def test_a_saturation_with_one_group_never_has_a_zero_error(count, contrast, estimator):
    design = designs.TwoStage(np.arange(60) % count, designs.Complete(count, 1), [0.3, 0.6])
    y = np.random.default_rng(0).normal(size=60)
    with optvb.errors.collected_advice():
        try:
            found = optvb.analyze(
                y, design.sample(rng=0), design, contrast=contrast, estimator=estimator
            )
        except designs.InputError as error:
            found = error
    if isinstance(found, designs.InputError):
        assert estimator == "hajek"
        assert "single unit or cluster" in str(found)
    else:
        assert found.std_error > 1e-3


def test_counts_are_rounded_to_the_nearest_unit_with_halves_up():
    design = designs.TwoStage(np.repeat([0, 1], [50, 5]), designs.Complete(2, 1), [0.29, 0.5])
    z = design.sample(20, rng=0)
    assert set((z[:, :50] % 2).sum(axis=1)) == {15, 25}
    assert set((z[:, 50:] % 2).sum(axis=1)) == {1, 3}


def test_observed_counts_replace_the_nominal_ones():
    z = [1, 1, 0, 0, 1, 0, 0, 0, 3, 3, 3, 2]
    design = designs.TwoStage.from_assignment(z, np.repeat(list("abc"), 4), shares=[0.25, 0.75])
    design.check(z)
    np.testing.assert_allclose(design.arm_probabilities[[0, 4, 8], 1], [1 / 3, 1 / 6, 1 / 6])
    assert "observed count in 1 group" in str(design)
    designs.check_design(design, draws=500)


def test_a_trial_that_kept_to_its_shares_gets_its_design_back():
    groups = np.repeat(np.arange(30), np.arange(30) + 5)
    planned = designs.TwoStage(groups, designs.Complete(30, 12), [0.3, 0.7])
    found = designs.TwoStage.from_assignment(planned.sample(rng=0), groups)
    assert found.shares == planned.shares
    assert np.array_equal(found.arm_probabilities, planned.arm_probabilities)


BAD = {
    "varies within group 0": lambda d: d.check([0, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
    "group 0 has 0 of 3 units treated": lambda d: d.check(2 * (GROUPS % 2)),
    "varies within group 'b'": lambda d: d.from_assignment([0, 1, 1, 2], list("aabb")),
    "at least two saturations": lambda d: d.from_assignment([0, 1, 1, 0], list("aabb")),
    "must list 2 shares": lambda d: designs.TwoStage(GROUPS, d.design, [0.5]),
    "40% as": lambda d: designs.TwoStage(GROUPS, d.design, [40, 80]),
    "groups is missing": lambda d: designs.TwoStage([0, 1, 2, None], d.design, [0, 1]),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_named(words):
    with pytest.raises(designs.InputError, match=words):
        BAD[words](designs.TwoStage(GROUPS, designs.Complete(4, 2), [0.3, 0.6]))


@pytest.mark.parametrize(
    ("contrast", "unbiased", "hajek", "error"),
    [((3, 1), -1373.985, -1726.757, 806.6), ((3, 2), -795.241, -767.960, 502.1)],
)
@pytest.mark.filterwarnings("ignore:The outcomes are very skewed")
def test_the_rsby_trial_of_imai_jiang_and_malani(shared, contrast, unbiased, hajek, error):
    table = pd.read_csv(next((shared / "data" / "india_rsby").glob("*.csv")))
    z = 2 * table.high + table.treatment
    design = designs.TwoStage.from_assignment(z, table.village, shares=[0.4, 0.8])
    first, second = (
        optvb.analyze(table.expenditure, z, design, contrast=contrast, estimator=estimator)
        for estimator in ("horvitz_thompson", "hajek")
    )
    assert (first.estimate, second.estimate) == pytest.approx((unbiased, hajek), abs=1e-3)
    assert second.std_error == pytest.approx(error, rel=0.02)
    if contrast == (3, 2):  # as the R package RCT2 gives it
        assert first.std_error == pytest.approx(513.697, abs=1e-3)
