"""A value that is not what it seems is named, from every door, and an honest one is left alone."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import designs
import optvb
from designs.errors import collected_advice
from optvb.advice.codes import likely_codes
from optvb.io.columns import read_arms
from optvb.io.table import Table
from tests.test_optvb.io.test_files import read as read
from tests.test_optvb.io.test_files import saved

N = 200
RNG = np.random.default_rng(0)
Z = RNG.permutation(N) % 2
TOOK = Z * (RNG.random(N) < 0.7)
TRIAL = pd.DataFrame({"z": Z, "took": TOOK, "y": 5 * TOOK + RNG.normal(size=N)})
SCORES = RNG.integers(1, 6, N) * 1.0


def advice(function, *arguments, **options):
    with collected_advice() as found:
        function(*arguments, **options)
    return {message.kind: message for message in found}


def effects(data, **options):
    return optvb.effects(data, **{"outcome": "y", "treatment": "z", "n_jobs": 1} | options)


def planted(values, *codes):
    return np.r_[np.repeat(codes, 6), values[6 * len(codes) :]]


CODED = {
    "99": (SCORES, [99]),
    "several": (SCORES, [-9, 97, 98, 99]),
    "9 among yes and no": (Z, [9]),
    "-1 among 1 to 5": (SCORES, [-1]),
    "-1 among 0 to 10": (np.arange(N) % 11, [-1]),
    "-1 among ages": (RNG.integers(18, 90, N), [-1]),
    "-999 among z-scores": (RNG.normal(size=N), [-999]),
    "999.9 in 32 bits": (RNG.normal(70, 9, N), [float(np.float32(999.9))]),
    "-99 among spending": (Z * RNG.lognormal(5, 1, N), [-99]),
    "the largest integer": (RNG.poisson(40, N), [2**31 - 1]),
}


@pytest.mark.parametrize(("values", "codes"), CODED.values(), ids=CODED)
def test_codes_are_found(values, codes):
    assert list(likely_codes(planted(values * 1.0, *codes))) == codes
    assert not len(likely_codes(values * 1.0))


def test_a_heap_within_the_range_is_found_in_a_long_column():
    incomes = np.random.default_rng(1).lognormal(9, 1, 100_000).round()
    assert not len(likely_codes(incomes))
    incomes[np.random.default_rng(2).random(len(incomes)) < 0.01] = 9999
    assert list(likely_codes(incomes)) == [9999]


HONEST = {
    "skewed": lambda r: r.lognormal(3, 1.5, N).round(),
    "top-coded": lambda r: r.lognormal(4, 0.8, N).round().clip(max=99),
    "counts that end at 9": lambda r: r.negative_binomial(1, 0.25, N).clip(max=9),
    "zero-inflated": lambda r: (r.random(N) < 0.1) * r.lognormal(3, 1.2, N).round(),
    "prices": lambda r: r.choice([0, 9, 29, 99], N),
    "one price": lambda r: r.choice([0, 99], N),
    "a scale without a middle": lambda r: r.choice([-2, -1, 1, 2], N),
    "changes": lambda r: r.integers(-9, 30, N),
}


@pytest.mark.parametrize("make", HONEST.values(), ids=HONEST)
def test_honest_columns_are_left_alone(make):
    rng = np.random.default_rng(0)
    assert not any(len(likely_codes(make(rng) * 1.0)) for _ in range(50))


def test_no_shipped_table_has_a_code():
    for path in (Path(__file__).parents[3] / "examples").glob("*.csv"):
        for _, column in pd.read_csv(path).select_dtypes("number").items():
            assert not len(likely_codes(column.to_numpy(float)))


DESIGN = designs.Complete(N, N // 2)
DOORS = {
    "effects": lambda y: effects(TRIAL.assign(y=y)),
    "analyze": lambda y: optvb.analyze(y, Z, DESIGN),
    "estimate": lambda y: optvb.optimize(optvb.Problem(DESIGN)).estimate(y, Z),
    "test": lambda y: optvb.randomization_test(y, Z, DESIGN, draws=99, rng=0, n_jobs=1),
    "erl": lambda y: optvb.erl(y, Z, designs.Bernoulli(N), np.eye(N), n_jobs=1),
}


@pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)
def test_every_door_names_a_code_among_the_outcomes(door):
    message = advice(door, planted(SCORES, 99))["likely_code"]
    assert "is 99 in 6 rows of 200, and otherwise runs from 1 to 5" in message
    assert "likely_code" not in advice(door, SCORES)


DOMINANT = np.r_[10 * N, np.ones(N - 1)]
MISTAKES = {
    "1 is yes, 2 is no": ({"took": 2 - TOOK}, {"take_up": "took"}, "take_up_falls"),
    "1 is refused": ({"took": 1 - TOOK}, {"take_up": "took"}, "take_up_falls"),
    "-1 and 1": ({"took": 2 * TOOK - 1}, {"take_up": "took"}, "coded_take_up"),
    "0 and 100": ({"took": 100 * TOOK}, {"take_up": "took"}, "coded_take_up"),
    "take-up of -1": ({"took": planted(TOOK, -1)}, {"take_up": "took"}, "coded_take_up"),
    "negative divisor": ({"w": -SCORES}, {"denominator": "w"}, "negative_denominator"),
    "take-up of 9": ({"took": planted(TOOK, 9)}, {"take_up": "took"}, "likely_code"),
    "weight of 999": ({"w": planted(SCORES, 999)}, {"unit_weight": "w"}, "likely_code"),
    "divisor of -9": ({"w": planted(SCORES, -9)}, {"denominator": "w"}, "likely_code"),
    "one weight": ({"w": DOMINANT}, {"unit_weight": "w"}, "dominant_weight"),
    "three weights": ({"w": np.r_[[500] * 3, SCORES[3:]]}, {"unit_weight": "w"}, "dominant_weight"),
    "one denominator": ({"w": DOMINANT}, {"denominator": "w"}, "dominant_weight"),
    "in a subgroup": (
        {"w": np.r_[1, np.full(39, 0.01), SCORES[40:]], "g": np.arange(N) < 40},
        {"unit_weight": "w", "by": "g"},
        "dominant_weight",
    ),
    "outcome of 1 and 2": ({"y": 2 - TOOK}, {}, "coded_outcome"),
}


@pytest.mark.parametrize(("columns", "options", "kind"), MISTAKES.values(), ids=MISTAKES)
def test_a_column_that_does_not_suit_its_role_is_named(columns, options, kind):
    assert repr(next(iter(columns))) in advice(effects, TRIAL.assign(**columns), **options)[kind]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({}, {"take_up": "took"}),
        ({}, {"take_up": "took", "contrast": (0, 1)}),
        ({"z": np.where(Z, "offer", "usual")}, {"take_up": "took", "contrast": ("usual", "offer")}),
        ({"took": TOOK + 1}, {"take_up": "took"}),
        ({"took": 500 * TOOK}, {"take_up": "took"}),
        ({"w": SCORES}, {"unit_weight": "w"}),
        ({"y": TRIAL.y + 10}, {"relative": True}),
    ],
)
def test_a_sound_question_gets_no_warning(columns, options):
    assert not advice(effects, TRIAL.assign(**columns), **options)


def test_a_negative_baseline_is_explained():
    found = advice(effects, TRIAL.assign(y=TRIAL.y - 10), relative=True)
    assert "negative estimate therefore means that treatment raised" in found["negative_baseline"]


@pytest.mark.parametrize("blank", [Z == 0, TOOK == 0, (Z == 0) & (np.arange(N) > 5)])
@pytest.mark.parametrize("options", [{}, {"missing": "drop", "estimator": "horvitz_thompson"}])
def test_blank_take_up_is_asked_about(blank, options):
    with (
        collected_advice(),
        pytest.raises(optvb.InputError, match=r"'took' is .*Do the blanks mean 0"),
    ):
        effects(TRIAL.assign(took=TRIAL.took.mask(blank)), take_up="took", **options)


def test_dropping_rows_never_empties_an_arm():
    data = TRIAL.assign(y=TRIAL.y.mask(Z == 0))
    with collected_advice(), pytest.raises(optvb.InputError, match="nothing to compare"):
        effects(data, missing="drop", estimator="horvitz_thompson")


def test_blanks_that_the_contrast_does_not_use_are_no_fault():
    arms = np.where(SCORES == 1, 2, Z)
    data = TRIAL.assign(z=arms, took=TRIAL.took.mask(arms == 2))
    assert effects(data, take_up="took", contrast=(1, 0)).estimate == pytest.approx(5, abs=0.7)


@pytest.mark.parametrize("segments", [1, 3])
def test_a_table_of_counts_is_recognized(segments):
    cells = pd.DataFrame({"z": [0, 0, 1, 1] * segments, "y": [0, 1, 0, 1] * segments})
    cells["users"] = 100 + 37 * np.arange(len(cells))
    assert "'users'" in advice(effects, cells, unit_weight="users")["weights_are_counts"]


@pytest.mark.parametrize(
    ("labels", "is_reversed"),
    [
        (["Cash transfer", "Control group"], True),
        (["Training", "Wait-list"], True),
        (["Treatment group", "Comparison"], True),
        (["Letter", "No letter"], True),
        (["Kurs", "Kontrollgruppe"], True),
        (["Control group", "Cash transfer"], False),
        (["Not treated", "Pest control"], False),
        (["Morning", "Evening"], False),
    ],
)
def test_labels_that_contradict_their_codes_are_named(read, labels, is_reversed):
    table = read(saved("to_stata", version=118, value_labels={"z": dict(enumerate(labels))}))
    assert ("treatment_reversed" in advice(read_arms, table, "z")) == is_reversed


@pytest.mark.parametrize("name", ["control", "is_holdout", "Control group"])
def test_a_column_that_marks_the_controls_is_named(name):
    found = advice(effects, TRIAL.assign(**{name: Z == 0}), treatment=name)
    assert repr(name) in found["treatment_reversed"]


def through_excel(ids):
    buffer = io.BytesIO()
    pd.DataFrame({"g": [float(f"{x:.15g}") for x in ids]}).to_excel(buffer, index=False)
    return buffer.getvalue()


STEPS = 37 * np.arange(60) ** 2
ROUNDED = {
    "64-bit floats": (10**17 + STEPS) * 1.0,
    "32-bit floats": (2 * 10**7 + STEPS).astype("f4"),
    "integers that were floats": ((10**17 + STEPS) * 1.0).astype(int),
    "integers that were 32-bit floats": (10**8 + STEPS).astype("f4").astype(int),
    "15 digits": (10**17 + STEPS) // 1000 * 1000,
}
WHOLE = {
    "long integers": 10**17 + STEPS,
    "floats that suffice": (10**15 + STEPS) * 1.0,
    "small 32-bit floats": STEPS.astype("f4"),
    "amounts": (10**7 * (1 + STEPS % 7)).astype("f4"),
    "nanoseconds": (1_700_000_000 + STEPS) * 10**9,
    "microseconds": (1_700_000_000_000 + STEPS) * 1000,
    "dates": 20_240_101 + np.arange(60) % 28,
}


@pytest.mark.parametrize("name", ROUNDED | WHOLE)
def test_labels_that_have_lost_digits_are_named(read, name):
    labels = (ROUNDED | WHOLE)[name]
    frame = pd.DataFrame({"g": labels})
    doors = [
        lambda: designs.Blocked(np.repeat(labels, 2), 1),
        lambda: Table.from_frame(frame).labels("g"),
        lambda: Table.from_frame(pa.table(frame)).text("g"),
        lambda: read(saved("to_parquet", frame), ["g"]).labels("g"),
        lambda: read(frame.to_csv(index=False), ["g"]).labels("g"),
    ]
    assert ["rounded_labels" in advice(door) for door in doors] == [name in ROUNDED] * len(doors)


def test_ids_from_a_spreadsheet_are_named(read):
    for start in (4 * 10**15, 10**18):
        table = read(through_excel(start + 13 * STEPS), ["g"])
        assert "rounded_labels" in advice(table.text, "g")
    assert "cut short" in advice(read("g\n1.23457E+11\n7\n", ["g"]).text, "g")["rounded_labels"]
    assert not advice(read("g\n1e+05\n99999\n", ["g"]).text, "g")


def test_periods_in_32_bits_are_named():
    days = np.arange(20_240_101, 20_240_129).astype("f4")
    assert "rounded_labels" in advice(Table.from_frame(pd.DataFrame({"t": days})).periods, "t")


def test_subgroups_in_32_bits_are_named():
    groups = (2e7 + np.arange(200) % 4).astype("f4")
    y = np.random.default_rng(0).normal(size=200)
    design = designs.Complete(200, 100)
    with pytest.warns(optvb.OptvbWarning, match="32-bit floats"):
        optvb.analyze(y, design.sample(rng=0), design, by=groups)


def test_a_code_in_a_covariate_is_named_unless_it_is_a_category():
    age = 20.0 + np.arange(N) % 40
    data = TRIAL.assign(age=age, coded=planted(age, -999), answer=planted(SCORES, 99))
    found = advice(effects, data, covariates=["age", "coded"], estimator="lin")
    assert "covariate 'coded' is -999 in 6 rows" in found["likely_code"]
    design = designs.Complete(N)
    found = advice(optvb.analyze, data.y, Z, design, covariates=data[["coded"]], estimator="lin")
    assert "likely_code" in found
    found = advice(effects, data, covariates="age", categorical="answer", estimator="ols")
    assert "likely_code" not in found


@pytest.mark.parametrize("bits", [8, 16, 32])
def test_a_difference_of_unsigned_counts_is_named(bits):
    before, after = np.random.default_rng(1).integers(20, 30, (2, N)).astype(f"uint{bits}")
    found = advice(effects, TRIAL.assign(y=after - before))
    assert f"unsigned type of {bits} bits" in found["likely_code"]
    whole_range = np.linspace(0, 2**bits - 1, N).round()
    assert "likely_code" not in advice(effects, TRIAL.assign(y=whole_range))
