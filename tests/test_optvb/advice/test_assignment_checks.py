"""An assignment that contradicts the declared design gets a warning, whose remedy runs."""

import re
import shlex
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import designs
import optvb
from optvb.advice import assignment as checks
from optvb.advice.assignment import shares
from optvb.advice.assignment.lottery import stages
from optvb.cli import main
from optvb.errors import collected_advice

EVERY = (*checks.DEPENDENCE, *checks.SHARES, checks.BALANCE)
KINDS = {check.kind for check in EVERY}


def said(work, *arguments, **options):
    with collected_advice() as advice:
        work(*arguments, **options)
    return [message for message in advice if message.kind in KINDS]


def table(z, seed=0, **columns):
    """With an outcome, and the rows in random order."""
    y = np.random.default_rng(seed + 100).normal(size=len(z)) + z
    return pd.DataFrame({"z": z, "y": y, **columns}).sample(frac=1, random_state=seed)


def coins(count, p=0.5, seed=1):
    return (np.random.default_rng(seed).random(count) < p).astype(int)


def hours(z):
    """A switchback, from a row of treatments for each city."""
    z = np.atleast_2d(z)
    city, step = np.divmod(np.arange(z.size), z.shape[1])
    hour = pd.Timestamp("2024-01-01") + pd.to_timedelta(step, "h")
    return table(z.ravel(), hour=hour, city=np.array(list("abcdefgh"))[city]), city, step


ROW = np.arange(600)
NOISE = np.random.default_rng(5).normal(size=600)
WHEN = {"period": "hour", "series": "city"}


def region_by_shift():
    data = table(coins(24)[ROW % 24], region=ROW % 24 // 3, shift=np.array(list("abc"))[ROW % 3])
    return data, {}, "repeated_rows", "24 combinations of 'region' and 'shift'"


def two_sites_with_their_own_chances():
    data = table(coins(600, np.where(ROW % 2, 0.3, 0.7)), site=np.array(["a", "b"])[ROW % 2])
    return data, {"p": 0.5}, "unlikely_assignment", "shares differ by 'site'"


def many_small_lotteries():
    school = ROW // 10
    data = table(1 * (np.where(school % 2, 1, 9) > ROW % 10), school_id=school)
    return data, {}, "unlikely_assignment", "shares differ by 'school_id'"


def plots_numbered_in_each_block():
    z = designs.Blocked(np.arange(24) // 4).sample(rng=0)[ROW % 24]
    data = table(z, site=ROW % 24 // 4, plot=ROW % 4)
    return data, {"block": "site"}, "repeated_rows", "'site' and 'plot'"


def store_by_day_in_a_wide_table():
    rng = np.random.default_rng(0)
    cell = np.arange(6000) // 2
    others = {f"x{k}": rng.integers(2 + k % 9, size=6000) for k in range(60)}
    data = table(coins(3000, 0.2)[cell], **others, store=cell % 50, slot=cell // 50)
    return data, {"p": 0.2}, "repeated_rows", "'store' and 'slot'"


def schools_of_declared_classes():
    data = table(coins(20)[ROW // 30], school=ROW // 30, room=ROW // 10)
    return data, {"cluster": "room"}, "repeated_rows", "60 clusters but only 20 values of 'school'"


def clusters_numbered_and_sorted_by_arm():
    data = table(1 * (ROW >= 300), ward=ROW // 50).sort_values("z")
    return data, {}, "repeated_rows", "12 values of 'ward'"


def clusters_known_by_a_coordinate():
    data = table(coins(30)[ROW // 20], latitude=NOISE[ROW // 20])
    return data, {}, "repeated_rows", "'latitude'"


def clusters_across_blocks():
    data = table(coins(30)[ROW % 30], teacher=ROW % 30, term=ROW // 200)
    return data, {"block": "term"}, "repeated_rows", "in place of block="


def clusters_in_a_design_from_python():
    data = table(coins(30)[ROW // 20], village=ROW // 20)
    return data, {"design": designs.Bernoulli(600)}, "repeated_rows", "in place of design="


def split_plot():
    data = table(coins(30)[ROW // 20], plot=ROW // 20, b=coins(600, seed=2))
    return data, {"treatment": "b,z"}, "repeated_rows", "share their level of 'z'"


def factorial_of_whole_plots():
    data = table(coins(60)[ROW // 10], plot=ROW // 10, b=coins(60, seed=2)[ROW // 10])
    return data, {"treatment": "z,b"}, "repeated_rows", "share their arm"


def villages_of_pure_controls():
    z = coins(30)[ROW // 20] * (1 + coins(600, seed=2))
    data = table(z, village=ROW // 20)
    later = {"COL": pd.Series(z == 0)}
    return data, {"contrast": ("1", "0")}, "repeated_rows", "whether they are in arm 0", later


def cities_by_the_day_of_a_time():
    sent = pd.Timestamp("2024-03-01") + pd.to_timedelta(24 * ROW, "min")
    data = table(coins(60)[ROW // 60 * 6 + ROW % 6], city=ROW % 6, timestamp=sent)
    later = {"DAY": pd.Series(ROW // 60)}
    return data, {}, "repeated_rows", "'city' and the day of 'timestamp'", later


def centres_that_are_named_after_the_treatment():
    data = table(coins(30)[ROW // 20], treatment_centre=ROW // 20)
    return data, {}, "repeated_rows", "'treatment_centre'"


def saturations_by_district():
    high = coins(30)[ROW // 20]
    z = designs.Blocked(ROW // 10, dict(enumerate(3 + 4 * high[::10]))).sample(rng=0)
    data = table(z, village=ROW // 10, district=ROW // 20, high=high)
    options = {"group": "village", "saturation": "high", "contrast": ("treated:1", "control:1")}
    return data, options, "repeated_rows", "60 groups but only 30 values of 'district'"


def runs_longer_than_declared():
    data = hours(coins(100).repeat(6).reshape(2, -1))[0]
    return data, WHEN | {"length": 2}, "undeclared_runs", "length=6"


def runs_of_uneven_length():
    run = np.arange(120).repeat(np.random.default_rng(0).integers(2, 9, 120))
    data = hours(coins(120)[run])[0]
    later = {"COL": pd.Series(run)}
    return data, WHEN | {"carryover": 1}, "undeclared_runs", "names each row's run", later


def switchback_without_its_options():
    data = hours(coins(150).repeat(4).reshape(6, -1))[0]
    return data, {}, "undeclared_runs", 'period="hour", series="city" and length=4'


def alternating_runs():
    data, _, step = hours(np.arange(240) // 4 % 2)
    later = {"COL": pd.Series(step // 8)}
    return data, {"period": "hour", "length": 4}, "regular_schedule", "Alternation", later, False


def a_fortnight_of_alternating_days():
    data, _, step = hours(np.arange(14 * 24) // 24 % 2)
    later = {"COL": pd.Series(step // 48)}
    return data, {"period": "hour", "length": 24}, "regular_schedule", "100% of", later, False


def cities_that_never_switch():
    data = hours(np.array([[0], [1], [0], [1], [1], [0]]).repeat(80, axis=1))[0]
    return data, WHEN | {"length": 4}, "undeclared_runs", 'cluster="city"'


def the_only_covariate_is_missing_more_often_under_treatment():
    z = coins(600)
    data = table(z, x=np.where(coins(600, 0.1 + 0.2 * z, seed=4), np.nan, NOISE))
    options = {"covariates": ["x"], "estimator": "lin", "fill_missing": True}
    return data, options, "imbalance", "'x_missing' averages"


def a_category_that_treatment_changes():
    z = coins(600)
    data = table(z, age=NOISE, plan=np.where(coins(600, 0.1 + 0.2 * z, seed=4), 9, ROW % 3))
    options = {"covariates": ["age"], "categorical": ["plan"], "estimator": "lin"}
    return data, options, "imbalance", "'plan' is '9'"


def alternating_runs_declared_shorter():
    data, _, step = hours(np.arange(480) // 8 % 2)
    later = {"COL": pd.Series(step // 16)}
    return data, WHEN | {"length": 1}, "regular_schedule", "8 runs before", later, False


def the_same_schedule_every_day():
    data, _, step = hours(np.tile(coins(24), 20))
    later = {"COL": pd.Series(step // 24)}
    return data, WHEN | {"length": 1}, "regular_schedule", "24 runs before", later, False


def periods_shuffled_in_pairs():
    data, _, step = hours(designs.Paired(np.arange(400) // 2).sample(rng=0))
    later = {"COL": pd.Series(step // 2)}
    return data, WHEN | {"length": 1}, "regular_schedule", "the run before", later


def patients_who_take_turns():
    data = table(ROW % 2, enrolment_order=ROW)
    return data, {}, "undeclared_runs", "Alternation", {"COL": pd.Series(ROW // 2)}, False


def six_cities_on_one_schedule():
    data = hours(np.tile(coins(40).repeat(4), (6, 1)))[0]
    options = WHEN | {"length": 4, "carryover": 1}
    return data, options, "shared_schedule", "6 series share one schedule"


def two_of_six_cities_on_one_schedule():
    data, city, _ = hours(coins(300).reshape(5, -1)[[0, 1, 2, 3, 1, 4]].repeat(2, axis=1))
    later = {"COL": pd.Series(np.where(city == 4, 1, city))}
    return data, WHEN | {"length": 2}, "shared_schedule", "'b' and 'e'", later


def two_cities_on_opposite_schedules():
    first = coins(60).repeat(3)
    data, city, step = hours([first, 1 - first])
    later = {"RUN": pd.Series(2 * (step // 3) + city), "STRETCH": pd.Series(step // 3)}
    return data, WHEN | {"length": 3}, "shared_schedule", "opposite", later


def a_wrong_chance():
    return table(coins(600, 0.4)), {"p": 0.5}, "unlikely_assignment", "p=0.5 makes"


def a_wrong_chance_of_runs():
    data = hours(coins(300, 0.25).repeat(2))[0]
    return data, WHEN | {"length": 2}, "unlikely_assignment", "of 300 runs are treated"


def a_ramp_by_day():
    z = coins(600, np.where(ROW < 300, 0.2, 0.6))
    data = table(z, date=pd.Timestamp("2024-03-01") + pd.to_timedelta(ROW // 100, "D"))
    return data, {"p": 0.4}, "drifting_share", 'of the first 300 .*block="date"'


def a_ramp_by_the_time_of_signing_up():
    at = pd.Timestamp("2024-03-01") + pd.to_timedelta(ROW**2, "s")
    data = table(coins(600, np.where(ROW < 200, 0.15, 0.5)), signedUpAt=at.astype(str))
    return data, {}, "drifting_share", "'signedUpAt'", {"COL": pd.Series(ROW < 200)}


def one_day_with_few_treated():
    day = np.arange(4000) // 200
    data = table(coins(4000, np.where(day == 9, 0.2, 0.5)), day=day)
    return data, {}, "drifting_share", "a stretch of 200"


def a_ramp_along_the_rows():
    data = table(coins(600, np.where(ROW < 300, 0.2, 0.5)), id=ROW).sort_index()
    return data, {}, "drifting_share", "along the rows", {"COL": pd.Series(ROW < 300)}


def subgroups_that_treatment_changes():
    z = coins(600)
    data = table(z, opened=coins(600, 0.3 + 0.25 * z, seed=2))
    return data, {"by": "opened"}, "imbalance", "'opened' is"


def a_subset_that_treatment_changes():
    z = coins(600)
    data = table(z, active=coins(600, 0.5 + 0.25 * z, seed=2))
    return data, {"subset": "active"}, "imbalance", "'active' is"


def a_covariate_that_treatment_changes():
    z = coins(600)
    data = table(z, visits=np.exp(NOISE + z / 2), age=NOISE[::-1])
    options = {"covariates": ["visits", "age"], "estimator": "lin"}
    return data, options, "imbalance", "'visits' averages"


def weights_that_treatment_changes_in_clusters():
    z = coins(60)[ROW // 10]
    data = table(z, firm=ROW // 10, size=10 + NOISE + z)
    return data, {"cluster": "firm", "unit_weight": "size"}, "imbalance", "'size' averages"


CASES = [
    region_by_shift,
    plots_numbered_in_each_block,
    store_by_day_in_a_wide_table,
    schools_of_declared_classes,
    clusters_numbered_and_sorted_by_arm,
    clusters_known_by_a_coordinate,
    clusters_across_blocks,
    clusters_in_a_design_from_python,
    split_plot,
    factorial_of_whole_plots,
    villages_of_pure_controls,
    cities_by_the_day_of_a_time,
    centres_that_are_named_after_the_treatment,
    saturations_by_district,
    runs_longer_than_declared,
    runs_of_uneven_length,
    switchback_without_its_options,
    alternating_runs,
    a_fortnight_of_alternating_days,
    cities_that_never_switch,
    the_only_covariate_is_missing_more_often_under_treatment,
    a_category_that_treatment_changes,
    alternating_runs_declared_shorter,
    the_same_schedule_every_day,
    periods_shuffled_in_pairs,
    patients_who_take_turns,
    six_cities_on_one_schedule,
    two_of_six_cities_on_one_schedule,
    two_cities_on_opposite_schedules,
    a_wrong_chance,
    two_sites_with_their_own_chances,
    many_small_lotteries,
    a_wrong_chance_of_runs,
    a_ramp_by_day,
    a_ramp_by_the_time_of_signing_up,
    one_day_with_few_treated,
    a_ramp_along_the_rows,
    subgroups_that_treatment_changes,
    a_subset_that_treatment_changes,
    a_covariate_that_treatment_changes,
    weights_that_treatment_changes_in_clusters,
]


def unpacked(data, options, kind, words, later=None, is_cured=True):
    """`later` has the columns that the remedy asks for. No remedy cures a fixed schedule."""
    options = {"outcome": "y", "treatment": "z", "n_jobs": 1} | options
    return data, options, kind, words, data.assign(**later or {}), is_cured


def remedy_of(message):
    """The words that give options, and those that take options away."""
    last = re.split(r"(?<=[a-z)])\. (?=[A-Z])", message)[-1]
    return (*re.split("in place of|[Ll]eave out", last), "")[:2]


@pytest.mark.parametrize("case", CASES)
def test_a_table_gets_one_warning_and_its_remedy_runs(case):
    data, options, kind, words, amended, is_cured = unpacked(*case())
    (message,) = said(optvb.effects, data, **options)
    assert message.kind == kind
    assert re.search(words, message), message
    assert "p-value" in message

    given, removed = remedy_of(message)
    before = dict(options)
    for name in re.findall(r"(\w+)=", removed):
        del options[name]
    for name, value in re.findall(r'(\w+)=("[^"]*"|\[.*?\]|[\d.]*\d)', given):
        options[name] = eval(value)
    assert options != before
    after = said(optvb.effects, amended, **options)
    assert not (after and is_cured), after


@pytest.mark.parametrize("case", [x for x in CASES if x is not clusters_in_a_design_from_python])
def test_the_command_line_gets_the_warning_and_its_remedy_runs(case, tmp_path):
    data, options, _, _, amended, is_cured = unpacked(*case())
    flags = {
        "--" + name.removeprefix("n_").replace("_", "-"): (
            list(value) if name == "contrast" else [",".join(map(str, np.atleast_1d(value)))]
        )
        for name, value in options.items()
    }
    flags |= {flag: [] for flag, values in flags.items() if values == ["True"]}

    def run(rows):
        rows.to_csv(tmp_path / "units.csv", index=False)
        words = [word for flag, values in flags.items() for word in (flag, *values)]
        done = CliRunner().invoke(main, ["analyze", str(tmp_path / "units.csv"), *words])
        assert done.exit_code == 0, done.output
        warnings = (" ".join(text.split()) for text in done.stderr.split("Warning: "))
        return [text for text in warnings if "(p-value" in text]

    (message,) = run(data)
    given, removed = remedy_of(message)
    for flag in re.findall(r"--[\w-]+", removed):
        del flags[flag]
    for flag, value in re.findall(r"(--[\w-]+) (\S+)", given):
        flags[flag] = shlex.split(value.rstrip(".,"))
    assert not (run(amended) and is_cured)


def test_clusters_with_a_few_strays_are_named_with_their_number():
    assigned = coins(30)[ROW // 20]
    data = table(assigned ^ (ROW % 29 == 0), village=ROW // 20, assigned=assigned)
    (message,) = said(optvb.effects, data, outcome="y", treatment="z")
    assert "give the 21 rows that strayed" in message
    assert not said(optvb.effects, data, outcome="y", treatment="assigned", cluster="village")


def test_a_stratum_that_lacks_an_arm_gets_a_remedy_that_runs():
    district = np.arange(150) % 3
    data = table(coins(150, 0.4 * district)[ROW // 4], home=ROW // 4, district=district[ROW // 4])
    options = {"outcome": "y", "treatment": "z", "cluster": "home"}
    (message,) = said(optvb.effects, data, **options)
    assert 'block="district" and drop_unexposable=True' in message
    assert not said(optvb.effects, data, **options, block="district", drop_unexposable=True)


def test_an_arm_that_only_some_centres_offered_is_noticed():
    data = table(np.random.default_rng(0).integers(0, 2 + ROW % 2), StudyCentre=ROW % 12)
    (message,) = said(optvb.effects, data, outcome="y", treatment="z", contrast=(2, 0))
    assert "differ by 'StudyCentre'" in message


def test_places_that_treatment_changes_are_not_taken_for_strata():
    z = coins(600)
    data = table(
        z,
        hospital=coins(600, 0.5 - 0.4 * z, seed=2),
        store_visited=np.where(coins(600, 0.5 * z, seed=3), 0, ROW % 8),
        clinic=np.where(coins(600, 0.2 + 0.6 * z, seed=4), ROW % 8, np.nan),
    )
    assert not said(optvb.effects, data, outcome="y", treatment="z")


@pytest.mark.parametrize(
    "design",
    [
        designs.Complete(120, arm_sizes=[70, 40, 10]),
        designs.Bernoulli(120, np.linspace(0.05, 0.9, 120)),
        designs.Blocked(np.arange(120) // 3, 1),
    ],
)
def test_groups_that_do_not_differ_seldom_seem_to(design):
    found = [
        shares._groups_differ(stages(design, z, None)[0], np.arange(120) // 8, 0.05)
        for z in design.sample(400, rng=0)
    ]
    assert np.mean(np.array(found) <= 0.05) <= 0.06


def test_small_clusters_are_found_in_a_large_table():
    user = np.arange(60_000) // 2
    data = table(coins(30_000, 0.05)[user], user=user, rounded=np.resize(NOISE, 60_000).round(2))
    (message,) = said(optvb.effects, data, outcome="y", treatment="z")
    assert "30,000 values of 'user'" in message


@pytest.mark.parametrize("order", ["z", "y", "took_up", "later", ["site", "z"], "purchased_at"])
def test_what_treatment_changes_raises_no_alarm_however_the_rows_are_sorted(order):
    rng = np.random.default_rng(3)
    z = coins(600)
    listed = rng.integers(10, 40, 600)
    site = np.array(list("abcdefgh"))[ROW % 8]
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(30, size=600), "D")
    data = table(
        z,
        copy=z,
        label=np.where(z, "new", "old"),
        took_up=z * (rng.random(600) < 0.93),
        sessions=z * rng.integers(1, 9, 600),
        only_if_treated=np.where(z, rng.integers(20, size=600), np.nan),
        site=site,
        site_arm=np.char.add(site, z.astype(str)),
        listed=listed,
        charged=listed * (1 - 0.113 * z),
        price=100 * listed - 7 * z,
        later=(NOISE + 3 * z).round(1),
        raised=listed + 2 * z,
        count=rng.poisson(3 + 17 * z),
        date=start,
        purchased_at=start + pd.to_timedelta(20 * (1 - z), "D"),
        seen_on=start + pd.to_timedelta(1 + 20 * z, "D"),
        days=rng.poisson(3 + 3 * z),
    ).sort_values(order)
    for columns in (data.columns, data.columns.drop(["date", "seen_on"])):
        assert not said(optvb.effects, data[columns], outcome="y", treatment="z")


def test_the_combinations_of_a_factorial_are_no_clusters():
    a, b = ROW % 3, coins(600)
    data = table(b, a=np.random.default_rng(0).permutation(a))
    data["cell"] = 10 * data.a + data.z
    assert not said(optvb.effects, data, outcome="y", treatment="z,a")


def test_the_overall_share_warns_from_one_in_a_thousand_down():
    z = 1 * (np.arange(99_920 + 98_146) < 99_920)
    (message,) = said(optvb.analyze, np.resize(NOISE, len(z)), z, designs.Bernoulli(len(z)))
    assert f"p-value {stats.binomtest(99_920, len(z)).pvalue:.1g}" in message
    bound = optvb.optimize(optvb.Problem(designs.Bernoulli(600, 0.4)))
    fewest = stats.binom.ppf(0.0005, 600, 0.4)
    assert said(bound.estimate, NOISE, fewest - 1 > ROW)
    assert not said(bound.estimate, NOISE, fewest > ROW)


def test_chances_in_another_order_than_the_rows():
    p = np.where(ROW % 2, 0.2, 0.8)
    data = table(coins(600, p), COL=p)
    (message,) = said(optvb.analyze, data.y, data.z, designs.Bernoulli(600, p))
    assert "does not fit the declared chances" in message
    assert "another order" in message
    mended = eval(
        re.search(r"designs\..*\)", message)[0], {"designs": designs, "data": data, "COL": "COL"}
    )
    assert not said(optvb.analyze, data.y, data.z, mended)
    (message,) = said(optvb.effects, data.assign(p=p), outcome="y", treatment="z", p="p")
    assert "does not fit" in message
    smooth = np.linspace(0.1, 0.9, 600)
    assert said(optvb.analyze, NOISE, coins(600, smooth)[::-1], designs.Bernoulli(600, smooth))


def array_cases():
    step = ROW % 300
    city = ROW // 300
    names = {"periods": step, "series": city, "length": 2}
    declared = designs.switchback(step, 2, series=city)
    yield declared, np.tile(coins(150).repeat(2), 2), names, None
    yield declared, coins(100).repeat(6), names, None
    pairs = {"stretches": step // 2, "runs": ROW // 2}
    yield declared, np.r_[coins(150), 1 - coins(150)].repeat(2), pairs, None
    yield designs.Bernoulli(600), coins(600, 0.3), {}, None
    yield designs.Bernoulli(600), coins(60)[ROW // 10], {"labels": ROW // 10}, ROW // 10
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(ROW, "h")
    yield designs.Bernoulli(600), coins(600, 0.3 + 0.4 * city), {"phases": city}, days


@pytest.mark.parametrize(("design", "z", "names", "index"), list(array_cases()))
def test_the_remedy_for_arrays_runs(design, z, names, index):
    (message,) = said(optvb.analyze, pd.Series(NOISE, index), z, design, n_jobs=1)
    names = names | {"designs": designs, "design": design, "assignment": z}
    mended = eval(re.search(r"designs\..*\)", message)[0], names)
    assert not said(optvb.analyze, pd.Series(NOISE, index), z, mended, n_jobs=1)


def test_every_door_warns_once():
    z = coins(600, 0.3)
    design = designs.Bernoulli(600)
    bound = optvb.optimize(optvb.Problem(design))
    data = table(z, w=NOISE, g=ROW % 2).sort_index()
    for messages in (
        said(optvb.analyze, NOISE, z, design, by=ROW % 3),
        said(optvb.analyze, NOISE, z, bound),
        said(optvb.compare, data[["y", "w"]], z, design, contrasts=[(1, 0), (0, 1)]),
        said(bound.estimate, NOISE, z),
        said(optvb.randomization_test, NOISE, z, design, draws=200, rng=0),
        said(optvb.erl, NOISE, z, design, np.eye(600)),
        said(optvb.effects, data, outcome=["y", "w"], treatment="z", p=0.5, by="g"),
        said(optvb.effects, data, outcome="y", treatment="z", design=design),
        said(optvb.effects, data.assign(id=ROW), outcome="y", treatment="z", bound=bound),
    ):
        assert [message.kind for message in messages] == ["unlikely_assignment"]


def test_balance_is_checked_at_the_doors_for_arrays():
    z = coins(600)
    design = designs.from_assignment(z)
    later = pd.DataFrame({"before": NOISE[::-1], "after": NOISE + z / 2})
    y = np.roll(NOISE, 7)
    for options in ({"covariates": later, "estimator": "lin"}, {"units": later.after > 0}):
        bound = optvb.optimize(optvb.Problem(design, **options))
        for (message,) in (
            said(optvb.analyze, y, z, design, **options),
            said(bound.estimate, y, z),
        ):
            assert message.kind == "imbalance"
            assert message.startswith("'after'" if "covariates" in options else "'units'")


def test_a_marketplace_checks_balance_against_the_exposures():
    z = coins(300)
    edges = pd.DataFrame({"source": np.tile(ROW, 2), "target": np.r_[ROW // 2, ROW * 7 % 300]})
    edges = edges.drop_duplicates()
    exposure = pd.Series(z[edges.target]).groupby(edges.source.to_numpy()).mean()
    buyers = pd.DataFrame({"id": ROW, "y": NOISE, "age": NOISE[::-1] > 0})
    buyers["active"] = np.roll(NOISE, 7) + 1.5 * exposure > 0.75
    items = pd.DataFrame({"id": np.arange(300), "z": z})
    options = {"edges": edges, "assignment": items, "treatment": "z", "p": 0.5, "bipartite": True}
    (message,) = said(optvb.effects, buyers, outcome="y", by="active", **options)
    assert message.startswith("'active' is")
    assert "more exposed than expected" in message
    assert not said(optvb.effects, buyers, outcome="y", by="age", **options)
    weights = pd.crosstab(edges.source, edges.target, normalize="index").to_numpy()
    adjusting = {"estimator": "adjusted", "covariates": 1.0 * buyers[["age", "active"]]}
    (message,) = said(optvb.erl, NOISE, z, designs.Bernoulli(300), weights, **adjusting)
    assert message.startswith("'active' averages")


def test_a_design_without_a_formula_is_judged_by_its_own_draws():
    hidden = designs.Custom(120, lambda rng: rng.permutation(np.arange(20) % 2).repeat(6))
    singly = designs.Custom(120, lambda rng: rng.permutation(np.arange(120) % 2))
    z = hidden.sample(rng=0)
    y = pd.Series(NOISE[:120], np.arange(120) // 6)
    assert not said(checks.review_design, hidden, z, y)
    assert [x.kind for x in said(checks.review_design, singly, z, y)] == ["repeated_rows"]


def test_the_levels_sum_to_less_than_one_percent():
    assert sum(check.level for check in EVERY) < 0.01


@pytest.mark.parametrize(
    "design",
    [
        designs.Complete(14, 5),
        designs.Paired(np.arange(20) % 10),
        designs.Blocked(np.arange(15) % 3, {0: 1, 1: 2, 2: 3}),
        designs.Bernoulli(10, np.linspace(0.1, 0.7, 10)),
    ],
    ids=str,
)
def test_small_p_values_are_no_more_common_than_they_say(design):
    rows, chances = design.enumerate()
    x = np.exp(NOISE[: design.n])
    order = np.arange(design.n)
    found = []
    for z in rows:
        (stage,) = stages(design, z, None)
        found.append(
            [
                stage.lean(x, 0.05)[0],
                stage.lean(1.0 * (order < 5), 0.05)[0],
                stage.agreement(order, order - 1, 1),
                stage.agreement(order, order - 1, 1, differ=True),
            ]
        )
    for level in (0.05, 0.01, 0.002):
        assert (chances @ (np.array(found) <= level) <= level).all()
    assert (np.min(found, axis=0) < 0.2).all()


@pytest.mark.parametrize(
    ("treated", "marked", "both"), [(100, 30, 12), (500, 400, 240), (20, 8, 4)]
)
def test_the_p_value_of_a_count_is_near_fishers_and_not_below_it(treated, marked, both):
    z = 1 * (np.arange(1000) < treated)
    x = np.roll(np.arange(1000) < marked, treated - both)
    (stage,) = stages(designs.from_assignment(z), z, None)
    exact = 2 * stats.hypergeom.sf(both - 1, 1000, treated, marked)
    assert 0.8 * exact <= stage.lean(1.0 * x, 0.01)[0] <= 4 * exact


def test_series_that_share_a_cluster_share_their_coins():
    step, city = np.arange(18) % 6, np.arange(18) // 6
    design = designs.switchback(step, 2, series=city, clusters=step + 6 * (city == 2))
    designs.check_design(design)
    assert design.support_size == 2**6
    assert "runs of up to 2 that series share" in str(design)
    drawn = design.sample(50, rng=0).reshape(50, 3, 6)
    same = [(drawn[:, a] == drawn[:, b]).all() for a, b in combinations(range(3), 2)]
    assert same == [True, False, False]
    with pytest.raises(optvb.ImpossibleAssignmentError, match="varies inside run"):
        design.check(city == 0)
