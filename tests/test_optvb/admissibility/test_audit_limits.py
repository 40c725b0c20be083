"""Simulated audits, against exact ones of the same designs."""

import itertools
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

import designs
import optvb
from optvb.admissibility import routes
from optvb.errors import collected_advice
from optvb.solvers import monitor

X = np.random.default_rng(0).normal(size=(60, 2))
UNEQUAL = designs.Clustered(np.repeat(range(12), [2, 3, 5, 9] * 3), designs.Complete(12, 5))
RING = {"exposure": designs.NeighborExposure(nx.cycle_graph(12)), "contrast": ("direct", "control")}


def lin(n, treated, columns=2):
    return optvb.Problem(designs.Complete(n, treated), estimator="lin", covariates=X[:n, :columns])


def simulated(problem, name, **options):
    with pytest.MonkeyPatch.context() as patch, collected_advice() as advice:
        patch.setattr(routes.Auditor, "_listing", lambda *arguments: None)
        report = optvb.audit(problem, name, **options)
    assert report.basis == "simulated"
    return report, [message.kind for message in advice]


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (lin(14, 7, 1), "hc0"),
        (optvb.Problem(UNEQUAL), "cr2"),
        (optvb.Problem(designs.Complete(12, 3), **RING), "network_hac"),
    ],
)
def test_the_limits_hold_the_exact_worst_ratio(problem, name):
    exact = optvb.audit(problem, name)
    assert exact.basis == "exact"
    reports = [simulated(problem, name, draws=2000, rng=seed)[0] for seed in range(10)]
    low, high = np.transpose([report.worst_ratio_limits for report in reports])
    assert np.mean((low <= exact.worst_ratio) & (exact.worst_ratio <= high)) >= 0.8
    assert np.median(high - low) < 0.3 * abs(exact.worst_ratio)


def test_nearly_saturated_arms_get_a_warning():
    assert "heavy_draws" in simulated(lin(14, 4), "hc0", draws=5000, rng=0)[1]


def test_short_of_invalid_the_report_says_how_wrong_it_can_be():
    report, advice = simulated(optvb.Problem(designs.Complete(30, 12)), "hc2", draws=20_000, rng=0)
    low, high = report.worst_ratio_limits
    assert (report.verdict, advice) == ("inconclusive", [])
    assert 0.96 < low < 1 < high < 1.05
    assert f"at worst {np.ceil(100 * (1 - low)):.0f}% too small" in report.reason
    assert "95% limits" in repr(report)


def test_hc0_with_lins_estimator():
    report = optvb.audit(lin(60, 24), "hc0", draws=15_000, rng=0)
    low, high = report.worst_ratio_limits
    assert report.verdict == "invalid"
    assert 0.66 < low < report.worst_ratio <= high < min(low + 0.05, 0.75)


def test_a_seed_repeats_a_simulation_and_is_drawn_if_absent():
    first = simulated(optvb.Problem(UNEQUAL), "cr0", draws=500)[0]
    again = simulated(optvb.Problem(UNEQUAL), "cr0", draws=500, rng=first.bound.certificate.seed)[0]
    assert first.worst_ratio_limits == again.worst_ratio_limits
    assert "500 draws" in str(first.bound)


def test_outcomes_too_rare_for_the_draws_leave_no_limits():
    design = designs.Bernoulli(30, np.r_[1e-3, np.linspace(0.3, 0.6, 29)])
    report = simulated(optvb.Problem(design), "hc0", draws=1000, rng=0)[0]
    assert report.worst_ratio_limits == (-np.inf, np.inf)
    assert report.draws_needed >= 20_000


def test_the_aronow_samii_bound_is_never_condemned_by_noise():
    report = simulated(lin(24, 12), "aronow_samii", draws=600, rng=0)[0]
    assert report.verdict == "inconclusive"
    assert report.worst_ratio_limits[1] > 0.999


@pytest.fixture
def clock(monkeypatch):
    """A clock that gains a second each time it is read."""
    ticks = itertools.count()
    for module in (routes, monitor):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: float(next(ticks))))


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize("problem", [lin(60, 24), lin(20, 10, 1)], ids=["simulated", "listable"])
def test_a_time_limit_returns_the_limits_reached(problem):
    with collected_advice():
        report = optvb.audit(problem, "hc0", time_limit=30, rng=0, progress=False)
    low, high = report.worst_ratio_limits
    assert "time limit" in report.reason
    assert 500 < report.bound.certificate.draws < 30_000
    assert 0.3 < low < high < 1


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"time_limit": "soon"}, {"draws": 3}])
def test_bad_options_are_refused(options):
    with pytest.raises(optvb.InputError, match=next(iter(options))):
        optvb.audit(optvb.Problem(UNEQUAL), "cr2", **options)


@pytest.mark.usefixtures("clock")
def test_a_function_that_runs_out_of_time_has_only_an_upper_limit():
    def quarter(y, z):
        return np.linspace(1, 1.1, 30) @ (y - y.mean()) ** 2 / 30**2

    with collected_advice():
        problem = optvb.Problem(designs.Complete(30))
        report = optvb.audit(problem, quarter, time_limit=20, rng=0, progress=False)
    low, high = report.worst_ratio_limits
    assert "time limit" in report.reason
    assert low == -np.inf
    assert 0 < high < 0.5
