import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import designs
import optvb
from tests import oracle

SETTINGS = [
    *[(name, None, {1: 1, 0: -1}) for name in oracle.TWO_ARMS],
    *[(name, None, {2: 1, 0: -0.25, 1: -0.75}) for name in oracle.THREE_ARMS],
    *[(name, 3, {"direct": 1, "control": -1}) for name in oracle.TWO_ARMS],
    *[(name, 4, {"isolated": 2, "indirect": -1}) for name in ("bernoulli", "complete", "blocked")],
]


def build(name, levels, contrast, **options):
    case = oracle.CASES[name]
    adjacency = oracle.network(case.design.n) if levels else None
    exposure = designs.NeighborExposure(adjacency, levels=levels) if levels else None
    problem = optvb.Problem(
        case.design, exposure=exposure, contrast=contrast, units="exposable", **options
    )
    return case, problem, oracle.indicators(case, problem.index, adjacency, levels)


def assert_moments(problem, v, seen, probabilities):
    joint = seen.T @ (seen * probabilities[:, None]) / probabilities.sum()
    np.testing.assert_allclose(problem.covariance, oracle.covariance(v, probabilities), atol=1e-13)
    np.testing.assert_allclose(problem.joint, joint, rtol=1e-10)
    np.testing.assert_array_equal(problem.unobservable, joint == 0)


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize("variance", ["exact", "linearized"])
@pytest.mark.parametrize("estimator", ["horvitz_thompson", "hajek", "difference_in_means"])
@pytest.mark.parametrize(("name", "levels", "contrast"), SETTINGS)
def test_moments_match_enumeration(name, levels, contrast, estimator, variance):
    case, problem, seen = build(name, levels, contrast, estimator=estimator, variance=variance)
    base = seen if estimator == "difference_in_means" else seen / (case.probabilities @ seen)
    base = base.reshape(len(seen), len(contrast), -1)
    totals = base.sum(axis=2)
    if variance == "linearized" or estimator == "horvitz_thompson":
        totals = np.tile(case.probabilities @ totals, (len(seen), 1))
    defined = (totals > 0).all(axis=1)
    v = base[defined] * (list(contrast.values()) / totals[defined])[:, :, None]
    assert_moments(problem, v.reshape(len(v), -1), seen[defined], case.probabilities[defined])

    certificate = optvb.aronow_samii(problem).certificate
    assert certificate.basis == ("exact" if estimator == "horvitz_thompson" else variance)
    assert certificate.undefined_probability == pytest.approx(case.probabilities[~defined].sum())


def test_the_two_voters_of_the_thesis():
    problem = optvb.Problem(
        designs.Complete(2, 1),
        exposure=designs.NeighborExposure(nx.path_graph(2)),
        contrast=("direct", "indirect"),
        estimator="horvitz_thompson",
    )
    signs, across = np.array([1, -1, 1, -1]), np.eye(4)[::-1]
    np.testing.assert_allclose(problem.covariance, np.outer(signs, signs) / 4)
    np.testing.assert_allclose(optvb.aronow_samii(problem).matrix, (3 * np.eye(4) - across) / 4)
    np.testing.assert_allclose(optvb.optimize(problem).matrix, (np.eye(4) - across) / 2, atol=1e-9)


def test_a_function_may_weight_exposures_outside_the_contrast():
    case = oracle.CASES["complete, 3 arms"]
    x = np.array([0.3, -1, 2, 0.5, 1, -0.2])

    def ols(z):
        return np.linalg.pinv(np.c_[z == 2, z == 1, np.ones(6), x])[0]

    problem = optvb.Problem(case.design, contrast=(2, 0), estimator=ols)
    assert list(problem.index) == [(arm, unit) for arm in (2, 0, 1) for unit in range(6)]
    seen = oracle.indicators(case, problem.index)
    v = seen * np.tile([ols(z) for z in case.assignments], 3)
    assert_moments(problem, v, seen, case.probabilities)


def test_a_function_that_stays_in_the_contrast_adds_no_block():
    design = oracle.CASES["complete, 3 arms"].design
    own = optvb.Problem(design, contrast=(2, 0), estimator=lambda z: (z == 2) / 2 - (z == 0) / 3)
    np.testing.assert_allclose(
        own.covariance, optvb.Problem(design, contrast=(2, 0)).covariance, atol=1e-15
    )


def test_an_undefined_function_is_conditioned_on_with_a_warning():
    with pytest.warns(optvb.OptvbWarning, match="undefined with probability 0.00243"):
        optvb.Problem(designs.Bernoulli(5, 0.7), contrast={1: 1}, estimator=lambda z: z / z.sum())


def test_a_function_that_misses_its_contrast_is_flagged():
    with pytest.warns(optvb.OptvbWarning, match="average -1, 1"):
        optvb.Problem(
            designs.Complete(6, 2), contrast=(0, 1), estimator=lambda z: z / 2 - (1 - z) / 4
        )


def test_labelled_answers_of_functions_are_put_back_in_order():
    design = designs.Blocked(pd.Series(0, list("fedcba")), 2)

    def weights(z):
        return pd.Series(z / 2 - (1 - z) / 4, design.labels).sort_index()

    exposure = designs.CustomExposure(lambda z: pd.Series(z, design.labels).sort_index(), [0, 1])
    problem = optvb.Problem(design, exposure=exposure, estimator=weights)
    np.testing.assert_allclose(problem.covariance, optvb.Problem(design).covariance, atol=1e-15)
    assert problem.exposure([1, 1, 0, 0, 0, 0]).tolist() == [1, 1, 0, 0, 0, 0]


def test_the_order_of_a_mask_never_reorders_the_data():
    y, z = pd.Series([1.0, 2, 4, 8, 16]), pd.Series([1, 1, 0, 0, 0])
    with pytest.raises(optvb.InputError, match="different orders"):
        optvb.analyze(y, z, designs.Bernoulli(5, oracle.P[:5]), units=(y < 10)[::-1])


def test_a_ratio_with_fixed_denominators_is_exact_at_any_size():
    problem = optvb.Problem(designs.Complete(120, 40), variance="exact")
    assert optvb.neyman(problem).certificate.method == "closed_form"


def test_units_left_out_still_expose_their_neighbors():
    mask = np.arange(7) != 2
    case, adjacency = oracle.CASES["bernoulli"], oracle.network(7)
    problem = optvb.Problem(
        case.design,
        exposure=designs.NeighborExposure(adjacency),
        contrast=("direct", "control"),
        units=mask,
    )
    np.testing.assert_array_equal(problem.units, mask)
    seen = oracle.indicators(case, problem.index, adjacency)
    v = seen / (case.probabilities @ seen) * np.repeat([1, -1], 6) / 6
    assert_moments(problem, v, seen, case.probabilities)


def test_a_block_with_no_treated_unit_is_named_and_left_out_only_on_request():
    design = designs.Blocked(
        np.repeat(["north", "east", "west"], 4), {"north": 0, "east": 2, "west": 2}
    )
    with pytest.raises(optvb.UnexposableError, match=r"0, 1, 2, 3.*block 'north'.*exposable"):
        optvb.Problem(design)
    assert optvb.Problem(design, units="exposable").units.tolist() == [False] * 4 + [True] * 8


def test_rare_pairs_can_join_the_unobservable_ones():
    problem = oracle.network_problem(20, min_joint=0.05)
    expected = (np.asarray(problem.joint) < 0.05) & ~np.eye(40, dtype=bool)
    np.testing.assert_array_equal(problem.unobservable, expected)
    assert expected.sum() > 2 * 5 * 20
    oracle.assert_valid(optvb.optimize(problem))


def test_advice_comes_before_any_outcome():
    with pytest.warns(optvb.OptvbWarning, match="1 unit: 0") as caught:
        oracle.network_problem(60, nx.star_graph(59))
    assert caught[0].filename == oracle.__file__
    with pytest.warns(optvb.OptvbWarning, match="biased"):
        optvb.Problem(designs.Bernoulli(7, oracle.P), estimator="difference_in_means")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda matrix: matrix])
def test_matrices_from_elsewhere_give_the_same_bound(form):
    problem = optvb.Problem(oracle.CASES["blocked"].design)
    matrices = [problem.covariance, problem.unobservable, problem.joint]
    given = optvb.Problem.from_matrices(
        *(form(np.asarray(m) if form is sparse.csr_array else m) for m in matrices)
    )
    np.testing.assert_allclose(given.joint, problem.joint)
    np.testing.assert_allclose(
        optvb.optimize(given).matrix, optvb.optimize(problem, optvb.Frobenius()).matrix, atol=1e-12
    )
    with pytest.raises(optvb.InputError, match="no design"):
        optvb.optimize(given).estimate(np.ones(8), np.ones(8))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("A", [np.diag([1, -1e-17]), np.ones((2, 2)), [[1, 1], [1, 1 - 2e-16]]])
def test_a_singular_covariance_is_accepted_at_any_scale(A, scale):
    problem = optvb.Problem.from_matrices(scale * np.array(A), ~np.eye(2, dtype=bool))
    assert optvb.optimize(problem).certificate.valid
    assert optvb.aronow_samii(problem).certificate.valid


FOUR, OFF = designs.Complete(4), ~np.eye(2, dtype=bool)
BAD = [
    (lambda: optvb.Problem(designs.Complete(6, arm_sizes=[2] * 3)), "contrast.*arms are 0, 1, 2"),
    (lambda: optvb.Problem(FOUR, contrast=(2, 0)), "names 2"),
    (lambda: optvb.Problem(FOUR, contrast=(1, 1)), "two different"),
    (lambda: optvb.Problem(FOUR, contrast={1: 0}), "not all zero"),
    (lambda: optvb.Problem(FOUR, estimator="hayek"), "Choose from"),
    (lambda: optvb.Problem(FOUR, variance="robust"), "Unknown variance"),
    (lambda: optvb.Problem(FOUR, covariates=np.ones((4, 1))), "does not use covariates"),
    (lambda: optvb.Problem(FOUR, units=[0, 1, 2, 3]), "True or False"),
    (lambda: optvb.Problem(FOUR, units="all"), "exposable"),
    (lambda: optvb.Problem(FOUR, units=[True, pd.NA, True, True]), "True or False"),
    (lambda: optvb.Problem(FOUR, min_joint=2), "min_joint"),
    (lambda: optvb.Problem(FOUR, draws=-1), "draws"),
    (lambda: optvb.Problem(FOUR, estimator=lambda z: z[1:]), r"shape \(3,\)"),
    (lambda: optvb.Problem(FOUR, estimator=lambda z: z * np.nan), "undefined"),
    (lambda: optvb.Problem(FOUR, estimator=lambda z: z, variance="linearized"), "limiting"),
    (lambda: optvb.Problem(FOUR, estimator=lambda z: z, units=[1, 1, 1, 0]), "weights unit 3"),
    (lambda: optvb.Problem(designs.Bernoulli(3, 1), units="exposable"), "No unit"),
    (lambda: optvb.Problem(designs.Bernoulli(300_000), variance="exact"), "600,000.*GB"),
    (lambda: oracle.network_problem(2001, nx.star_graph(2000)), "units= mask"),
    (lambda: optvb.Problem.from_matrices([[1, 2], [2, 1]], OFF), "eigenvalue -1"),
    (
        lambda: optvb.Problem.from_matrices([[1e11, 0, 0], [0, 1, 2], [0, 2, 1]], np.zeros((3, 3))),
        "value -1",
    ),
    (lambda: optvb.Problem.from_matrices([[1, 0.5], [0, 1]], OFF), "not symmetric"),
    (lambda: optvb.Problem.from_matrices([[1, 0], [0, np.nan]], OFF), "missing"),
    (lambda: optvb.Problem.from_matrices(np.eye(3), OFF), "order 3"),
    (lambda: optvb.Problem.from_matrices(np.eye(2), OFF / 2), "Boolean"),
    (lambda: optvb.Problem.from_matrices(np.eye(2), ~OFF), "never observed"),
    (lambda: optvb.Problem.from_matrices(np.eye(2), OFF & False, np.eye(2) / 2), "joint is 0"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(call, message):
    with pytest.raises(optvb.InputError, match=message):
        call()


def test_drop_unexposable_keeps_the_chosen_units_that_can_get_both_exposures():
    design = designs.Bernoulli(6, [0, 0.5, 0.3, 0.5, 1, 0.5])
    chosen = np.arange(6) < 4

    def covered(**options):
        return np.flatnonzero(
            optvb.Problem(design, drop_unexposable=True, **options).units
        ).tolist()

    assert covered() == [1, 2, 3, 5]
    assert covered(units=chosen) == [1, 2, 3]
    assert covered(units=chosen, min_probability=0.4) == [1, 3]
    with pytest.raises(optvb.UnexposableError, match="None of the 2 chosen units"):
        covered(units=np.arange(6) % 4 == 0)
    with pytest.raises(optvb.InputError, match="drop_unexposable must be True or False"):
        optvb.Problem(design, drop_unexposable="yes")


def test_an_unknown_keyword_is_refused_with_the_nearest_known_one():
    with pytest.raises(TypeError, match=r"Problem.. has no keyword 'covariate'.*'covariates'"):
        optvb.Problem(designs.Complete(4), covariate=[1, 2, 3, 4])
    with pytest.raises(optvb.InputError, match=r"no keyword 'by'\. Choose from"):
        optvb.Problem(design=designs.Complete(4), by=[1, 2, 1, 2])
