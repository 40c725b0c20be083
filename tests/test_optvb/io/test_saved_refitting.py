"""A saved bound fits its estimator again to a subgroup, or to the units that have an outcome."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import designs
import optvb
from optvb.cli import main
from tests.test_optvb.saved_cases import STORED

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
FIGURES = ["estimate", "std_error", "df"]
N = 240
RNG = np.random.default_rng(26)
IDS = pd.Index([f"u{k}" for k in RNG.permutation(N)])
GROUP = pd.Series(RNG.choice(["east", "west"], N), IDS)
X = pd.DataFrame(
    {
        "age": RNG.normal(40, 9, N),
        # The west lacks the first category, and the east has no owner.
        "town": np.where(GROUP == "west", RNG.choice(list("bc"), N), RNG.choice(list("abc"), N)),
        "owner": (GROUP == "west") * RNG.integers(2, size=N),
    },
    IDS,
).assign(months=lambda table: 12 * table.age)
BLOCKS = pd.Series(np.repeat(np.arange(4), [30, 50, 70, 90]), IDS)
CLUSTERS = pd.Series(np.repeat(np.arange(60), [2, 4, 6] * 20), IDS)
RING = nx.relabel_nodes(nx.watts_strogatz_graph(N, 2, 0.2, seed=1), dict(enumerate(IDS)))
EXPERIMENTS = {
    "blocked": (designs.Blocked(BLOCKS, {0: 10, 1: 30, 2: 25, 3: 45}), {}),
    "clustered": (designs.Clustered(CLUSTERS, designs.Blocked(np.arange(60) // 20, 8)), {}),
    "rerandomized": (
        designs.Rerandomized(designs.Complete(N, 100), X[["age"]], acceptance=0.5, rng=0),
        {"draws": 2000},
    ),
    "network": (
        designs.Bernoulli(N, 0.3),
        {
            "exposure": designs.NeighborExposure(RING),
            "contrast": ("direct", "control"),
            "drop_unexposable": True,
        },
    ),
}
CASES = [(name, "adjusted") for name in EXPERIMENTS]
CASES += [("blocked", name) for name in ("ols", "lin", "greg", "missing_imputed", "opt")]


def saved(tmp_path, name, estimator, covariates=X):
    design, options = EXPERIMENTS[name]
    options = options | {"estimator": estimator, "covariates": covariates, "rng": 0, "n_jobs": 1}
    optvb.optimize(optvb.Problem(design, **options), n_jobs=1).save(tmp_path / "b.optvb")
    z = pd.Series(design.sample(rng=3), IDS)
    y = X.age / 5 + (X.town == "c") + z * (1 + X.owner) + np.sin(np.arange(N) ** 2)
    return optvb.load(tmp_path / "b.optvb"), design, options, y, z


@pytest.mark.parametrize(("name", "estimator"), CASES)
def test_subgroups_are_those_of_the_declared_design(name, estimator, tmp_path):
    bound, design, options, y, z = saved(tmp_path, name, estimator)
    found = optvb.analyze(y, z, bound, by=GROUP, n_jobs=1).tidy()
    declared = optvb.analyze(y, z, design, by=GROUP, **options).tidy()
    np.testing.assert_allclose(found[FIGURES], declared[FIGURES], rtol=1e-6)


@pytest.mark.parametrize("covariates", [X, None], ids=["covariates", "none"])
def test_the_respondents_are_a_subgroup_of_the_declared_design(covariates, tmp_path):
    bound, design, options, y, z = saved(tmp_path, "blocked", "adjusted", covariates)
    responds = pd.Series(np.arange(N) % 11 > 0, IDS)
    found = optvb.analyze(y.where(responds), z, bound, missing="drop")
    declared = optvb.analyze(y, z, design, by=responds, **options).tidy().set_index("subgroup")
    np.testing.assert_allclose(
        found.tidy()[FIGURES].iloc[0], declared.loc["True", FIGURES].tolist()
    )


def test_simulate_fits_a_saved_bound_within_each_subgroup(tmp_path):
    bound, design, _, y, _ = saved(tmp_path, "blocked", "lin", X[["age"]])
    shared = {"by": GROUP, "draws": 20, "rng": 0, "n_jobs": 1}
    found = optvb.simulate({0: y, 1: 2 * y}, bound, **shared)
    declared = optvb.simulate(
        {0: y, 1: 2 * y}, design, estimators="lin", covariates=X[["age"]], **shared
    )
    figures = ["bias", "mean_variance", "width"]
    np.testing.assert_allclose(found[figures], declared[figures], rtol=1e-6)


def test_lin_for_the_respondents_is_least_squares_on_their_rows(tmp_path):
    bound, _, _, y, z = saved(tmp_path, "blocked", "lin", X[["age", "town"]])
    keep = np.arange(N) % 7 > 0
    x = pd.get_dummies(X[["age", "town"]], drop_first=True, dtype=float)[keep].to_numpy()
    x = x - x.mean(axis=0)
    treated = z[keep].to_numpy()[:, None]
    slopes = np.linalg.lstsq(np.c_[treated, np.ones(len(x)), x, treated * x], y[keep])[0]
    found = optvb.analyze(y.where(keep), z, bound, missing="drop")
    assert found.estimate == pytest.approx(slopes[0])


def test_a_bound_of_the_first_releases_keeps_its_uncorrected_estimator():
    """The figures are those that the release which saved it gave for the declared design."""
    k = np.arange(96)
    clusters = np.repeat(np.arange(24), [2, 4, 6] * 8)
    z = clusters % 2
    y = np.cos(k**2) + z * (clusters % 3) + np.sin(k**2)
    found = optvb.analyze(y, z, optvb.load(STORED / "uncorrected.bound"), by=k % 2).tidy()
    assert found.estimate.tolist() == pytest.approx([1.30229994, 1.36300196, 0.06070202])
    assert found.std_error.tolist() == pytest.approx([0.31682235, 0.34550806, 0.27573375])


def test_saving_warns_if_fitting_again_would_need_a_lost_sampler(tmp_path):
    design = designs.Custom(40, lambda rng: rng.permutation(np.arange(40) % 2))
    x = np.cos(np.arange(40))
    problem = optvb.Problem(design, estimator="lin", covariates=x, draws=2000, rng=0, n_jobs=1)
    with pytest.warns(optvb.OptvbWarning, match="every unit's outcome"):
        optvb.aronow_samii(problem).save(tmp_path / "b.optvb")


@pytest.mark.parametrize("variance", ["exact", "linearized"])
def test_the_command_says_if_a_bound_needs_every_outcome(variance, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"id": range(40), "z": np.arange(40) % 2, "y": np.sin(np.arange(40))})
    table.assign(y=table.y.mask(table.id == 3)).to_csv("units.csv", index=False)
    saving = CliRunner().invoke(main, f"bound units.csv --variance {variance}")
    later = "analyze units.csv --outcome y --treatment z --bound units.bound --missing drop"
    assert ("needs every unit's outcome" in saving.stdout) == (variance == "exact")
    assert CliRunner().invoke(main, later).exit_code == 2 * (variance == "exact")
