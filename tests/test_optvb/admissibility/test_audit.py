import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import designs
import optvb
from tests import oracle
from tests.test_optvb.admissibility.test_admissibility import assert_evidence

COMPLETE = designs.Complete(30, 11)
PAIRS = designs.Paired(np.arange(12) % 6)
SIZES = [2, 2, 3, 3, 5]
MIXED = designs.Blocked(np.repeat(range(5), SIZES), dict(enumerate([1, 1, 1, 1, 2])))
CLUSTERS = np.repeat(range(6), [1, 2, 2, 3, 1, 2])
CLUSTERED = designs.Clustered(CLUSTERS, designs.Complete(6, 2))


def ols(cov_type, **options):
    def variance(y, z):
        return (
            sm.OLS(y, np.c_[np.ones(len(z)), z])
            .fit(cov_type=cov_type, **options)
            .cov_params()[1, 1]
        )

    return variance


@pytest.mark.parametrize(
    ("design", "name", "verdict"),
    [
        (COMPLETE, "neyman", "admissible"),
        (COMPLETE, "hc2", "admissible"),
        (COMPLETE, "aronow_samii", "admissible"),
        (COMPLETE, "hc0", "invalid"),
        (COMPLETE, "hc3", "inadmissible"),
        (COMPLETE, ols("HC2"), "admissible"),
        (COMPLETE, ols("HC0"), "invalid"),
        (COMPLETE, ols("nonrobust"), "invalid"),
        (PAIRS, "paired", "admissible"),
        (PAIRS, "aronow_samii", "inadmissible"),
        (PAIRS, "horvitz_thompson", "invalid"),
        (designs.Blocked(np.arange(20) % 2, 3), "blocked_neyman", "admissible"),
        (CLUSTERED, "hc2", "invalid"),
    ],
)
def test_known_answers(design, name, verdict):
    report = optvb.audit(optvb.Problem(design), name)
    assert (report.verdict, report.basis) == (verdict, "exact")
    assert_evidence(report)


def test_ratios_of_hc0_and_hc3():
    problem = optvb.Problem(designs.Complete(20, 10))
    short, wide = optvb.audit(problem, "hc0"), optvb.audit(problem, "hc3")
    assert (short.worst_ratio, short.witness_ratio, short.typical_ratio) == pytest.approx(
        (0.9, 0.9, 1.8)
    )
    assert (wide.worst_ratio, wide.highest_ratio) == pytest.approx((10 / 9, np.inf))


RING = {"exposure": designs.NeighborExposure(nx.cycle_graph(7)), "contrast": ("direct", "control")}


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize(
    ("design", "name", "options"),
    [
        *[(designs.Complete(7, 3), name, {}) for name in ("neyman", "hc0", "hc1", "hc3")],
        *[
            (MIXED, name, {})
            for name in ("hc2", "pashley_miratrix_grouped", "pashley_miratrix_pooled")
        ],
        *[(CLUSTERED, name, {}) for name in ("cr0", "cr1", "cr2")],
        (designs.Complete(7, arm_sizes=[2, 2, 3]), "hc2", {"contrast": (2, 0)}),
        (designs.Bernoulli(7, oracle.P), "network_hac", RING),
        (designs.Bernoulli(7, oracle.P), "aronow_samii", {"estimator": "horvitz_thompson"}),
        (PAIRS, "horvitz_thompson", {}),
    ],
)
def test_the_audited_bound_is_the_mean_estimate_and_the_variance_is_exact(design, name, options):
    problem = optvb.Problem(design, **options)
    bound = optvb.audit(problem, name).bound
    theta, rows = np.random.default_rng(0).normal(1, 1, len(problem.index)), []
    effect = optvb.aronow_samii(bound.problem)
    for z, chance in zip(*design.enumerate(), strict=True):
        y = oracle.observed_outcomes(problem, theta, problem.exposure(z))
        try:
            rows.append(
                (
                    optvb.estimate_variance(problem, name, y, z),
                    effect.estimate(y, z).estimate,
                    chance,
                )
            )
        except optvb.EmptyExposureError:
            continue
    variances, estimates, chances = np.transpose(rows)
    assert theta @ bound.matrix @ theta == pytest.approx(np.average(variances, weights=chances))
    assert theta @ bound.problem.covariance @ theta == pytest.approx(
        np.cov(estimates, aweights=chances, bias=True)
    )


@pytest.mark.parametrize("name", ["pashley_miratrix_grouped", "pashley_miratrix_pooled"])
def test_small_block_estimators_are_valid_and_exact_for_a_constant_effect(name):
    report = optvb.audit(optvb.Problem(MIXED), name)
    assert report.verdict in ("admissible", "inadmissible")
    y = np.random.default_rng(0).normal(size=MIXED.n)
    theta = np.r_[y + 3, y]
    assert theta @ report.bound.slack @ theta == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        *[(f"hc{kind}", ols(f"HC{kind}")) for kind in range(4)],
        ("cr0", ols("cluster", cov_kwds={"groups": CLUSTERS, "use_correction": False})),
        ("cr1", ols("cluster", cov_kwds={"groups": CLUSTERS})),
    ],
)
def test_estimates_match_statsmodels(name, reference):
    y, z = np.random.default_rng(0).normal(size=11), CLUSTERED.sample(rng=0)
    assert optvb.estimate_variance(optvb.Problem(CLUSTERED), name, y, z) == pytest.approx(
        reference(y, z)
    )


def test_cr2_and_network_hac_match_their_definitions():
    y, z = np.random.default_rng(0).normal(size=11), CLUSTERED.sample(rng=0)
    X = np.c_[np.ones(11), z]
    weights, M = np.linalg.pinv(X)[1], np.eye(11) - X @ np.linalg.pinv(X)
    values, vectors = np.linalg.eigh(M * (CLUSTERS[:, None] == CLUSTERS))
    scores = np.bincount(CLUSTERS, weights * (vectors / np.sqrt(values) @ vectors.T @ M @ y))
    assert optvb.estimate_variance(optvb.Problem(CLUSTERED), "cr2", y, z) == pytest.approx(
        scores @ scores
    )

    problem, z = optvb.Problem(designs.Complete(7, 2), **RING), np.array([1, 1, 0, 0, 0, 0, 0])
    scores = np.zeros(7)
    scores[:2], scores[3:6] = (y[:2] - y[:2].mean()) / 2, (y[3:6].mean() - y[3:6]) / 3
    near = nx.floyd_warshall_numpy(nx.cycle_graph(7)) <= 2
    assert optvb.estimate_variance(problem, "network_hac", y[:7], z) == pytest.approx(
        scores @ near @ scores
    )


@pytest.mark.parametrize(
    ("data", "name", "groups", "entry"),
    [
        *[("nsw", f"hc{kind}", {}, f"nsw/lm_robust_hc{kind}") for kind in range(4)],
        ("nsw", "neyman", {}, "nsw/dim_simple"),
        ("nsw", "aronow_samii", {}, "nsw/ht_complete"),
        ("darwin_maize", "paired", {"blocks": "block"}, "darwin/dim_paired"),
        ("star_kindergarten", "blocked_neyman", {"blocks": "block"}, "star/dim_blocked"),
        ("achievement_awards", "cr0", {"clusters": "cluster"}, "achievement_awards/lm_robust_cr0"),
        ("achievement_awards", "cr2", {"clusters": "cluster"}, "achievement_awards/lm_robust_cr2"),
    ],
)
def test_estimates_match_estimatr(shared, estimatr, data, name, groups, entry):
    units = pd.read_csv(shared / "data" / data / "units.csv")
    if data == "star_kindergarten":
        units = units.query("treatment != 'regular+aide' and block != 14")
        units = units.assign(treatment=units.treatment == "small")
    design = designs.from_assignment(
        units.treatment, **{role: units[c] for role, c in groups.items()}
    )
    variance = optvb.estimate_variance(optvb.Problem(design), name, units.outcome, units.treatment)
    assert np.sqrt(variance) == pytest.approx(estimatr[entry]["std_error"], rel=1e-9)


def test_a_function_that_tells_units_apart_is_enumerated():
    scale = np.linspace(1, 2, 6)
    report = optvb.audit(optvb.Problem(designs.Complete(6, 2)), lambda y, z: scale * z @ y**2)
    np.testing.assert_allclose(
        report.bound.matrix, np.diag(np.r_[scale / 3, np.zeros(6)]), atol=1e-12
    )


def _hiding_symmetry(design):
    sampler = lambda rng: design.sample(rng=rng)  # noqa: E731
    return designs.Custom(design.n, sampler, arm_probabilities=design.arm_probabilities)


# Known only through their sampler, these 30 clusters can be audited only by simulation.
LARGE = optvb.Problem(
    designs.Clustered(np.arange(90) // 3, _hiding_symmetry(designs.Complete(30, 12))),
    draws=2000,
    rng=0,
)


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_never_a_verdict(seed):
    report = optvb.audit(LARGE, "cr2", draws=300, rng=seed)  # exactly valid, with no room to spare
    assert (report.verdict, report.basis) == ("inconclusive", "simulated")
    assert not report.bound.certificate.valid


def test_rare_pairs_that_the_draws_miss_are_no_shortfall():
    Z = designs.Complete(8).enumerate()[0]
    paired = (Z[:, ::2] != Z[:, 1::2]).all(axis=1)
    chances = np.where(paired, 1, 1e-5)
    problem = optvb.Problem(
        designs.Enumerated(Z, chances / chances.sum()), estimator="horvitz_thompson"
    )
    joint = np.asarray(problem.joint)
    Q = optvb.aronow_samii(problem).matrix / np.where(joint > 0, joint, np.inf)

    def unbiased(y, z):
        return np.r_[y * z, y * (1 - z)] @ Q @ np.r_[y * z, y * (1 - z)]

    assert optvb.audit(problem, unbiased).verdict == "admissible"
    report = optvb.audit(problem, unbiased, max_calls=2000, rng=0)
    assert report.verdict == "inconclusive"
    assert report.draws_needed > 100_000


def test_a_fault_on_one_assignment_is_found():
    def faulty(y, z):
        return 0.0 if z[:4].all() else sum(y[z == arm].var(ddof=1) / 4 for arm in (0, 1))

    assert optvb.audit(optvb.Problem(designs.Complete(8)), faulty).verdict == "invalid"


def test_a_clear_shortfall_is_found_by_simulation():
    report = optvb.audit(LARGE, "hc0", draws=600, rng=0)
    assert (report.verdict, report.basis) == ("invalid", "simulated")
    assert report.witness_ratio < 0.6


def test_a_function_that_is_too_dear_says_what_it_would_take():
    report = optvb.audit(LARGE, ols("HC2"), max_calls=1000)
    assert (report.verdict, report.typical_ratio) == ("inconclusive", None)
    assert "max_calls" in repr(report)


SMALL = designs.Complete(6, 3)
BAD = [
    (SMALL, lambda y, z: np.std(y), "not quadratic"),
    (SMALL, lambda y, z: np.var(y) + 1, "not quadratic"),
    (SMALL, lambda y, z: max(y[z == 1].prod(), 0), "not quadratic"),
    (CLUSTERED, lambda y, z: abs(y[0] * y[1]), "not quadratic"),
    (SMALL, lambda y, z: y, "one finite number"),
    (CLUSTERED, lambda y, z: y @ y / int(z[0]), r"failed on the assignment \[0"),
    (designs.Complete(6, arm_sizes=[2] * 3), lambda y, z: np.var(y), "exposure 2"),
    (SMALL, "hc4", "Choose from"),
    (SMALL, "paired", "blocks or pairs"),
    (SMALL, "network_hac", "needs a network"),
    (designs.Complete(6, 1), "hc2", "two units"),
    (MIXED, "blocked_neyman", "block 0, 1, 2, 3"),
    (MIXED, "paired", "one size"),
]


@pytest.mark.parametrize(("design", "variance_estimator", "message"), BAD, ids=[m for *_, m in BAD])
def test_what_cannot_be_audited_is_refused(design, variance_estimator, message):
    with pytest.raises(optvb.InputError, match=message):
        optvb.audit(optvb.Problem(design, contrast=(1, 0)), variance_estimator)
