import numpy as np
import pandas as pd
import pytest

import designs
from tests.oracle import CASES


@pytest.mark.parametrize("name", CASES)
def test_enumeration_is_the_definition(name):
    case = CASES[name]
    rows, probabilities = case.design.enumerate()
    listed = dict(zip(map(tuple, rows), probabilities, strict=True))
    assert listed == pytest.approx({tuple(z): p for z, p in case})
    assert case.design.support_size == len(case.assignments)


def test_block_counts_are_matched_by_label_in_any_row_order():
    m = {"9": 1, "10": 2, "B": 3, "z": 4}
    blocks = np.random.default_rng(0).permutation(np.repeat(["z", "B", "10", "9"], 5))
    for counts in (m, pd.Series(m)):
        z = designs.Blocked(blocks, counts).sample(rng=1)
        assert {label: z[blocks == label].sum() for label in m} == m


def test_labels_that_only_look_alike_stay_apart():
    assert designs.Blocked([1, "1", 1, "1"], {1: 0, "1": 2}).sample(rng=0).tolist() == [0, 1, 0, 1]


def test_an_unused_category_changes_nothing():
    blocks, z = list("abaabb"), [1, 1, 0, 0, 1, 0]
    plain = designs.from_assignment(z, blocks=blocks)
    categorical = designs.from_assignment(
        pd.Categorical(z, [0, 1, 2]), blocks=pd.Series(pd.Categorical(blocks, list("cba")))
    )
    np.testing.assert_array_equal(plain.arm_probabilities, categorical.arm_probabilities)


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_cluster_inputs_are_matched_by_label(form):
    design = designs.Clustered(
        list("bcab"), designs.Bernoulli(3, form({"c": 0.3, "a": 0.1, "b": 0.2}))
    )
    np.testing.assert_allclose(design.arm_probabilities[:, 1], [0.2, 0.3, 0.1, 0.2])


def test_a_bare_array_follows_integer_cluster_labels_upwards():
    design = designs.Clustered([10, 9, 100, 9], designs.Bernoulli(3, [0.1, 0.2, 0.3]))
    np.testing.assert_allclose(design.arm_probabilities[:, 1], [0.2, 0.1, 0.3, 0.1])


def test_from_assignment_aligns_series_and_counts_clusters():
    frame = pd.DataFrame(
        {"z": [1, 1, 0, 0, 1, 0, 0], "school": list("ppqrstt"), "pair": list("aaaabbb")},
        index=list("ABCDEFG"),
    )
    design = designs.from_assignment(frame.z, blocks=frame.pair[::-1], clusters=frame.school[::-1])
    np.testing.assert_allclose(design.arm_probabilities[:, 1], [1 / 3] * 4 + [1 / 2] * 3)
    np.testing.assert_array_equal(design.check(frame.z[::-1]), frame.z)


def test_labelled_arms_are_matched_by_label():
    sizes = pd.DataFrame({1: [1, 1], 0: [3, 3]}, index=["a", "b"])
    for design in (
        designs.Bernoulli(8, arm_probabilities=pd.Series({1: 0.25, 0: 0.75})),
        designs.Bernoulli(2, arm_probabilities=sizes / 4),
        designs.Complete(8, arm_sizes={1: 2, 0: 6}),
        designs.Blocked(list("aaaabbbb"), arm_sizes=sizes),
    ):
        np.testing.assert_allclose(design.arm_probabilities[:, 1], 0.25)


def test_the_default_treats_half():
    assert designs.Complete(7).sample(rng=0).sum() == 3
    assert designs.Blocked([0] * 4 + [1] * 6).sample(rng=0)[4:].sum() == 3


def test_repeated_rows_of_a_list_add_up():
    design = designs.Enumerated([[1, 0], [0, 1], [1, 0], [1, 1]], [0.2, 0.3, 0.5, 0])
    assert design.support_size == 2
    np.testing.assert_allclose(design.arm_probabilities[:, 1], [0.7, 0.3])


def test_a_sampler_may_reuse_its_buffer():
    buffer = np.array([1, 0, 0, 0])

    def sampler(rng):
        buffer[:] = rng.permutation([1, 0, 0, 0])
        return buffer

    assert len(np.unique(designs.Custom(4, sampler).sample(50, rng=0), axis=0)) == 4


OWN = np.random.default_rng(0)
BAD = [
    (lambda: designs.Bernoulli(0), "at least 1"),
    (lambda: designs.Bernoulli(2.5), "whole number"),
    (lambda: designs.Bernoulli(3, 1.2), "between 0 and 1"),
    (lambda: designs.Bernoulli(2, {"x": 0.5, "y": np.nan}), "unit 'y'"),
    (lambda: designs.Bernoulli(3, [0.1, 0.2]), "2 values.*3 units"),
    (lambda: designs.Bernoulli(3, "half"), "real numbers"),
    (lambda: designs.Bernoulli(3, arm_probabilities=[0.5, 0.4]), "sum to 1"),
    (lambda: designs.Bernoulli(3, 0.2, arm_probabilities=[0.5, 0.5]), "not both"),
    (lambda: designs.Complete(1), "only one unit"),
    (lambda: designs.Complete(4, 5), "only 4 units"),
    (lambda: designs.Complete(4, 0.5), "whole number"),
    (lambda: designs.Complete(4, arm_sizes=[1, 2]), "sum to 3"),
    (lambda: designs.Complete(4, 2, arm_sizes=[2, 2]), "not both"),
    (lambda: designs.Blocked(list("aab")), "only one unit in block 'b'"),
    (lambda: designs.Blocked(list("aabb"), [1, 1]), "mapping"),
    (lambda: designs.Blocked(list("aabb"), {"a": 1}), "no entry for block 'b'"),
    (lambda: designs.Blocked(list("aabb"), arm_sizes=[[1, 1], [1, 1]]), "mapping"),
    (lambda: designs.Blocked(list("aabb"), arm_sizes={"a": [1, 1], "b": [1, 1, 0]}), "every arm"),
    (lambda: designs.Blocked(["a", None, "a"]), "missing for unit 1"),
    (lambda: designs.Blocked([1, 1, 2, 2], pd.Series([1, 1, 2, 2])), "not one per unit"),
    (lambda: designs.Complete(4, arm_sizes={"t": 1, "c": 3}), "numbered"),
    (lambda: designs.Blocked([]), "one value per unit"),
    (lambda: designs.Paired(list("aabbb")), "Pair 'b'"),
    (lambda: designs.Clustered(list("aab"), designs.Complete(3, 1)), "2 clusters"),
    (lambda: designs.Clustered(list("aab"), designs.Bernoulli(2, [0.1, 0.2])), "keyed by cluster"),
    (
        lambda: designs.Clustered(list("ab"), designs.Bernoulli(2, {"a": 0.1, "c": 0.2})),
        "cluster 'b'",
    ),
    (lambda: designs.Enumerated([[0, 1], [1]]), "differ in length"),
    (lambda: designs.Enumerated([[-1, 1]]), "-1 for unit 0"),
    (lambda: designs.Enumerated([[0, 1], [1, 0]], [0.5, 0.6]), "sum to 1.1"),
    (lambda: designs.Custom(3, lambda rng: [0, 1]), r"shape \(2,\)"),
    (lambda: designs.Custom(3, lambda rng: OWN.integers(2, size=3)), "same seed"),
    (lambda: designs.Custom(2, lambda rng: [0, 2], arms=2).sample(), "arms="),
    (lambda: designs.from_assignment(["t", "c"]), "'t' for unit 0"),
    (lambda: designs.from_assignment([0, 1, np.nan]), "unit 2"),
    (lambda: designs.from_assignment([0, 1, 1], clusters=list("aab")), "inside cluster 'a'"),
    (lambda: designs.from_assignment([0, 0], clusters=[7, 7], blocks=[1, 2]), "Cluster 7"),
    (lambda: designs.Complete(3, 1).check([1, 1, 0]), "2 treated units"),
    (lambda: designs.Complete(3, 1).check([2, 0, 0]), "arm 2"),
    (lambda: designs.Paired(list("aabb")).check([1, 0, 0, 0]), "block 'b'"),
    (lambda: designs.Bernoulli(2, [0.5, 0]).check([1, 1]), "unit 1 got"),
    (lambda: designs.Clustered(list("abb"), designs.Complete(2)).check([0, 0, 1]), "cluster 'b'"),
    (
        lambda: designs.Clustered(list("abb"), designs.Complete(2)).check([1, 1, 1]),
        "2 treated clusters",
    ),
    (lambda: designs.Enumerated([[0, 1]]).check([1, 0]), "not among"),
    (lambda: designs.Bernoulli(60).enumerate(), "GB"),
    (lambda: designs.Bernoulli(10**6).enumerate(), "too many"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(call, message):
    with pytest.raises(designs.InputError, match=message):
        call()
