"""Tables and values that could crash, or draw a message that misses the cause."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from optvb.errors import collected_advice

N = 96
NOISE = np.random.default_rng(0).standard_normal(N)
ROW = np.arange(N)
COINS = designs.Complete(N).sample(rng=0)


def run(columns, treatment="z", **options):
    data = pd.DataFrame({"y": NOISE, "z": COINS} | columns)
    with collected_advice() as advice:
        found = optvb.effects(data, outcome="y", treatment=treatment, n_jobs=1, **options)
    found.advice = advice
    return found


def gap(first, second):
    return NOISE[first].mean() - NOISE[second].mean()


@pytest.mark.parametrize("options", [{}, {"block": "block"}])
@pytest.mark.parametrize("absent", [0, 1, 2, 3])
def test_a_combination_that_no_unit_has_is_named_and_the_others_can_be_compared(absent, options):
    first, second, last = kept = np.delete(np.arange(4), absent)
    cell = kept[designs.Blocked(ROW // 24, arm_sizes=[8, 8, 8]).sample(rng=0)]
    columns = {"a": cell // 2, "b": cell % 2, "block": ROW // 24}
    names = ["a=0,b=0", "a=0,b=1", "a=1,b=0", "a=1,b=1"]
    with pytest.raises(optvb.InputError, match=f"combination '{names[absent]}'.* 3 separate arms"):
        run(columns, ["a", "b"], **options)
    found = run(columns, ["a", "b"], contrast=(names[last], names[second]), **options)
    assert found.estimate == pytest.approx(gap(cell == last, cell == second))
    with pytest.raises(optvb.InputError):
        run(columns, ["a", "b"], contrast=(names[absent], names[first]), **options)


def test_a_dummy_for_every_arm():
    arm = designs.Complete(N, arm_sizes=[32] * 3).sample(rng=0)
    with pytest.raises(optvb.InputError, match="3 separate arms"):
        run({name: 1 * (arm == k) for k, name in enumerate("abc")}, list("abc"))


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"a": COINS, "b": COINS}, {}),
        ({"a": COINS, "b": 1 - COINS}, {}),
        ({"a": COINS, "b": np.where(COINS, "yes", "no")}, {"p": 0.5}),
        ({"a": COINS, "b": COINS, "c": ROW % 2}, {}),
        ({"b": COINS, "a": 2 * COINS + ROW % 2}, {}),
    ],
)
def test_factors_that_cannot_be_told_apart(columns, options):
    with pytest.raises(optvb.InputError, match="'a' and 'b' cannot be told apart"):
        run(columns, list(columns), **options)


def test_factors_whose_levels_do_not_all_meet():
    cell = designs.Complete(N, arm_sizes=[16] * 6).sample(rng=0)
    found = run({"a": cell // 2, "b": (cell // 2 + cell % 2) % 3}, ["a", "b"])
    assert any("main effects are mixed with each other" in message for message in found.advice)


def test_clusters_that_are_numbered_again_in_each_block():
    z = designs.Clustered(ROW // 4, designs.Blocked(np.arange(24) // 6, 3)).sample(rng=0)
    block = ROW // 24
    cluster = ROW // 4 % 6
    with pytest.raises(optvb.InputError, match=r'repeat across the blocks.*cluster="b,c"'):
        run({"z": z, "b": block, "c": cluster}, block="b", cluster="c")
    with pytest.raises(optvb.InputError, match="start again in each block"):
        designs.from_assignment(z, blocks=block, clusters=cluster)
    combined = list(zip(block, cluster, strict=True))
    assert len(set(designs.from_assignment(z, blocks=block, clusters=combined).clusters)) == 24


@pytest.mark.parametrize("options", [{"p": 0.5}, {"period": "t", "length": 1}])
def test_a_fair_coin_needs_no_names_for_control_and_treatment(options):
    named = {"z": np.where(COINS, "A", "B"), "t": ROW}
    found = run(named, contrast=("A", "B"), **options)
    expected = run({"t": ROW}, **options)
    assert (found.estimate, found.std_error) == pytest.approx(
        (expected.estimate, expected.std_error)
    )
    with pytest.raises(optvb.InputError, match="Recode"):
        run(named, contrast=("A", "B"), **options | {"p": 0.3})


def test_two_stages_on_a_network_have_the_chances_of_the_treatments(tmp_path):
    design = designs.TwoStage(np.repeat(np.arange(4), 3), designs.Complete(4), [1 / 3, 2 / 3])
    graph = nx.cycle_graph(12)
    assignments, chances = design.enumerate()
    treated = assignments % 2
    reached = np.roll(treated, 1, axis=1) | np.roll(treated, -1, axis=1)
    exposure = designs.NeighborExposure(graph)
    options = {"contrast": ("direct", "indirect"), "estimator": "horvitz_thompson", "n_jobs": 1}
    y = NOISE[:12]
    with collected_advice():
        bound = optvb.optimize(optvb.Problem(design, exposure=exposure, **options))
        bound.save(tmp_path / "staged.bound")
        found = optvb.load(tmp_path / "staged.bound").estimate(y, assignments[5])
    indirect = (1 - treated) * reached
    weights = treated[5] / (chances @ treated) - indirect[5] / (chances @ indirect)
    assert found.estimate == pytest.approx(weights @ y / 12)


@pytest.mark.parametrize(
    "options",
    [
        {"contrast": ("indirect", "control")},
        {"exposure": "count", "cuts": [1], "contrast": ("control:1+", "control:0")},
        {"exposure": "global", "estimator": "adjusted"},
    ],
)
def test_two_stages_with_edges_in_a_table(options):
    arm = designs.TwoStage(ROW // 8, designs.Complete(12), [0.25, 0.75]).sample(rng=0)
    columns = {"id": ROW, "z": arm % 2, "s": arm // 2, "g": ROW // 8}
    edges = pd.DataFrame({"source": ROW, "target": (ROW + 5) % N})
    found = run(columns, group="g", saturation="s", edges=edges, draws=2000, **options)
    kinds = 2 * (arm % 2) + np.roll(arm % 2, -5)
    counts = found.results[0].counts
    exposed, unexposed = options.get("contrast", ("treated", "control"))
    assert counts[exposed] == np.sum(kinds == (1 if "contrast" in options else 3))
    assert counts[unexposed] == np.sum(kinds == 0)


TOO_LARGE = {
    "length": lambda: run({"t": ROW}, period="t", length=10**30),
    "carryover": lambda: run({"t": ROW}, period="t", length=1, carryover=10**30),
    "long carryover": lambda: run({"t": ROW}, period="t", length=1, carryover=10**12),
    "draws": lambda: run({}, p=0.5, variance="exact", draws=10**15),
    "more draws": lambda: run({}, p=0.5, variance="exact", draws=10**30),
    "test": lambda: optvb.randomization_test(NOISE, COINS, designs.Bernoulli(N), draws=10**15),
    "simulate": lambda: optvb.simulate(np.c_[NOISE, NOISE], designs.Complete(N), draws=10**15),
    "denominator": lambda: run({"d": 1e200 * (1 + ROW)}, denominator="d"),
    "small denominator": lambda: run({"d": 1e-200 * (1 + ROW)}, denominator="d"),
    "take-up": lambda: run({"d": 1e200 * COINS}, take_up="d"),
    "outcome": lambda: run({"y": 1e200 * NOISE}),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_a_size_that_cannot_be_computed_with_is_refused(case):
    with pytest.raises(optvb.InputError, match=r"Lower|Rescale|carryover|lags"):
        TOO_LARGE[case]()


@pytest.mark.parametrize(
    ("role", "scale"),
    [
        *(("unit_weight", scale) for scale in (1e200, 1e-200)),
        *(("denominator", scale) for scale in (1e140, 1e-140)),
        *(("take_up", scale) for scale in (1e70, 1e-70)),
    ],
)
def test_a_size_that_is_not_refused_is_computed_rightly(role, scale):
    column = 1 + ROW / N + 3 * COINS
    expected = run({"d": column}, **{role: "d"}).std_error
    found = run({"d": scale * column}, **{role: "d"}).std_error
    assert found * (1 if role == "unit_weight" else scale) == pytest.approx(expected)


SIZES = pd.Categorical.from_codes(ROW % 3, ["small", "medium", "large", "huge"], ordered=True)


@pytest.mark.parametrize("door", ["pandas", "polars", "parquet", "analyze"])
def test_subgroups_keep_the_order_of_their_categories(door, tmp_path):
    data = pd.DataFrame({"y": NOISE, "z": COINS, "size": SIZES})
    with collected_advice():
        if door == "analyze":
            found = optvb.analyze(data.y, data.z, designs.Complete(N), by=data["size"])
        else:
            if door == "polars":
                pl = pytest.importorskip("polars")
                sizes = pl.Series(list(SIZES), dtype=pl.Enum(list(SIZES.categories)))
                data = pl.DataFrame({"y": NOISE, "z": COINS, "size": sizes})
            elif door == "parquet":
                data.to_parquet(data := tmp_path / "units.parquet")
            found = optvb.effects(data, outcome="y", treatment="z", by="size")
    tidy = found.tidy()
    assert tidy.subgroup[:4].tolist() == ["small", "medium", "large", "medium - small"]
    assert tidy.estimate[0] == pytest.approx(gap(*((ROW % 3 == 0) & (z == COINS) for z in (1, 0))))


def test_ordered_numbers_and_crossed_columns():
    grade = pd.Categorical(1 + ROW % 2, [2, 1], ordered=True)
    assert run({"g": grade}, by="g").tidy().subgroup[:2].tolist() == ["2", "1"]
    found = run({"g": grade, "h": np.where(ROW < 48, "b", "a")}, by=["g", "h"])
    assert found.tidy().subgroup[:3].tolist() == ["g=2, h=a", "g=2, h=b", "g=1, h=a"]


@pytest.mark.parametrize("dtype", [int, float, str, "Int64", "category"])
def test_ids_in_a_column_are_noticed_where_a_fresh_index_would_be_matched_to_a_graph(dtype):
    def analysed(data):
        options = {"edges": nx.cycle_graph(N), "contrast": ("indirect", "control"), "p": 0.5}
        with collected_advice() as advice:
            found = optvb.effects(data, outcome="y", treatment="z", n_jobs=1, **options)
        return found.estimate, [x for x in advice if x.kind == "rows_by_position"]

    data = pd.DataFrame({"person": pd.Series(ROW).astype(dtype), "y": NOISE, "z": COINS})
    right, advice = analysed(data)
    assert not advice
    assert analysed(data.sort_values("y")) == (pytest.approx(right), [])
    renumbered = data.sort_values("y", ignore_index=True)
    assert "data.set_index('person')" in analysed(renumbered)[1][0]
    assert analysed(renumbered.set_index("person")) == (pytest.approx(right), [])
    assert not analysed(renumbered.rename_axis("id"))[1]

    data = renumbered.assign(person=renumbered.person.astype(int) + 1)
    assert "data['id'] = data['person'].astype(int) - 1" in analysed(data)[1][0]
    assert analysed(data.assign(id=data["person"].astype(int) - 1)) == (pytest.approx(right), [])


def test_an_adjacency_matrix_is_told_from_a_table_of_edges():
    with pytest.raises(optvb.InputError, match="adjacency matrix"):
        run({}, edges=nx.to_pandas_adjacency(nx.cycle_graph(N)), contrast=("indirect", "control"))


def test_a_tuple_names_a_column_of_an_aggregated_frame():
    data = pd.DataFrame({("y", "mean"): NOISE, ("z", "first"): COINS, ("x", "sum"): ROW % 7})
    found = optvb.effects(
        data,
        outcome=("y", "mean"),
        treatment=("z", "first"),
        covariates=[("x", "sum")],
        estimator="lin",
    )
    assert found.estimate == run({"x": ROW % 7}, covariates="x", estimator="lin").estimate


OPEN_HOURS = pd.date_range("2024-01-01", periods=24 * 12, freq="h")
SKIPPING = {
    "jump from 202252 to 202301": 202201 + 100 * (ROW // 52) + ROW % 52,
    "jump from 201512 to 201601": 201501 + 100 * (ROW // 12) + ROW % 12,
    "jump from 20004 to 20011": 20001 + 10 * (ROW // 4) + ROW % 4,
    "jump from 2024010123 to 2024010200": 2024010100 + 100 * (ROW // 24) + ROW % 24,
    "weekends": pd.bdate_range("2024-01-01", periods=N),
    "Nights": OPEN_HOURS[(OPEN_HOURS.hour >= 9) & (OPEN_HOURS.hour < 17)],
}


@pytest.mark.parametrize("cause", SKIPPING)
def test_periods_that_only_seem_to_be_missing_are_explained(cause):
    with pytest.raises(optvb.InputError, match=f"changes within a run.*{cause}"):
        run({"t": SKIPPING[cause], "z": COINS[ROW // 5]}, period="t", length=5)
    advice = run({"t": SKIPPING[cause]}, period="t", length=1, carryover=1).advice
    assert cause in next(x for x in advice if x.kind == "missing_periods")


@pytest.mark.parametrize("periods", [np.arange(100), pd.date_range("2024-01-01", periods=100)])
def test_periods_that_are_really_missing_get_no_explanation(periods):
    kept = periods[~np.isin(np.arange(100), [13, 24, 53, 70])]
    advice = run({"t": kept}, period="t", length=1, carryover=1).advice
    assert next(x for x in advice if x.kind == "missing_periods").endswith("carry over from it.")


def test_an_infinite_outcome_is_not_dropped_and_the_message_says_so():
    with pytest.raises(optvb.InputError, match="logarithm of 0"):
        run({"y": np.where(ROW == 3, -np.inf, NOISE)}, missing="drop")
