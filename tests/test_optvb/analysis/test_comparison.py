import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import designs
import optvb

DESIGN = designs.Complete(90, arm_sizes=[40, 30, 20])
RNG = np.random.default_rng(0)
Z, X = DESIGN.sample(rng=RNG), RNG.normal(size=90)
OUTCOMES = pd.DataFrame(RNG.normal(size=(90, 2)) + np.c_[X + Z / 2, X], columns=["math", "reading"])


def test_each_row_is_the_analysis_of_one_contrast_and_outcome():
    options = {"estimator": "lin", "covariates": X, "confidence_level": 0.9}
    table = optvb.compare(OUTCOMES, Z, DESIGN, contrasts="pairwise", **options)
    expected = pd.concat(
        optvb.analyze(OUTCOMES[name], Z, DESIGN, contrast=contrast, **options).tidy()
        for contrast in [(1, 0), (2, 0), (2, 1)]
        for name in OUTCOMES
    )
    pd.testing.assert_frame_equal(table[expected.columns], expected.reset_index(drop=True))
    assert list(table.loc[5, "units":]) == [90, "lin", "Frobenius-optimal", 0.9, "linearized", True]


@pytest.mark.parametrize("adjust", ["holm", "bonferroni", "bh", "by"])
def test_adjustments_agree_with_statsmodels(adjust):
    table = optvb.compare(OUTCOMES, Z, DESIGN, contrasts="pairwise", adjust=adjust)
    method = f"fdr_{adjust}" if len(adjust) == 2 else adjust
    np.testing.assert_allclose(table.p_adjusted, multipletests(table.p_value, method=method)[1])
    if method == adjust:
        wide = optvb.compare(
            OUTCOMES, Z, DESIGN, contrasts="pairwise", confidence_level=1 - 0.05 / 6
        )
        np.testing.assert_allclose(table.conf_low_adjusted, wide.conf_low)
        np.testing.assert_allclose(table.conf_high_adjusted, wide.conf_high)


@pytest.mark.parametrize(
    ("outcomes", "names"),
    [
        (OUTCOMES.to_numpy(), ["outcome 0", "outcome 1"]),
        (OUTCOMES.to_dict("list"), ["math", "reading"]),
        (OUTCOMES.math, ["math"]),
        (OUTCOMES.math.to_dict(), ["outcome"]),
    ],
)
def test_outcomes_and_contrasts_keep_their_names(outcomes, names):
    pooled = {2: 0.5, 1: 0.5, 0: -1}
    table = optvb.compare(outcomes, Z, DESIGN, contrasts={"any": pooled})
    assert (set(table.term), list(table.outcome)) == ({"any"}, names)
    assert table.estimate[0] == pytest.approx(OUTCOMES.math.groupby(Z).mean() @ pd.Series(pooled))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "contrasts is needed"),
        ({"contrasts": (1, 0)}, "Give a list"),
        ({"contrasts": []}, "at least one contrast"),
        ({"contrasts": [(1, 0), (1, 0)]}, "each once"),
        ({"contrast": (1, 0)}, "takes contrasts="),
        ({"contrasts": "pairwise", "adjust": "tukey"}, "Unknown adjust"),
    ],
)
def test_bad_comparisons_are_named(options, message):
    with pytest.raises(optvb.InputError, match=message):
        optvb.compare(OUTCOMES, Z, DESIGN, **options)


def test_outcomes_in_rows_are_refused():
    with pytest.raises(optvb.InputError, match=r"shape \(2, 90\)"):
        optvb.compare([OUTCOMES.math, OUTCOMES.reading], Z, DESIGN, contrasts="pairwise")


def test_errors_and_advice_say_which_row_they_concern():
    gaps = OUTCOMES.assign(reading=OUTCOMES.reading.mask(Z == 2))
    with pytest.raises(optvb.InputError, match=r"missing.*'reading'.*contrast 2 - 0"):
        optvb.compare(gaps, Z, DESIGN, contrasts="pairwise")
    with pytest.warns(optvb.OptvbWarning, match=r"is zero.*contrast 1 - 0.*'flat'"):
        optvb.compare(OUTCOMES.assign(flat=1.0), Z, DESIGN, contrasts=[(1, 0)])


def test_workers_reach_the_solver_and_no_index_is_built(monkeypatch):
    calls = []

    def spy(problem, **options):
        calls.append((problem, options["n_jobs"]))
        return optvb.optimize(problem, **options)

    monkeypatch.setattr("optvb.analysis.recipe.optimize", spy)
    optvb.analyze(OUTCOMES.math, Z, DESIGN, contrast=(1, 0), n_jobs=1)
    ((problem, n_jobs),) = calls
    assert n_jobs == 1
    assert "index" not in vars(problem)
