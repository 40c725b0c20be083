"""Published experiments, against R's estimatr 1.0.0. Skipped where the data are absent."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.cli import main


def units(shared, name):
    return pd.read_csv(shared / "data" / name / "units.csv", index_col="id")


def assert_agrees(result, reference, columns):
    row = result.tidy().iloc[0]
    assert {c: row[c] for c in columns.split()} == pytest.approx(
        {c: reference[c] for c in columns.split()}, rel=1e-8
    )


def test_darwins_pairs_give_the_paired_t_test(shared, estimatr):
    data = units(shared, "darwin_maize")
    result = optvb.analyze(data.outcome, data.treatment, designs.Paired(data.block))
    assert_agrees(
        result, estimatr["darwin/t_test_paired"], "estimate std_error df conf_low conf_high p_value"
    )


def test_nsw(shared, estimatr):
    data = units(shared, "nsw")
    y, z, design = data.outcome, data.treatment, designs.from_assignment(data.treatment)
    young = optvb.aronow_samii(optvb.Problem(design, estimator="horvitz_thompson")).estimate(y, z)
    assert_agrees(
        young, estimatr["nsw/ht_complete"], "estimate std_error conf_low conf_high p_value"
    )
    assert_agrees(
        optvb.neyman(optvb.Problem(design)).estimate(y, z),
        estimatr["nsw/dim_simple"],
        "estimate std_error",
    )
    optimal = optvb.analyze(y, z, design)
    assert (round(optimal.std_error, 2), round(optimal.df)) == (665.90, 409)


def test_star_blocked_neyman(shared, estimatr):
    data = units(shared, "star_kindergarten").query("treatment != 'regular+aide' and block != 14")
    z = data.treatment == "small"
    bound = optvb.neyman(optvb.Problem(designs.from_assignment(z, blocks=data.block)))
    assert_agrees(
        bound.estimate(data.outcome, z), estimatr["star/dim_blocked"], "estimate std_error"
    )


def test_the_insurance_network_from_the_command_line(shared):
    folder = shared / "data" / "cai_insurance"
    flags = "--outcome outcome --treatment treatment --block address --contrast direct control"
    command = [
        "analyze",
        str(folder / "units.csv"),
        "--edges",
        str(folder / "edges.csv"),
        *flags.split(),
    ]
    refused = CliRunner().invoke(main, command)
    assert refused.exit_code == 2
    assert all(
        word in refused.stderr
        for word in ("2222012", "3337004", "3337014", "3337016", "--drop-unexposable")
    )

    report = json.loads(CliRunner().invoke(main, [*command, "--drop-unexposable", "--json"]).stdout)
    assert round(report["estimate"], 6) == 0.089078
    assert (round(report["std_error"], 5), round(report["df"])) == (0.02509, 49)
    assert round(report["aronow_samii"]["std_error"], 5) == 0.02791
    assert report["certificate"]["gap"] <= 1e-6


def analyze(shared, name, flags):
    command = ["analyze", str(shared / "data" / name / "units.csv"), "--json", *flags.split()]
    result = CliRunner().invoke(
        main, [*command, "--outcome", "outcome", "--treatment", "treatment"]
    )
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_stars_three_arms_from_the_command_line(shared):
    flags = "--block block --contrast small regular --contrast regular+aide regular"
    flags += " --drop-unexposable --adjust holm"
    plain = analyze(shared, "star_kindergarten", flags)["results"]
    data = units(shared, "star_kindergarten").query("block != 14")
    means = data.groupby(["block", "treatment"]).outcome.mean().unstack()
    by_hand = data.block.value_counts(normalize=True) @ means.sub(means.regular, axis=0)
    assert [row["estimate"] for row in plain] == pytest.approx(by_hand[["small", "regular+aide"]])
    assert plain[0]["p_adjusted"] == pytest.approx(2 * plain[0]["p_value"], abs=0)

    flags += " --estimator greg --covariates female,birth,free_lunch,school_type --fill-missing"
    adjusted = analyze(shared, "star_kindergarten", flags)["results"]
    for before, after in zip(plain, adjusted, strict=True):
        assert (
            abs(after["estimate"] - before["estimate"]) < after["std_error"] < before["std_error"]
        )


def test_the_achievement_awards_from_the_command_line(shared):
    data, flags = units(shared, "achievement_awards"), "--block block --cluster cluster"
    share = data.block.map(
        data.groupby(["block", "cluster"]).treatment.first().groupby("block").mean()
    )
    weight = data.treatment / share + (1 - data.treatment) / (1 - share)
    means = (weight * data.outcome).groupby(data.treatment).sum() / weight.groupby(
        data.treatment
    ).sum()
    plain = analyze(shared, "achievement_awards", flags)
    assert plain["estimate"] == pytest.approx(means[1] - means[0])
    assert "39 clusters within 19 blocks" in plain["design"]
    assert plain["df"] < 20

    flags += " --estimator no_harm_logistic --covariates lagscore,female,school_type"
    assert analyze(shared, "achievement_awards", flags)["std_error"] < plain["std_error"]
