"""ERL adjusted for the outcomes' level, and the warning of a design too coarse to analyse."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import designs
import optvb
from designs.bipartite.covariance import Covariance
from designs.sweep import Sweep
from optvb.bipartite.adjusted import AdjustedErl
from optvb.bipartite.data import line_up
from optvb.bipartite.estimator import Marketplace
from optvb.bipartite.moments import exposure_spread
from optvb.errors import collected_advice

PLAN = partial(Sweep.plan, events=0, draws=None, rng=0, n_jobs=1, progress=False)
DESIGNS = {
    "bernoulli": designs.Bernoulli(8, np.linspace(0.2, 0.7, 8)),
    "blocked": designs.Blocked([0] * 5 + [1] * 3, {0: 2, 1: 1}),
    "clustered": designs.Clustered([0, 0, 1, 2, 3, 3, 4, 5], designs.Complete(6, 2)),
    "listed": designs.Enumerated(designs.Bernoulli(8).sample(15, rng=0)),
}


def weights(n, m, seed=0):
    rng = np.random.default_rng(seed)
    W = rng.random((n, m)) * (rng.random((n, m)) < 2 / m)
    W[np.arange(n), np.arange(n) % m] += 1
    return W / W.sum(axis=1, keepdims=True)


def adjusted(y, z, design, W, **options):
    with collected_advice():
        return optvb.erl(y, z, design, W, estimator="adjusted", **options)


def dense_instruments(design, W, X, shares):
    """The instruments under all assignments, the residual maker, and the factors c."""
    rows, chances = design.enumerate()
    deviations = rows @ W.T - chances @ rows @ W.T
    J = np.eye(len(W)) - X @ np.linalg.solve(X.T * shares @ X, X.T * shares)
    factors = np.linalg.solve((J * (deviations.T * chances @ deviations)).T, shares)
    return deviations * factors, J, factors


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("columns", [0, 2])
def test_it_is_the_instrumental_regression_with_enumerated_moments(name, columns):
    design, W, rng = DESIGNS[name], weights(25, 8), np.random.default_rng(1)
    rows, chances = design.enumerate()
    shares, given = rng.dirichlet(np.full(25, 5)), rng.normal(size=(25, columns))
    spread = exposure_spread(design, sparse.csr_array(W), None, PLAN)
    model = AdjustedErl.of(spread, shares, given.T)
    instruments, J, factors = dense_instruments(design, W, model.columns.T, shares)
    # The numerator is exactly unbiased for the weighted mean of the slopes.
    assert chances @ (instruments @ J * (rows @ W.T)) == pytest.approx(shares)

    z, y = rows[len(rows) // 3], rng.normal(size=25)
    x, u = W @ z, instruments[len(rows) // 3]
    if name == "listed":
        C = instruments.T * chances @ instruments
    else:
        clusters = np.eye(8) if name != "clustered" else np.eye(6)[[0, 0, 1, 2, 3, 3, 4, 5]]
        deviations = (z - chances @ rows) @ clusters / clusters.sum(axis=0)
        centring = np.eye(len(deviations))
        for stratum in {"bernoulli": [], "blocked": [range(5), range(5, 8)]}.get(name, [range(6)]):
            centring[np.ix_(stratum, stratum)] -= 1 / len(stratum)
            centring[:, stratum] *= np.sqrt(len(stratum) / (len(stratum) - 1))
        F = factors[:, None] * (W @ clusters @ centring) * deviations
        C = F @ F.T
    effect = u @ J @ y / (u @ J @ x)
    e, K = J @ (y - effect * x), J.T @ C @ J
    nu = np.trace(K) ** 2 / np.sum(K**2)
    variance = e @ C @ e / (u @ J @ x) ** 2 * nu / (nu - 1)
    options = {"estimator": "adjusted", "covariates": given if columns else None}
    with collected_advice():
        found = Marketplace(line_up(y, z, design, W), design, shares, **options).overall()
    wanted = effect, variance, max(nu - 1, 1)
    assert (found.estimate, found.variance, found.df) == pytest.approx(wanted)


@given(st.integers(0, 10**6), st.floats(-1e4, 1e4))
def test_a_constant_added_to_all_outcomes_changes_nothing(seed, level):
    design, W, rng = designs.Bernoulli(30, 0.3), weights(50, 30), np.random.default_rng(seed)
    y, z = rng.normal(size=50), design.sample(rng=rng)
    first, second = adjusted(y, z, design, W), adjusted(y + level, z, design, W)
    assert second.conf_int() == pytest.approx(first.conf_int(), abs=1e-8)


def variances(design, W, levels, slopes):
    """Over all assignments: the variance of the first-order error, and the mean of its estimate."""
    rows, chances = design.enumerate()
    spread = exposure_spread(design, sparse.csr_array(W), None, None)
    x = rows @ W.T
    residuals = levels + (slopes - slopes.mean()) * x
    errors = np.mean((x - spread.marginals.mean) / spread.marginals.variance * residuals, axis=1)
    estimates = np.vecdot(residuals, (spread.covariance.of_instruments() @ residuals.T).T)
    return chances @ (errors - chances @ errors) ** 2, chances @ estimates / len(W) ** 2


@pytest.mark.parametrize("name", ["bernoulli", "blocked", "clustered"])
def test_its_variance_is_exact_to_first_order_under_one_slope(name):
    levels = np.random.default_rng(0).normal(size=25)
    true, estimated = variances(DESIGNS[name], weights(25, 8), levels, np.full(25, 3.0))
    assert estimated == pytest.approx(true)


def test_unequal_slopes_can_make_it_fall_short_as_the_certificate_says():
    W = np.kron(np.eye(2), np.full(5, 1 / 5))
    slopes = np.array([1.0, -1.0])
    true, estimated = variances(designs.Bernoulli(10), W, -slopes / 2, slopes)
    assert true / 2 <= estimated < 0.7 * true
    design = DESIGNS["bernoulli"]
    found = adjusted(np.arange(25), design.sample(rng=0), design, weights(25, 8))
    assert "no proven bound" in str(found)
    assert found.certificate.linearized


def fits(design, W, levels, slopes, assignments):
    """The estimate, its estimated variance and its degrees of freedom, for each assignment."""
    spread = exposure_spread(design, sparse.csr_array(W), None, None)
    model = AdjustedErl.of(spread, np.ones(len(W)))
    found = [model.estimate(levels + slopes * (W @ z), z) for z in assignments]
    return np.array([(each.linearized.estimate, each.variance, each.df) for each in found]).T


def test_over_all_assignments_its_own_variance_is_estimated_well():
    design, W = designs.Complete(11, 5), weights(60, 11)
    levels = 10 + np.random.default_rng(0).normal(size=60)
    effects, variances, _ = fits(design, W, levels, 2, design.enumerate()[0])
    assert effects.mean() == pytest.approx(2, abs=0.1 * effects.std())
    assert variances.mean() == pytest.approx(effects.var(), rel=0.15)


@pytest.mark.parametrize("design", [designs.Bernoulli(300, 0.1), designs.Complete(300, 30)])
def test_it_covers_where_few_are_treated_and_effects_vary(design):
    rng = np.random.default_rng(0)
    W, levels, slopes = weights(300, 300), rng.normal(size=300), 3 * rng.normal(size=300)
    effects, variances, df = fits(design, W, levels, slopes, design.sample(200, rng=rng))
    assert np.mean(np.abs(effects - slopes.mean()) < stats.t.ppf(0.975, df) * variances**0.5) > 0.9


def test_a_level_that_follows_the_degree_costs_nothing():
    design, W, rng = designs.Bernoulli(200), weights(400, 200), np.random.default_rng(0)
    z, degrees = design.sample(rng=rng), (W > 0).sum(axis=1)
    y = W @ z + rng.normal(size=400)
    found = adjusted(y + 5 * degrees - 9 * np.log(degrees), z, design, W)
    assert found.conf_int() == pytest.approx(adjusted(y, z, design, W).conf_int())
    assert "the degree" in found.adjusted_for


def test_it_warns_of_units_that_the_covariates_take_out_and_of_uneven_listed_designs():
    design, W, y = designs.Bernoulli(100), weights(50, 100), np.sin(np.arange(50))
    found = adjusted(y, design.sample(rng=0), design, W, covariates=np.eye(50)[:, :5])
    assert any("exposures of 10% of the units" in note for note in found.certificate.notes)
    listed = designs.Enumerated(designs.Bernoulli(100, 0.2).sample(200, rng=0))
    found = adjusted(y, listed.sample(rng=0), listed, W)
    assert any("far from one half" in note for note in found.certificate.notes)


@pytest.mark.parametrize("shape", [(6, 40), (40, 6)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_squared_norm_is_the_same_from_either_side(shape, form, monkeypatch):
    monkeypatch.setattr("designs.bipartite.covariance._CELLS_AT_ONCE", 10)
    F, signs = weights(*shape), np.where(np.arange(shape[1]) % 3, 1.0, -1.0)
    assert Covariance(form(F), signs).squared_norm() == pytest.approx(
        np.sum((F * signs @ F.T) ** 2)
    )


def test_what_cannot_be_adjusted_is_refused():
    design, W, y = DESIGNS["bernoulli"], weights(25, 8), np.arange(25.0)
    with pytest.raises(optvb.InputError, match="same exposure"):
        adjusted(y, np.ones(8), design, W)
    with pytest.raises(optvb.InputError, match="too few ways"):
        adjusted(y, [1], designs.Bernoulli(1), np.ones((25, 1)))
    with pytest.raises(optvb.InputError, match='estimator="adjusted"'):
        optvb.erl(y, design.sample(rng=0), design, W, covariates=y)


def test_plain_erl_points_to_it_and_the_command_line_runs_it():
    design, W, rng = designs.Bernoulli(100), weights(200, 100), np.random.default_rng(0)
    z, before = design.sample(rng=rng), rng.normal(size=200)
    y = 10 + W @ z + before + rng.normal(size=200)
    assert 'estimator="adjusted"' in str(optvb.erl(y, z, design, W))
    assert "adjusted" not in str(optvb.erl(y - y.mean(), z, design, W))
    source, target = W.nonzero()
    found = optvb.effects(
        pd.DataFrame({"id": range(200), "y": y, "before": before}),
        outcome="y",
        edges=pd.DataFrame({"source": source, "target": target, "weight": W[source, target]}),
        assignment=pd.DataFrame({"id": range(100), "z": z}),
        treatment="z",
        bipartite=True,
        p=0.5,
        estimator="adjusted",
        covariates="before",
    )
    wanted = adjusted(y, z, design, W, covariates=before)
    assert found.tidy().std_error[0] == pytest.approx(wanted.std_error)
    assert re.search("adjusted for the outcomes' level, the degree, .* and before", str(found))


def test_a_coarse_choice_of_phi_is_kept_and_a_finer_one_named():
    rng, customer = np.random.default_rng(0), np.repeat(np.arange(240), 20)
    edges = pd.DataFrame(
        {"source": customer, "target": customer // 60 * 50 + rng.integers(50, size=4800)}
    )
    with pytest.warns(optvb.OptvbWarning, match="too few for a useful interval") as caught:
        coarse = designs.ExposureDesign(edges, phi="auto", rng=0)
    assert coarse.phi_table.predicted_rmse[coarse.phi] == coarse.phi_table.predicted_rmse.min()
    finer = designs.ExposureDesign(
        edges, phi=float(re.search(r"use phi=([\d.]+)", str(caught[0].message))[1]), rng=0
    )
    z = pd.Series(finer.sample(rng=0), finer.labels)
    assert optvb.erl(rng.normal(size=240), z, finer, edges, estimator="adjusted").df >= 20
