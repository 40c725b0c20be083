"""Which blanks take a unit out of the estimand, and how those units are counted."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from optvb.errors import collected_advice

FIGURES = ["estimate", "std_error", "df", "units"]


def run(data, **options):
    with collected_advice() as advice:
        found = optvb.effects(data, outcome="y", treatment="z", n_jobs=1, **options)
    return found, [message.kind for message in advice], advice


def table(z, **columns):
    noise = np.random.default_rng(0).standard_normal(len(z))
    return pd.DataFrame({"id": range(len(z)), "z": z, "y": 5 + 2 * (z > 0) + noise} | columns)


def third_arm():
    z = designs.Complete(90, arm_sizes=[36, 30, 24]).sample(rng=0)
    return table(z), z == 2, {"contrast": (1, 0)}


def part_of_a_third_arm():
    data, unused, options = third_arm()
    return data, unused & (data.id % 2 == 0), options


def wash_out():
    z = designs.switchback(np.arange(90), 3).sample(rng=0)
    options = {"period": "id", "length": 3, "carryover": 1}
    return table(z), np.r_[False, z[1:] != z[:-1]], options


def other_exposure():
    z = designs.Bernoulli(60, 0.3).sample(rng=0)
    edges = nx.to_pandas_edgelist(nx.cycle_graph(60))
    options = {"p": 0.3, "edges": edges, "undirected": True, "contrast": ("indirect", "control")}
    return table(z), z == 1, options


def outside_the_subset():
    z = designs.Complete(80, 30).sample(rng=0)
    return table(z, chosen=np.arange(80) >= 20), np.arange(80) < 10, {"subset": "chosen"}


@pytest.mark.parametrize("estimator", ["horvitz_thompson", "hajek", "adjusted"])
@pytest.mark.parametrize(
    "case", [third_arm, part_of_a_third_arm, wash_out, other_exposure, outside_the_subset]
)
def test_blanks_that_the_contrast_never_uses_change_nothing(case, estimator):
    data, unused, options = case()
    expected, kinds, _ = run(data, estimator=estimator, **options)
    blanked = data.assign(y=data.y.mask(unused))
    found, own_kinds, _ = run(blanked, estimator=estimator, missing="drop", **options)
    pd.testing.assert_frame_equal(found.tidy()[FIGURES], expected.tidy()[FIGURES])
    assert found.tidy().dropped.tolist() == [0]
    assert own_kinds == kinds


def test_the_same_for_arrays_and_a_ready_bound():
    data, unused, options = third_arm()
    design = designs.from_assignment(data.z)
    options |= {"estimator": "horvitz_thompson"}
    with collected_advice():
        bound = optvb.optimize(optvb.Problem(design, **options))
        expected = bound.estimate(data.y, data.z).estimate
        for source, more in ((design, options), (bound, {})):
            found = optvb.analyze(data.y.mask(unused), data.z, source, missing="drop", **more)
            assert found.estimate == pytest.approx(expected)


def test_an_unmeasured_exposure_stays_beside_real_attrition_and_horvitz_thompson_says_so():
    data, unused, options = wash_out()
    lost = ~unused & (data.id % 15 == 5)
    data = data.assign(y=data.y.mask(unused | lost))
    found, kinds, _ = run(data, missing="drop", estimator="horvitz_thompson", **options)
    assert found.tidy().dropped.tolist() == [lost.sum()]
    assert "unknown_respondents" in kinds
    assert "unknown_respondents" not in run(data, missing="drop", **options)[1]


def test_attrition_in_every_arm_takes_all_its_units_out():
    data, _, options = third_arm()
    lost = data.id % 6 == 0
    found, _, _ = run(data.assign(y=data.y.mask(lost)), missing="drop", **options)
    assert found.to_dict()["left_out"] == list(map(str, data.id[lost]))


def test_each_contrast_has_its_own_count():
    data, unused, _ = part_of_a_third_arm()
    data = data.assign(y=data.y.mask(unused))
    found, kinds, _ = run(data, missing="drop", contrast=[(1, 0), (2, 0)])
    assert found.tidy().dropped.tolist() == [0, unused.sum()]
    assert kinds.count("uneven_attrition") == 1
    assert "y, for 2 - 0:" in repr(found)


@pytest.mark.parametrize("door", ["effects", "analyze", "marketplace"])
def test_each_subgroup_has_its_own_count_and_an_empty_one_is_named(door):
    z = designs.Complete(120).sample(rng=0)
    data = table(z, site=np.repeat(["a", "b", "c"], [50, 50, 20]))
    data.loc[[0, 1, 2, 50, *range(100, 120)], "y"] = np.nan
    if door == "analyze":
        with collected_advice() as advice:
            found = optvb.analyze(data.y, z, designs.Complete(120), by=data.site, missing="drop")
    else:
        edges = pd.DataFrame({"source": data.id, "target": data.id, "weight": 1})
        sides = {"bipartite": True, "edges": edges, "assignment": data[["id", "z"]], "p": 0.5}
        found, _, advice = run(
            data, by="site", missing="drop", **sides if door != "effects" else {}
        )
    tidy = found.tidy()
    assert dict(zip(tidy.subgroup, tidy.dropped, strict=True)) == {"a": 3, "b": 1, "b - a": 4}
    assert [sum(row["dropped"].values()) for row in found.to_dict()["results"]] == [3, 1, 4]
    (message,) = [message for message in advice if message.kind == "empty_subgroup"]
    assert "Subgroup 'c' has no outcome in any of its 20 rows" in message
    assert "y, in subgroup a: 3" in repr(found)
