"""The built-in variance estimators against their definitions, written out with dense matrices."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from optvb.admissibility.estimates import cr2_with_df

RNG = np.random.default_rng(0)
CLUSTERS = RNG.permutation(np.repeat(range(8), [1, 2, 3, 3, 9, 14, 20, 4]))
N = len(CLUSTERS)
Y = RNG.normal(size=N)
COVARIATES = RNG.normal(size=(N, 2))
CHANCES = np.linspace(0.3, 0.6, N)
CLUSTERED = designs.Clustered(CLUSTERS, designs.Complete(8, 3))


def regression(estimator, z):
    """The weights of the effect estimate, and the matrix that turns outcomes into residuals."""
    x = COVARIATES - COVARIATES.mean(axis=0)
    columns = {"ols": x, "wls": x, "lin": np.c_[x, x * z[:, None]]}.get(estimator, x[:, :0])
    X = np.c_[z, np.ones(N), columns]
    masses = 1 / np.where(z, CHANCES, 1 - CHANCES) if estimator == "wls" else np.ones(N)
    coefficients = np.linalg.solve(X.T * masses @ X, X.T * masses)
    return coefficients[0], np.eye(N) - X @ coefficients, X, masses


def problem_for(design, estimator):
    covariates = None if estimator == "hajek" else COVARIATES
    return optvb.Problem(design, estimator=estimator, covariates=covariates)


CASES = [
    (CLUSTERED, "hajek"),
    (CLUSTERED, "ols"),
    (CLUSTERED, "lin"),
    (designs.Complete(N, 20), "hajek"),
    (designs.Bernoulli(N, CHANCES), "wls"),
]


@pytest.mark.parametrize(("design", "estimator"), CASES)
def test_cr2_and_its_degrees_of_freedom(design, estimator):
    z = design.sample(rng=3)
    weights, M, *_ = regression(estimator, z)
    scores = []
    for members in np.arange(8)[:, None] == CLUSTERS:
        values, vectors = np.linalg.eigh(M[members] @ M[members].T)
        scores.append(weights[members] @ (vectors / np.sqrt(values)) @ vectors.T @ M[members])
    covariance = np.array(scores) @ np.transpose(scores)
    expected = np.sum((scores @ Y) ** 2), covariance.trace() ** 2 / np.sum(covariance**2)
    found = cr2_with_df(problem_for(design, estimator), Y, z, clusters=CLUSTERS)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(("design", "estimator"), CASES)
def test_cr3_sums_the_squared_changes_from_leaving_out_a_cluster(design, estimator):
    z = design.sample(rng=3)
    weights, _, X, masses = regression(estimator, z)
    changes = []
    for kept in np.arange(8)[:, None] != CLUSTERS:
        roots = np.sqrt(masses * kept)
        changes.append(np.linalg.lstsq(X * roots[:, None], Y * roots)[0][0] - weights @ Y)
    found = optvb.estimate_variance(problem_for(design, estimator), "cr3", Y, z, clusters=CLUSTERS)
    assert found == pytest.approx(np.sum(np.square(changes)))


@pytest.mark.parametrize("kind", range(4))
def test_clusters_of_one_unit_give_the_robust_estimators(kind):
    problem = problem_for(designs.Complete(N, 20), "lin")
    z = problem.design.sample(rng=0)
    clustered = optvb.estimate_variance(problem, f"cr{kind}", Y, z)
    assert clustered == pytest.approx(optvb.estimate_variance(problem, f"hc{kind}", Y, z))


def test_blocked_cr2_adds_up_the_cr2_of_each_block():
    blocks = np.repeat([0, 1], N)
    design = designs.Clustered(
        np.r_[CLUSTERS, CLUSTERS + 8], designs.Blocked(np.arange(16) // 8, 3)
    )
    y = np.r_[Y, COVARIATES[:, 0]]
    z = design.sample(rng=0)
    alone = optvb.Problem(CLUSTERED)
    parts = [optvb.estimate_variance(alone, "cr2", y[blocks == b], z[blocks == b]) for b in (0, 1)]
    found = optvb.estimate_variance(optvb.Problem(design), "blocked_cr2", y, z)
    assert found == pytest.approx(sum(parts) / 4)


@pytest.mark.parametrize("name", ["network_hac", "network_hac_positive"])
def test_hac_takes_any_graph_and_bandwidth(name):
    problem = optvb.Problem(designs.Complete(N, 20))
    z = problem.design.sample(rng=0)
    weights, M, *_ = regression("hajek", z)
    kernel = 1.0 * (np.abs(np.subtract.outer(range(N), range(N))) <= 3)
    if name == "network_hac_positive":
        values, vectors = np.linalg.eigh(kernel)
        kernel = vectors * values.clip(0) @ vectors.T
    scores = weights * (M @ Y)
    found = optvb.estimate_variance(problem, name, Y, z, graph=nx.path_graph(N), bandwidth=3)
    assert found == pytest.approx(scores @ kernel @ scores)


def test_labelled_clusters_are_matched_to_the_units_or_refused():
    ids = [f"u{k}" for k in range(N)]
    design = designs.Bernoulli(N, pd.Series(CHANCES, ids))
    z = design.sample(rng=0)
    backwards = pd.Series(CLUSTERS, ids)[::-1]
    problem = optvb.Problem(design)
    expected = optvb.estimate_variance(problem, "cr1", Y, z, clusters=CLUSTERS)
    found = optvb.estimate_variance(problem, "cr1", Y, z, clusters=backwards)
    assert found == pytest.approx(expected)

    unlabelled = optvb.Problem(designs.Bernoulli(N, 0.4))
    with pytest.raises(optvb.InputError, match="labelled differently"):
        optvb.estimate_variance(unlabelled, "cr1", pd.Series(Y, ids), z, clusters=backwards)
    with pytest.raises(optvb.InputError, match="clusters is missing for unit 'u0'"):
        optvb.estimate_variance(problem, "cr1", Y, z, clusters=[None, *CLUSTERS[1:]])


def test_the_degrees_of_freedom_are_those_of_estimatr(shared, estimatr):
    units = pd.read_csv(shared / "data/achievement_awards/units.csv")
    problem = optvb.Problem(designs.from_assignment(units.treatment, clusters=units.cluster))
    variance, df = cr2_with_df(problem, units.outcome, units.treatment)
    reference = estimatr["achievement_awards/lm_robust_cr2"]
    assert (variance**0.5, df) == pytest.approx((reference["std_error"], reference["df"]), 1e-9)
