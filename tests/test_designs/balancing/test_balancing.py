"""Matching, blocking, rerandomization, the balance table, and what all balancing designs share."""

from decimal import Decimal
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import designs
from designs import InputError, Rerandomized, balance_table, covariate_blocks, optimal_pairs
from designs.balancing.matching import _match

X = np.random.default_rng(0).standard_normal((60, 3)) @ [[1, 1, 0], [0, 2, 0], [0, 0, 30]]


def rerandomized(x):
    return Rerandomized(designs.Complete(len(x)), x, acceptance=0.1, rng=0)


BUILDERS = {
    "walk": designs.GSW,
    "kernel walk": partial(designs.GSW, kernel="exponential", scale="whiten"),
    "pure": partial(designs.KernelAllocation, strategy="pure", rng=0),
    "mixed": partial(designs.KernelAllocation, kernel="polynomial", rng=0),
    "relaxed": partial(designs.KernelAllocation, algorithm=2, rng=0),
    "pairs": partial(optimal_pairs, scale="whiten"),
    "blocks": covariate_blocks,
    "cells": partial(covariate_blocks, bins=2),
    "rerandomized": rerandomized,
}
AWKWARD = {
    "constant": np.full((10, 2), 0.1),
    "zero": np.zeros((10, 1)),
    "duplicate": X[:10, [0, 0, 1]],
    "wide": X.reshape(10, 18),
    "huge": 1e200 * X[:10],
    "table": pd.DataFrame({"x": X[:10, 0], "g": list("aabbbccccd")}, list("qrstuvwxyz")),
}


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("x", AWKWARD)
def test_awkward_covariates_just_work(x, build):
    design = BUILDERS[build](AWKWARD[x])
    designs.check_design(design, draws=300)
    assert (design.labels is None) == (x != "table")


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_missing_covariate_is_named(build, bad):
    table = AWKWARD["table"].copy()
    table.loc["t", "x"] = bad
    with pytest.raises(InputError, match="'x' is missing or infinite for unit 't'"):
        BUILDERS[build](table)


def test_numbers_stay_numbers_whatever_their_type():
    exact = pd.DataFrame({"x": [Decimal(k) / 4 for k in (1, 2, 7, 30)]})
    assert designs.GSW(exact).features == pytest.approx(designs.GSW(exact.astype(float)).features)


@pytest.mark.parametrize("kind", [str, object])
def test_numbers_read_as_text_are_not_taken_for_categories(kind):
    column = pd.Series([*X[:9, 0], "n/a"], dtype=kind, name="x")
    with pytest.raises(InputError, match=r"'x' looks like numbers.*'n/a'"):
        designs.GSW(column)
    assert designs.GSW(column.astype("category")).features.shape == (10, 10)
    assert designs.GSW(pd.Series(range(10)).astype(str)).features.shape == (10, 10)


def test_covariates_that_cannot_be_encoded_are_named():
    with pytest.raises(InputError, match="'x' holds collections"):
        designs.GSW(pd.DataFrame({"x": [[1], [2]]}))
    with pytest.raises(designs.TooLargeError, match="'id', with 300,000 categories"):
        designs.GSW(pd.Series(range(300_000), name="id").astype("category"))


@pytest.mark.parametrize("scale", ["standardize", "whiten"])
def test_rounding_error_is_not_scaled_up_into_a_covariate(scale):
    totals = (X**2 / np.sum(X**2, axis=1, keepdims=True)).sum(axis=1)
    assert np.ptp(totals) > 0
    plain, padded = (designs.GSW(x, scale=scale).features for x in (X, np.c_[X, totals]))
    assert padded @ padded.T == pytest.approx(plain @ plain.T)


def best_matching(distances, units, limit=np.inf):
    """By brute force: the fewest units left out, and then the least total distance."""
    if not units:
        return 0, 0.0
    first, *rest = units
    left, total = best_matching(distances, rest, limit) if limit < np.inf else (np.inf, 0)
    options = [(left + 1, total)]
    for mate in (unit for unit in rest if distances[first, unit] <= limit):
        left, total = best_matching(distances, [unit for unit in rest if unit != mate], limit)
        options.append((left, total + distances[first, mate]))
    return min(options)


def pair_distances(design, distances, blocks):
    return [distances[tuple(np.flatnonzero(design.blocks == block))] for block in blocks]


@given(st.integers(1, 5), st.integers(1, 3), st.integers(0, 99))
def test_pairs_equal_brute_force(pairs, d, seed):
    x = np.random.default_rng(seed).standard_normal((2 * pairs, d)).round(seed % 3)
    design, distances = optimal_pairs(x), cdist(x, x)
    assert type(design) is designs.Paired
    total = sum(pair_distances(design, distances, range(pairs)))
    assert total == pytest.approx(best_matching(distances, list(range(2 * pairs)))[1])


@pytest.mark.parametrize("caliper", [1.0, 8.0, None])
def test_larger_matchings_agree_with_networkx(caliper):
    distances = cdist(X[:59], X[:59])
    graph = nx.from_numpy_array(np.where(distances <= (caliper or np.inf), distances, 0))
    theirs = [distances[pair] for pair in nx.min_weight_matching(graph)]
    ours = distances[tuple(_match(distances, caliper or np.inf).T)]
    assert len(ours) == len(theirs)
    assert ours.sum() == pytest.approx(sum(theirs))


def test_whitened_pairs_minimize_mahalanobis_distance():
    distances = cdist(X[:12], X[:12], "mahalanobis", VI=np.linalg.inv(np.cov(X[:12].T)))
    total = sum(pair_distances(optimal_pairs(X[:12], scale="whiten"), distances, range(6)))
    assert total == pytest.approx(best_matching(distances, list(range(12)))[1])


def test_a_caliper_forms_as_many_close_pairs_as_it_can():
    x = X[:12, :2]
    left, total = best_matching(cdist(x, x), list(range(12)), 0.9)
    design = optimal_pairs(x, caliper=0.9, leftover="pool")
    assert (design.blocks == -1).sum() == left > 0
    found = pair_distances(design, cdist(x, x), range(6 - left // 2))
    assert sum(found) == pytest.approx(total)
    assert max(found) <= 0.9
    with pytest.raises(InputError, match=f"leaves {left} units unpaired"):
        optimal_pairs(x, caliper=0.9)
    assert optimal_pairs([0, 2, 3, 5], caliper=2).blocks.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("unit", [1, 0.1])
def test_a_pair_exactly_at_the_caliper_is_within_it(unit):
    x = unit * np.array([0, 1, 10, 11, 30, 31, 77, 78])
    assert optimal_pairs(x, caliper=unit).blocks.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    with pytest.raises(InputError, match="leaves 8 units"):
        optimal_pairs(x, caliper=unit * (1 - 1e-9))


def test_an_odd_unit_is_refused_or_joins_its_neighbour():
    with pytest.raises(InputError, match="odd number"):
        optimal_pairs([0, 1, 10, 11, 14])
    assert optimal_pairs([0, 1, 10, 11, 14], leftover="pool").blocks.tolist() == [0, 0, 1, 1, 1]


@given(st.integers(2, 6), st.integers(6, 60))
def test_blocks_have_the_size_asked_for(size, n):
    sizes = sorted(np.bincount(covariate_blocks(X[:n], size=size).blocks))
    assert sizes == [size] * (n // size - 1) + [size + n % size]


def test_blocks_recover_separate_groups():
    group = np.random.default_rng(0).permutation(60) // 6
    design = covariate_blocks(100 * X[group, :2] + 0.01 * X[:, :2], size=6, p=1 / 3)
    assert pd.crosstab(group, design.blocks).max().tolist() == [6] * 10
    assert (np.bincount(design.blocks, design.sample(rng=0)) == 2).all()


def test_bins_cross_categories_with_quantiles_and_pool_the_lonely():
    table = pd.DataFrame({"x": [1, 2, 3, 4, 5, 6, 7, 8], "g": list("aabbaacd")})
    blocks = covariate_blocks(table, bins=2).blocks
    assert pd.factorize(blocks)[0].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    blocks = covariate_blocks(table[:7].assign(x=[0, 0, 0, 0, 1, 1, 1]), bins=2).blocks
    assert pd.factorize(blocks)[0].tolist() == [0, 0, 1, 1, 2, 2, 2]


def mahalanobis(x, rows, p=0.5):
    gaps = [
        np.average(x, 0, z / p) - np.average(x, 0, (1 - z) / (1 - p)) for z in rows.astype(float)
    ]
    sizes = rows.sum(axis=1) * (1 - rows).sum(axis=1) / len(x)
    return sizes * np.sum(gaps @ np.linalg.inv(np.cov(x.T)) * gaps, axis=1)


def test_a_small_rerandomization_keeps_exactly_the_best_share():
    base = designs.Complete(10, 3)
    rows = base.enumerate()[0]
    best = rows[np.argsort(mahalanobis(X[:10], rows))[:12]]
    design = Rerandomized(base, X[:10], acceptance=0.1)
    assert set(map(tuple, design.enumerate()[0])) == set(map(tuple, best))
    assert design.acceptance == pytest.approx(0.1)
    np.testing.assert_allclose(design.arm_probabilities[:, 1], best.mean(axis=0))
    with pytest.raises(designs.ImpossibleAssignmentError, match="above the threshold"):
        design.check(rows[mahalanobis(X[:10], rows).argmax()])


@pytest.mark.parametrize(
    "base",
    [
        designs.Blocked(np.arange(11) % 2, {0: 2, 1: 3}),
        designs.Blocked(np.arange(11) // 4, {0: 4, 1: 2, 2: 1}),
        designs.Bernoulli(7, np.linspace(0.3, 0.6, 7)),
        designs.Complete(7, arm_sizes=[2, 2, 3]),
    ],
    ids=str,
)
def test_rejection_sampling_agrees_with_the_list(base, monkeypatch):
    design = Rerandomized(base, X[: base.n], acceptance=0.3)
    rows, chances = design.enumerate()
    monkeypatch.setattr(Rerandomized, "_listed", False)
    drawn, counts = np.unique(design.sample(20_000, rng=0), axis=0, return_counts=True)
    order = np.lexsort(rows.T[::-1])
    np.testing.assert_array_equal(drawn, rows[order])
    assert stats.chisquare(counts, 20_000 * chances[order]).pvalue > 1e-3


def test_a_large_rerandomization_has_morgan_and_rubins_threshold_and_gain():
    x = np.random.default_rng(1).standard_normal((200, 3))
    design = Rerandomized(designs.Complete(200, 80), x, acceptance=0.05, rng=0)
    limit = stats.chi2.ppf(0.05, 3)
    assert design.threshold == pytest.approx(limit, rel=0.1)
    distances = mahalanobis(x, design.sample(1000, rng=0))
    assert distances.max() <= design.threshold
    assert distances.mean() / 3 == pytest.approx(stats.chi2.cdf(limit, 5) / 0.05, rel=0.1)
    by_threshold = Rerandomized(design.design, x, threshold=limit, rng=0)
    assert by_threshold.acceptance == pytest.approx(0.05, rel=0.1)


def test_unequal_probabilities_are_weighted_out_of_the_imbalance():
    p = np.where(X[:, 0] > 0, 0.8, 0.2)
    design = Rerandomized(designs.Bernoulli(60, p), X, acceptance=0.1, rng=0)
    assert mahalanobis(X, design.sample(50, rng=0), p).max() <= design.threshold


@pytest.mark.parametrize(
    ("base", "known"),
    [
        (designs.Complete(60, 30), True),
        (designs.Complete(60, 20), False),
        (designs.Bernoulli(60), True),
        (designs.GSW(X), True),
        (designs.Clustered(np.arange(60) // 2, designs.GSW(X[:30])), True),
        (designs.GSW(X, p=0.4), False),
        (designs.Custom(60, lambda r: r.random(60) < 0.5, arm_probabilities=[0.5, 0.5]), False),
    ],
)
def test_marginals_are_claimed_only_by_symmetry(base, known):
    chances = Rerandomized(base, X, acceptance=0.5, rng=0).arm_probabilities
    assert (chances == 0.5).all() if known else chances is None


def test_more_covariates_than_units_still_separate_assignments():
    assert rerandomized(AWKWARD["wide"]).acceptance < 0.11


@pytest.mark.parametrize(
    ("base", "options"),
    [
        (designs.Complete(6), {}),
        (designs.Complete(60), {"acceptance": 1e-9}),
        (designs.Complete(60), {"threshold": 1e-9}),
        (designs.Complete(60, 0), {"threshold": 5}),
        (designs.Bernoulli(60, 1e-12), {"acceptance": 0.5}),
    ],
)
def test_an_acceptance_rule_that_cannot_be_met_is_refused(base, options):
    with pytest.raises(InputError, match="cannot be met"):
        Rerandomized(base, X[: base.n], rng=0, **options)


def test_a_strict_rule_leaves_few_assignments_even_where_they_are_not_listed(monkeypatch):
    monkeypatch.setattr(Rerandomized, "_listed", False)
    strict, loose = (
        Rerandomized(designs.Complete(12, 6), X[:12], acceptance=count / 924) for count in (20, 40)
    )
    assert "only 20 equally likely assignments" in strict.caveat
    assert loose.caveat is None


def test_drawing_gives_up_rather_than_hang():
    design = rerandomized(X)
    design.threshold = 1e-12
    with pytest.raises(InputError, match="was not met"):
        design.sample(100, rng=0)


def test_the_balance_table_agrees_with_pandas():
    table = AWKWARD["table"].assign(one=0.1)
    z = pd.Series([0, 1, 2, 0, 1, 2, 0, 2, 2, 0], table.index)
    found = balance_table(table, z[::-1], contrast=(2, 0))
    numbers = pd.get_dummies(table, prefix_sep="=", dtype=float)[found.index]
    means = numbers.groupby(z).mean()
    np.testing.assert_allclose(found[["mean_2", "mean_0"]], means.loc[[2, 0]].T)
    expected = ((means.loc[2] - means.loc[0]) / numbers.std()).drop("one")
    np.testing.assert_allclose(found["std_difference"].drop("one"), expected)
    assert found.loc["one", "std_difference"] == 0
    with pytest.raises(InputError, match="two of the arms 0, 1, 2"):
        balance_table(table, z)


def test_the_balance_table_knows_the_design():
    with pytest.raises(TypeError, match="design must be"):
        balance_table(X, [0, 1] * 30, "complete")
    design = designs.Complete(10, 3)
    found = balance_table(X[:10], design.sample(rng=0), design)
    np.testing.assert_allclose(found["design_rms"], np.sqrt(1 / 3 + 1 / 7))
    design = designs.Blocked([0, 0, 0, 0, 1, 1], 1)
    found = balance_table([0, 0, 0, 0, 1, 1], design.sample(rng=0), design)
    np.testing.assert_allclose(found, [[1 / 3, 1 / 3, 0, 0, 0]], atol=1e-15)
