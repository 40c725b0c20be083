import contextlib

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from optvb.planning import trials
from tests import oracle

quietly = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
N = 36
RNG = np.random.default_rng(0)
X, OUTCOMES = RNG.normal(size=(N, 2)), RNG.random((N, 2)) * [0.7, 1]
CLUSTERED = designs.Clustered(RNG.permutation(N) % 15, designs.Complete(15, 6))
NETWORK = {
    "design": designs.Bernoulli(N, 0.2),
    "exposure": designs.NeighborExposure(nx.watts_strogatz_graph(N, 4, 0.2, seed=1)),
    "contrast": ("direct", "control"),
}


@quietly
@pytest.mark.parametrize(
    ("options", "dense"),
    [
        (NETWORK, True),
        (NETWORK, False),
        (NETWORK | {"estimator": "horvitz_thompson"}, True),
        (NETWORK | {"estimator": "ols", "covariates": X}, True),
        (NETWORK | {"estimator": "opt_logistic", "covariates": X}, True),
        ({"design": CLUSTERED}, True),
        ({"design": CLUSTERED, "estimator": "no_harm", "covariates": X}, True),
        ({"design": designs.Bernoulli(N, 0.06), "estimator": "lin", "covariates": X}, True),
    ],
)
def test_the_table_is_what_one_analysis_after_another_gives(options, dense, monkeypatch):
    monkeypatch.setattr(trials, "_LARGEST_DENSE", 100 * dense)
    problem = optvb.Problem(**options)
    drawn = problem.design.sample(40, rng=0)
    batches = iter(np.split(drawn, 2))
    monkeypatch.setattr(problem.design, "sample", lambda size, rng: next(batches))
    bound, (a, b) = optvb.optimize(problem), problem.contrast
    outcomes = {a: OUTCOMES[:, 1], b: OUTCOMES[:, 0]}
    row = optvb.simulate(outcomes, bound, draws=40, confidence_level=0.8, rng=0).iloc[0]

    results = []
    for z in drawn:
        y = np.where(problem.exposure(z) == a, outcomes[a], outcomes[b])
        with contextlib.suppress(optvb.InputError):
            results.append(bound.estimate(y, z, confidence_level=0.8))
    table, truth = pd.concat(r.tidy() for r in results), np.diff(OUTCOMES).mean()
    expected = {
        "truth": truth,
        "bias": table.estimate.mean() - truth,
        "bias_se": table.estimate.sem(),
        "variance": table.estimate.var(),
        "mean_variance": np.mean([r.variance for r in results]),
        "coverage": ((table.conf_low < truth) & (truth < table.conf_high)).mean(),
        "width": (table.conf_high - table.conf_low).mean(),
        "width_se": (table.conf_high - table.conf_low).sem(),
        "power": (table.p_value < 0.2).mean(),
        "df": table.df.quantile(0.5, "lower"),
        "draws": len(results),
    }
    assert dict(row[list(expected)]) == pytest.approx(expected, rel=1e-6)
    assert row.negative_share >= np.mean([r.variance < 0 for r in results])


def test_the_monte_carlo_errors_cover_the_exact_moments():
    options = NETWORK | {"estimator": "horvitz_thompson"}
    bound, theta = optvb.optimize(optvb.Problem(**options)), OUTCOMES.T.ravel()
    outcomes = pd.DataFrame(OUTCOMES, columns=["direct", "control"])
    table = pd.concat(optvb.simulate(outcomes, bound, draws=400, rng=seed) for seed in range(30))
    exact = {
        "bias": 0,
        "variance": theta @ bound.problem.covariance @ theta,
        "mean_variance": theta @ bound.matrix @ theta,
    }
    for name in (*exact, "coverage", "width", "power"):
        error = np.sqrt(np.mean(table[f"{name}_se"] ** 2))
        assert 0.6 < table[name].std() / error < 1.5
        assert name not in exact or abs(table[name].mean() - exact[name]) < 4 * error / 30**0.5


def test_every_combination_gets_a_row_and_a_seed_gives_one_table():
    choices = {"complete": designs.Complete(N, 12), "blocked": designs.Blocked(np.arange(N) % 3, 4)}
    options = {"bounds": ["frobenius", optvb.neyman], "covariates": X, "draws": 64, "rng": 1}
    table = optvb.simulate(OUTCOMES, choices, estimators=["hajek", "lin"], **options)
    rows = table.set_index(["design", "estimator", "bound"])
    assert len(rows) == 8
    assert rows.bias["blocked", "lin", "neyman"] == rows.bias["blocked", "lin", "frobenius"]
    assert rows.width["blocked", "lin", "neyman"] != rows.width["blocked", "hajek", "neyman"]
    alone = optvb.simulate(OUTCOMES, choices, estimators="lin", n_jobs=2, **options)
    pd.testing.assert_frame_equal(alone, table.query("estimator == 'lin'").reset_index(drop=True))


def test_draws_without_a_result_are_counted_aloud():
    with pytest.warns(optvb.OptvbWarning, match=r"no result in \d+ of 200 draws.*'hajek'"):
        row = optvb.simulate(OUTCOMES, designs.Bernoulli(N, 0.03), draws=200, rng=0).iloc[0]
    assert row.draws == pytest.approx(200 * (1 - 0.97**N), abs=25)


def test_potential_outcomes_are_matched_by_label():
    design = designs.Bernoulli(N, pd.Series(np.linspace(0.3, 0.6, N), [f"u{i}" for i in range(N)]))
    labelled = pd.DataFrame(OUTCOMES, design.labels).iloc[::-1, ::-1]
    one, other = (optvb.simulate(y, design, draws=16, rng=0) for y in (OUTCOMES, labelled))
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize(
    ("outcomes", "options", "message"),
    [
        (OUTCOMES.T, {}, "shape"),
        ({1: OUTCOMES[:, 0]}, {}, "nothing for level 0"),
        (np.where(np.eye(N, 2), np.nan, OUTCOMES), {}, r"\[1\] is missing for unit 1"),
        (OUTCOMES, {"bounds": "best"}, "Unknown bound"),
        (OUTCOMES, {"bounds": "neyman"}, "Neyman's bound needs.*estimator 'hajek'"),
        (OUTCOMES, {"bounds": lambda problem: 1}, "must return a Bound"),
        (OUTCOMES, {"estimator": "lin"}, "estimators="),
        (OUTCOMES, {"estimators": ["lin", "lin"]}, "two of one name"),
        (OUTCOMES, {"covariates": X}, "No estimator uses"),
    ],
)
def test_bad_simulations_are_named(outcomes, options, message):
    with pytest.raises(optvb.InputError, match=message):
        optvb.simulate(outcomes, CLUSTERED, **options)


@quietly
@pytest.mark.parametrize("name", oracle.TWO_ARMS)
@pytest.mark.parametrize("estimator", ["horvitz_thompson", "difference_in_means"])
def test_the_diagnosis_agrees_with_enumeration(name, estimator):
    case = oracle.CASES[name]
    adjacency = oracle.network(case.design.n)
    options = NETWORK | {"design": case.design, "exposure": designs.NeighborExposure(adjacency)}
    problem = optvb.Problem(**options, estimator=estimator, units="exposable")
    seen = oracle.indicators(case, problem.index, adjacency)
    joint = seen.T * case.probabilities @ seen
    chances, found = pd.Series(joint.diagonal(), problem.index), optvb.diagnose(problem)
    D = oracle.covariance(seen / joint.diagonal(), case.probabilities)
    assert found.complexity == pytest.approx(np.linalg.norm(D, 2))
    assert found.unobservable_pairs == (joint == 0).sum() / 2
    assert found.smallest_joint == pytest.approx(joint[joint > 0].min())
    assert found.expected_counts["control"] == pytest.approx(chances["control"].sum())
    np.testing.assert_allclose(found.smallest_probabilities, np.sort(chances)[:10])
    np.testing.assert_allclose(
        found.smallest_probabilities, chances[found.smallest_probabilities.index]
    )


def test_the_diagnosis_of_familiar_designs():
    four = designs.Bernoulli(200, arm_probabilities=[0.25] * 4)
    assert optvb.diagnose(optvb.Problem(four, contrast=(1, 0))).complexity == pytest.approx(4)
    pairs = optvb.diagnose(optvb.optimize(optvb.Problem(designs.Paired(np.arange(30) % 15))))
    assert pairs.df == pytest.approx(14)
    assert "14.0, too few" in repr(pairs)
