import numpy as np
import pytest

import designs
import optvb
from tests import oracle

N = 30
EXACT = designs.Complete(N, 9)


def hidden(design, **options):
    """The same design, known only through its sampler."""
    return designs.Custom(design.n, lambda rng: design._draw(1, rng)[0], **options)


def scaled_error(problem, truth):
    A = np.asarray(problem.covariance)
    scale = A.diagonal() ** -0.5
    return np.linalg.norm((A - truth) * np.outer(scale, scale), 2)


@pytest.mark.parametrize(
    "options",
    [
        {"design": hidden(EXACT), "estimator": "horvitz_thompson"},
        {"design": hidden(EXACT, arm_probabilities=[0.7, 0.3]), "estimator": "hajek"},
        {"design": hidden(EXACT), "estimator": "difference_in_means", "variance": "exact"},
        {"design": EXACT, "estimator": lambda z: z / 9 - (1 - z) / 21},
    ],
)
def test_a_simulated_covariance_is_near_the_truth_and_says_how_near(options):
    exact = optvb.Problem(EXACT)
    problem = optvb.Problem(**options, draws=6000, rng=0)
    certificate = optvb.optimize(problem).certificate
    assert (certificate.basis, certificate.draws, certificate.unseen_pairs) == (
        "simulated",
        6000,
        0,
    )
    assert "simulated from 6,000 draws" in str(certificate)
    assert 0.4 < scaled_error(problem, exact.covariance) / certificate.spectral_error < 1
    assert np.linalg.eigvalsh(problem.covariance).min() > -1e-15
    np.testing.assert_array_equal(problem.unobservable, exact.unobservable)
    np.testing.assert_allclose(problem.joint, exact.joint, atol=0.03)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "design", [EXACT, designs.Clustered(np.arange(N) % 3, designs.Bernoulli(3, 0.3))]
)
def test_the_margin_makes_the_bound_hold_for_the_true_covariance(design, seed):
    p = design.arm_probabilities
    truth = np.asarray(optvb.Problem(design).covariance)
    lowest = {}
    for margin in (False, True):
        problem = optvb.Problem(
            hidden(design, arm_probabilities=p), draws=1000, rng=seed, margin=margin
        )
        lowest[margin] = np.linalg.eigvalsh(optvb.optimize(problem).matrix - truth).min()
    assert lowest[False] < 0 < lowest[True]


def test_exact_hajek_is_simulated_conditionally_on_being_defined():
    case = oracle.CASES["bernoulli"]
    with pytest.warns(optvb.OptvbWarning, match="conditional"):
        exact = optvb.Problem(designs.Bernoulli(7, 0.2), variance="exact")
    with pytest.warns(optvb.OptvbWarning, match="conditional"):
        problem = optvb.Problem(
            hidden(designs.Bernoulli(case.design.n, 0.2)), variance="exact", rng=0
        )
    certificate = optvb.aronow_samii(problem).certificate
    assert certificate.undefined_probability == pytest.approx(0.8**7, abs=0.01)
    assert scaled_error(problem, exact.covariance) < certificate.spectral_error
    np.testing.assert_allclose(problem.joint, exact.joint, atol=0.015)


def test_pairs_never_drawn_are_unobservable_and_counted():
    problem = optvb.Problem(hidden(designs.Complete(6, 1)), draws=2000, rng=0)
    assert np.asarray(problem.unobservable)[:6, :6].sum() == 30
    assert optvb.optimize(problem).certificate.unseen_pairs == 15


def test_an_exposure_that_the_draws_miss_is_refused_whatever_the_margin():
    def simulate(rarest):
        design = designs.Bernoulli(20, [rarest] + [0.3] * 19)
        return optvb.Problem(design, variance="exact", margin=True, draws=5000, rng=0)

    with (
        pytest.warns(optvb.OptvbWarning),
        pytest.raises(optvb.InputError, match="unit 0 got exposure 1 never"),
    ):
        simulate(1e-7)
    with pytest.warns(optvb.OptvbWarning, match="fewer than 20 times"):
        simulate(2e-3)


def test_draws_grow_with_the_problem_and_few_draws_are_flagged():
    def draws(n):
        problem = optvb.Problem(designs.Bernoulli(n, 0.3), variance="exact", rng=0)
        return optvb.aronow_samii(problem).certificate.draws

    assert draws(40) < draws(200)
    with pytest.warns(optvb.OptvbWarning, match="margin=True"):
        optvb.Problem(hidden(EXACT), draws=300, rng=0)


def test_a_seed_gives_one_covariance_for_any_number_of_workers():
    one, two = (
        optvb.Problem(EXACT, estimator=lambda z: (z - 0.3) / 6.3, draws=9000, rng=5, n_jobs=jobs)
        for jobs in (1, 2)
    )
    np.testing.assert_array_equal(one.covariance, two.covariance)


def test_a_drawn_seed_is_shown_and_saved_and_rebuilds_the_bound(tmp_path):
    def build(rng):
        problem = optvb.Problem(hidden(EXACT), draws=1000, rng=rng)
        return optvb.aronow_samii(problem)

    first = build(None)
    first.save(tmp_path / "bound.optvb")
    loaded = optvb.load(tmp_path / "bound.optvb")
    seed = loaded.certificate.seed
    assert f"rng={seed}." in repr(loaded)
    assert build(seed).fingerprint == first.fingerprint
    assert build(None).certificate.seed != seed
    assert build(np.random.default_rng(0)).certificate.seed is None
    assert optvb.neyman(optvb.Problem(EXACT, rng=3)).certificate.seed is None
