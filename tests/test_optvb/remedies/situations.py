"""A situation for each message that offers an option as a remedy, and the kinds that offer none."""

import numpy as np
import pandas as pd

import designs
from tests.test_optvb.remedies.doors import Situation

N = 96
ROW = np.arange(N)
NOISE, X = np.random.default_rng(0).standard_normal((2, N))
Z = designs.Blocked(ROW // 24).sample(rng=0)
THREE = designs.Complete(N, arm_sizes=[32] * 3).sample(rng=0)
STAGED = designs.TwoStage(ROW // 8, designs.Complete(12), [0.25, 0.75]).sample(rng=0)
RUNS = designs.switchback(ROW, 2).sample(rng=0)
CHANCE = np.where(ROW % 2, 0.1, 0.7)
UNEQUAL = designs.Bernoulli(N, CHANCE).sample(rng=0)
PLOTS = designs.Clustered(ROW // 4, designs.Blocked(np.arange(24) // 6, 3)).sample(rng=0)
CHAIN = pd.DataFrame({"source": ROW[:-1], "target": ROW[1:]})
STAR = pd.concat([CHAIN, pd.DataFrame({"source": 0, "target": ROW[2:40]})])
RING = pd.DataFrame({"source": ROW[:40], "target": (ROW[:40] + 1) % 40})
CROWDED = pd.concat([RING, *(RING[:8].assign(target=ROW[:8] + k) for k in range(2, 8))])
ON_A_RING = {"edges": RING, "undirected": True}
SPILLOVER = {"p": 0.5, "contrast": ("indirect", "control"), "undirected": True}
MARKET = {
    "bipartite": True,
    "edges": pd.DataFrame({"source": ROW, "target": ROW, "weight": 1}),
    "assignment": pd.DataFrame({"id": ROW, "z": Z}),
    "p": 0.5,
}
COUNTS = pd.DataFrame({"z": [0, 0, 1, 1], "y": [0, 1, 0, 1], "users": [90, 30, 70, 50]})
HT = {"estimator": "horvitz_thompson"}
LIN = {"estimator": "lin", "covariates": ["x"]}


def table(z=Z, rows=N, **columns):
    common = {"id": ROW, "z": z, "y": 1 + z + NOISE, "x": X, "site": ROW // 24, "t": ROW}
    return pd.DataFrame(common | columns).head(rows)


def analyze(expected, data, options, **more):
    given = {"outcome": "y", "treatment": "z"} | options
    return Situation(expected, data, {k: v for k, v in given.items() if v is not None}, **more)


def assign(expected, options, rows=N, **more):
    data = table(rows=rows).drop(columns=["z", "y"])
    return Situation(
        expected, more.pop("data", data), options | {"rng": 1}, command="assign", **more
    )


def plan(expected, data, options, **more):
    return Situation(expected, data, {"method": "complete"} | options, command="plan", **more)


WARNINGS = [
    analyze(
        "biased_estimator",
        table(UNEQUAL, p=CHANCE),
        {"p": "p", "estimator": "difference_in_means"},
    ),
    analyze("biased_estimator", table(UNEQUAL, p=CHANCE), {"p": "p", **LIN}, remedies=2),
    analyze("unequal_probabilities", table(UNEQUAL, p=CHANCE), {"p": "p"}),
    analyze(
        "rare_exposure",
        table(ordinary=ROW > 0),
        {**SPILLOVER, "edges": STAR},
        fill={"subset": "ordinary"},
        remedies=2,
    ),
    analyze(
        "extrapolation",
        table(),
        {**SPILLOVER, "edges": STAR.head(N + 6), "estimator": "adjusted"},
    ),
    analyze("too_few_to_tune", table(ROW % 2, 12), {"estimator": "opt", "covariates": ["x"]}),
    analyze(
        "too_few_to_tune",
        table(p=np.where(ROW == 0, 0.002, 0.5)),
        {"p": "p", "estimator": "opt", "covariates": ["x"]},
        fill={"min_probability": 0.1},
        remedies=2,
    ),
    analyze(
        "rarely_simulated",
        table(rows=30, p=np.where(ROW == 0, 0.01, 0.5), usual=ROW > 0),
        {"p": "p", "variance": "exact", "draws": 1000},
        fill={"draws": 5000, "subset": "usual"},
        remedies=2,
    ),
    analyze(
        "unstable_bound",
        table(1 * (X > 0.5), 40),
        {**HT, **ON_A_RING, "p": 0.3, "contrast": ("direct", "control"), "objective": "trace"},
    ),
    analyze(
        "few_draws",
        table(rows=30),
        {"p": 0.5, "variance": "exact", "draws": 300},
        fill={"draws": 1000},
        remedies=2,
    ),
    analyze("single_member", table(1 * (ROW == 3), 12), {}),
    analyze(
        "level_dominates", table(ROW % 2, 24, y=1000 + NOISE, b=ROW // 3), {**HT, "block": "b"}
    ),
    analyze(
        "separation",
        table(y=1 * (X > 0)),
        {"estimator": "qmle_logistic", "covariates": ["x"]},
    ),
    analyze("outcomes_are_means", table(users=20 + ROW % 5), {"frequency": "users"}),
    analyze("weights_are_counts", COUNTS, {"unit_weight": "users"}),
    analyze("repeated_ids", table(PLOTS, id=ROW // 4), {}),
    analyze(
        "ties_listed_once",
        table(),
        {**SPILLOVER, "undirected": None, "edges": CHAIN[::2]} | {"drop_unexposable": True},
    ),
    analyze(
        "unweighted_edges",
        table().drop(columns="z"),
        MARKET | {"edges": MARKET["edges"].rename(columns={"weight": "spend"})},
        fill={"weight": "spend"},
    ),
    analyze(
        "unknown_respondents",
        table(THREE, y=np.where((THREE == 2) | (ROW < 6), np.nan, NOISE)),
        {**HT, "missing": "drop", "contrast": (1, 0)},
    ),
    analyze(
        "decimal_guessed",
        table(y=[f"{1 + k % 7}.{k:03}" for k in ROW], x=[f"{k},5" for k in ROW]),
        {},
        doors=("shell",),
    ),
    assign("rounded_shares", {"block": "b"}, data=table(b=ROW // 3)),
    assign("barred_arm", {"block": "b"}, data=table(b=np.r_[ROW[:-2] // 2, 98, 99])),
    plan(
        "few_covered",
        table(rows=40),
        {
            "method": "bernoulli",
            "p": 0.5,
            "edges": CROWDED,
            "exposure": "global",
            "estimator": "hajek",
        },
        fill={"threshold": 0.5},
    ),
    assign("design_caveat", {"method": "kernel", "covariates": ["x"]}, rows=16),
    assign("no_ids", {}, data=table().drop(columns="id"), fill={"id": "t"}),
    plan(
        "idle_correlation",
        table(rows=24),
        {"correlation": 0.3, "covariates": ["x"]},
        fill={"r2": 0.3},
    ),
]

REFUSALS = [
    analyze(
        "outcome is missing. Give",
        table(),
        {"outcome": None},
        fill={"outcome": "y"},
        doors=("python",),
    ),
    analyze(
        "missing or infinite for",
        table(y=np.where(ROW == 3, np.nan, NOISE), known=ROW != 3),
        {},
        fill={"subset": "known"},
        remedies=2,
    ),
    analyze(
        "'d' is missing",
        table(d=np.where(ROW == 3, np.nan, 2 + ROW % 3)),
        {"denominator": "d"},
    ),
    analyze(
        "'g' is missing",
        table(g=np.where(ROW < 4, np.nan, ROW % 2), known=ROW >= 4),
        {"by": "g"},
        fill={"subset": "known"},
    ),
    analyze(
        "the effect is undefined",
        table(g=np.where(ROW == 0, "rare", "usual"), usual=ROW > 0),
        {"by": "g"},
        fill={"subset": "usual"},
    ),
    analyze("for the effect of A minus B", table(THREE), {}, fill={"contrast": (2, 0)}),
    analyze("does not use covariates", table(), {"covariates": ["x"]}, remedies=2),
    analyze(
        "Covariate 'x'",
        table(x=np.where(ROW % 9 == 0, np.nan, X)),
        LIN,
    ),
    analyze("holds categories", table(x=np.where(ROW % 2, "1", "none")), LIN),
    analyze("can never", table(), {**SPILLOVER, "edges": CHAIN[10:]}),
    analyze(
        "fitted to one contrast",
        table(),
        {"estimator": "opt", "covariates": ["x"], "relative": True},
    ),
    analyze(
        "no exact covariance",
        table(),
        {"estimator": "opt", "covariates": ["x"], "variance": "exact"},
        remedies=2,
    ),
    analyze("A logistic model needs", table(), {"estimator": "qmle_logistic", "covariates": ["x"]}),
    analyze(
        "Patches take",
        table(ROW % 5 // 4, 12),
        {**SPILLOVER, "edges": CHAIN[:11], "solver": "patches", "objective": "operator"},
    ),
    analyze("is empty: no unit got it", table(ROW % 2, 12), {**SPILLOVER, "edges": CHAIN[:11]}),
    analyze("residuals say nothing", table(ROW % 2, 2), {}),
    analyze(
        "the number of periods that share",
        table(RUNS),
        {"period": "t"},
        fill={"length": 2, "carryover": 0},
        remedies=2,
    ),
    analyze("each row's period", table(RUNS), {"length": 2}, fill={"period": "t"}),
    analyze(
        "Two stages need both",
        table(STAGED % 2, g=ROW // 8, s=STAGED // 2),
        {"group": "g", "contrast": ("treated:1", "control:1")},
        fill={"group": "g", "saturation": "s"},
    ),
    analyze(
        "only one stage",
        table(s=1),
        {"group": "site", "saturation": "s"},
        fill={"block": "site"},
    ),
    analyze(
        "repeat across the blocks", table(PLOTS, c=ROW // 4 % 6), {"block": "site", "cluster": "c"}
    ),
    analyze("cannot be told apart", table(b=Z), {"treatment": ["z", "b"]}),
    analyze(
        "separate arms", table(1 * (THREE == 1), b=1 * (THREE == 2)), {"treatment": ["z", "b"]}
    ),
    analyze("not a count", table(w=1.5 + ROW % 3), {"frequency": "w"}),
    analyze("divides by the effect", table(d=2, took=Z), {"take_up": "took", "denominator": "d"}),
    analyze("there are no", table(), {"fill_missing": True}),
    analyze("exactly zero", table(y=Z * NOISE), {"relative": True}),
    analyze(
        "Lower draws|Lower --draws",
        table(rows=30),
        {"p": 0.5, "variance": "exact", "draws": 10**15},
        fill={"draws": 1000},
    ),
    assign("odd number", {"method": "optimal-pairs", "covariates": ["x"]}, rows=21),
    assign(
        "caliper of", {"method": "optimal-pairs", "covariates": ["x"], "caliper": 0.05}, rows=20
    ),
    assign("exactly two units", {"method": "paired", "block": "site"}),
    assign("each unit's group. Give", {"method": "blocked"}, fill={"block": "site"}),
    assign("balances covariates", {"method": "optimal-pairs"}, rows=20, fill={"covariates": ["x"]}),
    assign("the share to treat", {"method": "two-stage"}, fill={"group": "site"}),
    assign("at least two saturations", {"group": "site", "shares": [0.5]}),
    assign("a positive number for each arm", {"shares": [1, 0]}),
    assign("length of its runs", {"method": "switchback", "period": "t"}, fill={"length": 2}),
    assign("needs its graph", {"method": "exposure"}, rows=N, fill={"edges": CHAIN}),
    assign(
        "number of clusters",
        {"method": "graph-clusters", "edges": CHAIN},
        fill={"cluster_count": 8},
    ),
    assign(
        "Fill it in",
        {"method": "optimal-pairs", "covariates": ["x"]},
        data=table(rows=20, x=np.where(ROW == 3, np.nan, X)),
    ),
    plan("the baseline", table(x=np.where(ROW == 3, np.nan, X)), {"baseline": "x"}),
    plan(
        "depends on the effect",
        table(rows=40),
        {**ON_A_RING, "method": "bernoulli", "p": 0.5, "estimator": "hajek"},
        remedies=3,
    ),
]

WITHOUT_AN_OPTION = {
    "the remedy is to correct the data": """
        likely_code coded_outcome take_up_falls coded_take_up negative_denominator dominant_weight
        value_labels similar_ids rounded_labels stray_series zones_differ totals_row
        rows_by_position""",
    "it reports what was done, and asks for nothing": """
        title_rows repeated_header survey_header respelt missing_codes edges_ignored edges_added
        weights_ignored missing_periods constant_covariate collinear_covariates empty_subgroup
        confounded seed_differs changed_since_planning undefined_draws""",
    "it limits what the result means, and no option removes that": """
        few_df rare_outcome skewed_outcome zero_variance unbounded_interval uneven_attrition
        bipartite_caveat often_undefined empty_arm""",
    "the remedy is the user's own choice of covariates": """
        treatment_covariate lost_slope high_leverage""",
    "the remedy is to install a font": "font_missing",
}
"""Why a kind of warning names no option."""

NOT_RUN = {
    "negative_baseline": "it names relative= as the cause, and test_values.py has it",
    "treatment_reversed": "it names contrast= as an exception; the remedy is to recode",
    "off_target": "it names contrast= as what to check a user's function against",
    "needs_all_units": "it comes from saving a user's own sampler; test_saved_refitting.py has it",
    "negative_variance": "min_joint= is a hint with no value, which may not end it",
    "encoding_guessed": "it needs a file in another code page, as in test_follow_ups.py",
    "assignment_differs": "it needs a record, as in test_follow_ups.py",
    "poor_global_reach": "it prints whole commands, which test_follow_ups.py runs",
    "coarse_design": "it needs a long search over phi, on a large marketplace",
    "slow_audit": "it depends on the clock",
    "heavy_draws": "it asks for more draws of an audit, which is not run from a table",
    "tolerance_missed": "it depends on the clock, or on where a solver stalls",
    "outdated_estimator": "it needs a file of an earlier release, and names no option to give",
}
"""Kinds that name an option, and why they have no situation here."""
