"""The widened interval of a rare event: against published limits, and over all assignments."""

import json
from dataclasses import replace
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import designs
import optvb
from optvb.cli import main
from optvb.errors import collected_advice
from optvb.inference.limits import Wald
from optvb.inference.rare import Widened, WidenedRatio, Wilson
from optvb.planning.trials import Trials

N = 200
UNITS = np.arange(N)
Z = (UNITS < 80).astype(int)
BOUND = optvb.optimize(optvb.Problem(designs.Complete(N, 80)))


def with_events(treated, control):
    return 1.0 * ((treated > UNITS) | (N - control <= UNITS))


def quietly(work, *arguments, **options):
    """The answer, and the kinds of its warnings."""
    with collected_advice() as advice:
        found = work(*arguments, **options)
    return found, [message.kind for message in advice]


def share(events, size):
    p = events / size
    return Wilson(p, np.sqrt(p * (1 - p) / size), 0.0, 1.0, p, size)


@pytest.mark.parametrize(("events", "size"), [(0, 20), (1, 29), (15, 148), (10, 10)])
def test_one_arm_has_wilsons_limits(events, size):
    expected = stats.binomtest(events, size).proportion_ci(method="wilson")
    assert share(events, size).at(stats.norm.ppf(0.975)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("counts", [(5, 56, 0, 29), (0, 10, 0, 20), (6, 70, 2, 70)])
def test_two_arms_have_newcombes_limits(counts):
    proportion = pytest.importorskip("statsmodels.stats.proportion")
    first, second = share(*counts[:2]), share(*counts[2:])
    gap = first.estimate - second.estimate
    limits = Widened(gap, 0.0, Wald(gap, 0.0), [(1, first), (-1, second)])
    expected = proportion.confint_proportions_2indep(*counts, method="newcomb")
    assert limits.at(stats.norm.ppf(0.975)) == pytest.approx(expected)


def test_a_ratios_ends_are_where_the_interval_of_a_difference_reaches_zero():
    top, bottom = share(2, 50), share(9, 80)
    ratio = top.estimate / bottom.estimate
    ends = WidenedRatio(ratio, 0.0, Wald(ratio, 0.0), [(1, top)], [(1, bottom)], 0.0).at(2.0)
    for side, end in enumerate(ends):
        gap = top.estimate - end * bottom.estimate
        difference = Widened(gap, 0.0, Wald(gap, 0.0), [(1, top), (-end, bottom)])
        assert difference.at(2.0)[side] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("treated", "control"), [(0, 0), (1, 0), (0, 9), (5, 1), (7, 20)])
def test_the_interval_holds_walds_and_agrees_with_its_p_value(treated, control):
    result, kinds = quietly(BOUND.estimate, with_events(treated, control), Z)
    assert kinds == ["rare_outcome" if treated + control else "zero_variance"]
    assert result.interval == "wilson"
    low, high = result.conf_int()
    margin = stats.t.ppf(0.975, result.df) * result.std_error
    assert low <= result.estimate - margin + 1e-12
    assert high >= result.estimate + margin - 1e-12
    assert high - low > 2 * margin + 1e-4
    if result.estimate:
        ends = replace(result, confidence_level=1 - result.p_value).conf_int()
        assert min(map(abs, ends)) == pytest.approx(0, abs=1e-8)
    else:
        assert result.p_value == 1


def test_the_coding_of_the_two_values_does_not_matter():
    y = with_events(4, 1)
    low, high = quietly(BOUND.estimate, y, Z)[0].conf_int()
    assert quietly(BOUND.estimate, 1 - y, Z)[0].conf_int() == pytest.approx((-high, -low))
    shifted = quietly(BOUND.estimate, 7 + 100 * y, Z)[0]
    assert shifted.conf_int() == pytest.approx((100 * low, 100 * high))


def test_other_outcomes_keep_their_interval():
    common = BOUND.estimate(with_events(8, 12), Z)
    assert common.interval == "wald"
    assert "interval" not in common.tidy()
    with pytest.warns(optvb.OptvbWarning, match="rare.* not widened"):
        amounts = BOUND.estimate(with_events(4, 1) * (1 + UNITS), Z)
    assert amounts.interval == "wald"


@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson"])
def test_exact_coverage_under_complete_randomization(estimator):
    """The units are of three kinds, so the assignments fall into few hypergeometric classes."""
    n, treated = 60, 12
    bound = optvb.optimize(optvb.Problem(designs.Complete(n, treated), estimator=estimator))
    units = np.arange(n)
    for always, only in [(0, 1), (1, 2), (0, 6), (3, 6), (8, 0)]:
        kinds = [always, only, n - always - only]
        classes = [(a, b, treated - a - b) for a, b in product(range(always + 1), range(only + 1))]
        rows = [
            np.concatenate([units[:m] < k for m, k in zip(kinds, c, strict=True)]) for c in classes
        ]
        chances = stats.multivariate_hypergeom.pmf(classes, kinds, treated)
        more, fewer = units < always + only, units < always
        for theta, truth in ((np.r_[more, fewer], only / n), (np.r_[fewer, more], -only / n)):
            trials = Trials(bound.problem, bound, 1.0 * theta)
            low, high = trials.intervals(np.array(rows, dtype=int), 0.95)[:, 4:].T
            assert chances @ ((low <= truth) & (truth <= high)) >= 0.9


CLUSTERS = np.repeat(np.arange(16), np.tile([2, 3, 5, 10], 4))
CASES = {
    "clusters": (designs.Clustered(CLUSTERS, designs.Complete(16, 6)), {}),
    "chances": (
        designs.Bernoulli(80, np.linspace(0.15, 0.7, 80)),
        {"estimator": "horvitz_thompson"},
    ),
    "regression": (
        designs.Complete(80, 25),
        {"estimator": "lin", "covariates": np.sin(UNITS[:80])},
    ),
    "network": (
        designs.Bernoulli(80, 0.3),
        {
            "exposure": designs.NeighborExposure(nx.cycle_graph(80)),
            "contrast": ("direct", "control"),
        },
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_simulation_reports_the_interval_that_is_given(name):
    design, options = CASES[name]
    bound = optvb.optimize(optvb.Problem(design, **options))
    first, second = 1.0 * (CLUSTERS == 3), np.zeros(80)  # one whole cluster, if it is treated
    assignments = design.sample(12, rng=0)
    rows = Trials(bound.problem, bound, np.r_[first, second]).intervals(assignments, 0.9)
    for z, row in zip(assignments, rows, strict=True):
        y = np.where(z, first, second)
        result, _ = quietly(bound.estimate, y, z, confidence_level=0.9)
        assert result.conf_int() == pytest.approx(row[4:])
    potential = dict(zip(bound.problem.contrast, (first, second), strict=True))
    table, _ = quietly(optvb.simulate, potential, bound, draws=300, rng=0, n_jobs=1)
    assert table.coverage[0] >= 0.9


TABLE = pd.DataFrame(
    {
        "z": Z,
        "y": with_events(2, 15),
        "common": UNITS % 3,
        "half": np.where(UNITS % 2, "a", "b"),
        "one": 3.0,
        "took": Z * (UNITS % 5 > 0),
        "village": UNITS // 4,
    }
)


def ask(**options):
    return quietly(optvb.effects, TABLE, **{"outcome": "y", "treatment": "z", **options})[0]


def test_questions_are_widened_too():
    (plain,) = ask().results
    assert ask(unit_weight="one").conf_int() == pytest.approx(plain.conf_int())
    low, high = ask(take_up="took").conf_int()
    assert low <= plain.conf_int()[0] / 0.8 + 1e-12
    assert high >= plain.conf_int()[1] / 0.8 - 1e-12
    a, b, gap = ask(by="half").results
    assert {a.interval, b.interval, gap.interval} == {"wilson"}
    assert np.ptp(gap.conf_int()) > max(np.ptp(a.conf_int()), np.ptp(b.conf_int()))


def test_no_treated_event_is_not_a_certain_fall_of_100_percent():
    data = TABLE.assign(y=with_events(0, 15))
    found, _ = quietly(optvb.effects, data, outcome="y", treatment="z", relative=True)
    low, high = found.conf_int()
    assert low == pytest.approx(-1)
    assert -0.7 < high < -0.5  # about 4 in 84, over 15 in 120


def test_every_display_names_the_method(tmp_path):
    (result,) = ask().results
    several = ask(outcome=["y", "common"], adjust="bonferroni")
    for text in (
        str(result),
        result.to_markdown(),
        str(ask()),
        str(several),
        several.to_markdown(),
    ):
        assert "Wilson" in text
    table = several.tidy()
    assert list(table.interval) == ["wilson", "wald"]
    simultaneous = replace(result, confidence_level=0.975).conf_int()
    assert (table.conf_low_adjusted[0], table.conf_high_adjusted[0]) == pytest.approx(simultaneous)

    TABLE.to_csv(path := tmp_path / "trial.csv", index=False)
    flags = ["--outcome", "y", "--treatment", "z", "--cluster", "village", "--json"]
    record = json.loads(CliRunner().invoke(main, ["analyze", str(path), *flags]).stdout)
    assert record["interval"] == "wilson"
    rival = record["rival"]  # the usual analysis stays as it is usually reported
    assert rival["conf_low"] + rival["conf_high"] == pytest.approx(2 * rival["estimate"])


@pytest.mark.parametrize("events", [(6, 1), (5, 2), (9, 2), (14, 6)])
def test_a_relative_effect_is_tested_as_the_plain_one_even_if_unbounded(events):
    data = pd.DataFrame({"y": with_events(*events), "z": Z})
    plain, _ = quietly(optvb.effects, data, outcome="y", treatment="z")
    found, _ = quietly(optvb.effects, data, outcome="y", treatment="z", relative=True)
    assert found.p_value == pytest.approx(plain.p_value, rel=0.1)
    result = found.results[0]
    assert (result.interval == "unbounded") == (events[1] < 4)
    for factor in (0.98, 1.02):
        other = replace(result, confidence_level=1 - factor * result.p_value)
        low, high = other.conf_int()
        first, last = other.rejected or (0, 0)
        assert (low > 0 or high < 0 or first < 0 < last) == (factor > 1)
