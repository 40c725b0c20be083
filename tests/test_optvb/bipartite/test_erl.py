from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import designs
import optvb
from benchmarks.marketplace import marketplace
from optvb.bipartite import moments
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore:The variance estimate is negative")


def normalized(W):
    return W / np.sum(W, axis=1, keepdims=True)


def random_weights(seed, n, m):
    rng = np.random.default_rng(seed)
    return normalized(rng.random((n, m)) * (rng.random((n, m)) < 0.7) + np.eye(n, m))


def bernoulli(m, p):
    return oracle.case(designs.Bernoulli(m, p), oracle.independent(p))


def over_all_assignments(case, W, alpha, beta):
    """The estimate's bias and variance, the mean variance estimate, and a certificate."""
    results = [
        optvb.erl(alpha + beta * (normalized(W) @ z), z, case.design, W) for z in case.assignments
    ]
    errors = np.array([result.estimate for result in results]) - np.mean(beta)
    mean = case.probabilities @ [result.variance for result in results]
    return case.probabilities @ errors, case.probabilities @ errors**2, mean, results[0].certificate


def by_the_paper(case, W, y, z, least=0):
    """The paper's linear systems in raw exposures, with the corrected fallback below `least`."""
    X, x, n, chances = case.assignments @ W.T, W @ z, len(W), case.probabilities
    terms = y * (x - chances @ X) / oracle.covariance(X, chances).diagonal()
    C = np.full((n, n), np.nan)
    for i, j in product(range(n), repeat=2):
        features = np.c_[X[:, i] * X[:, j], X[:, sorted({i, j})]]
        sigma = oracle.covariance(features, chances)
        if np.linalg.matrix_rank(sigma, tol=1e-13) < len(sigma):
            continue
        if np.linalg.inv(sigma)[0, 0] * sigma[1, 1] * sigma[-1, -1] * least < 1:
            centred = np.r_[x[i] * x[j], x[sorted({i, j})]] - chances @ features
            C[i, j] = terms[i] * terms[j] - y[i] * y[j] * np.linalg.inv(sigma)[0] @ centred
    own = np.where(np.isnan(C.diagonal()), terms**2, C.diagonal())
    C = np.where(np.isnan(C), np.add.outer(own, own) / 2, C)
    return terms.mean(), C[W @ W.T > 0].sum() / n**2


@pytest.mark.parametrize("name", oracle.TWO_ARMS)
def test_both_estimates_are_exactly_unbiased(name):
    case = oracle.TWO_ARMS[name]
    alpha, beta = np.array([1.5, -2, 0.3, 4]), np.array([2, 0.5, -1, 3])
    W = 7 * random_weights(0, 4, case.design.n)
    bias, variance, mean, certificate = over_all_assignments(case, W, alpha, beta)
    assert bias == pytest.approx(0, abs=1e-10)
    assert mean == pytest.approx(variance, rel=1e-8)
    assert certificate.basis == "exact"
    assert certificate.method == ("closed_form" if "bernoulli" in name else "enumeration")
    assert (certificate.degenerate_units, certificate.degenerate_pairs) == (0, 0)


def test_both_estimates_are_exactly_unbiased_under_an_exposure_design():
    W = np.array([[3, 3, 1, 0, 0, 1], [0, 1, 3, 3, 1, 0], [1, 0, 0, 1, 3, 3.0]])
    design = designs.ExposureDesign(W, phi=0.5, p=0.3, rng=0)
    case = oracle.case(design, oracle.by_cluster(design.clusters, oracle.independent(0.3)))
    bias, variance, mean, _ = over_all_assignments(case, W, np.r_[1, 2, -1], np.r_[3, 1, 2])
    assert len(case.assignments) == 8
    assert bias == pytest.approx(0, abs=1e-10)
    assert mean == pytest.approx(variance)


DEGENERATE = np.array(
    [[1, 0, 0, 0, 0], [1, 0, 0, 0, 0], [0, 1, 2, 0, 0], [0, 2, 4, 0, 0], [1, 0, 1, 1, 1.0]]
)


@pytest.mark.parametrize("listed", [False, True])
def test_the_fallback_is_conservative_and_counted(listed):
    case = bernoulli(5, oracle.P[:5])
    if listed:
        case.design = designs.Enumerated(case.assignments, case.probabilities)
    alpha, beta = np.r_[1, -2, 3, 0.5, 1], np.r_[2, 1, -1, 3, 1]
    bias, variance, mean, certificate = over_all_assignments(case, DEGENERATE, alpha, beta)
    assert bias == pytest.approx(0, abs=1e-10)
    assert (certificate.degenerate_units, certificate.degenerate_pairs) == (2, 2)
    assert certificate.pairs == (10 if listed else 6)
    assert "2 degenerate units and 2 degenerate pairs" in str(certificate)
    # Each degenerate unit adds β², once more in its pair; a pair adds Var(t_i − t_j).
    X = case.assignments @ normalized(DEGENERATE).T
    spread = oracle.covariance(X, case.probabilities).diagonal()
    t = (alpha + beta * X) * (X - case.probabilities @ X) / spread
    gaps = oracle.covariance(t[:, [0, 2]] - t[:, [1, 3]], case.probabilities).trace()
    assert mean - variance == pytest.approx((2 * (2**2 + 1**2) + gaps) / 25)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0.05, 0.3, 0.8]))
def test_any_small_graph_is_unbiased_or_conservative(seed, p):
    rng = np.random.default_rng(seed)
    W = (rng.random((4, 4)) < 0.3) + np.eye(4)[rng.integers(4, size=4)]
    alpha, beta = rng.normal(size=(2, 4))
    bias, variance, mean, certificate = over_all_assignments(bernoulli(4, p), W, alpha, beta)
    assert bias == pytest.approx(0, abs=1e-10)
    assert certificate.degenerate_units == np.sum((W > 0).sum(axis=1) == 1)
    if certificate.degenerate_units or certificate.degenerate_pairs:
        assert mean > variance
    else:
        assert mean == pytest.approx(variance)


@pytest.mark.parametrize("W", [random_weights(1, 4, 5), normalized(DEGENERATE)])
def test_each_estimate_is_the_papers(W, monkeypatch):
    monkeypatch.setattr(moments, "_PAIRS_AT_ONCE", 3)
    case, y = bernoulli(5, oracle.P[:5]), np.r_[1.0, -2, 3, 0.5, 2][: len(W)]
    for z in case.assignments[::3]:
        result = optvb.erl(y, z, case.design, W)
        assert (result.estimate, result.variance) == pytest.approx(by_the_paper(case, W, y, z))


def test_a_nonlinear_response_gives_the_mean_of_the_best_linear_slopes():
    case, W = bernoulli(5, 0.3), random_weights(2, 3, 5)
    X = case.assignments @ W.T
    found = [optvb.erl(np.exp(W @ z), z, case.design, W).estimate for z in case.assignments]
    slopes = [np.polyfit(x, np.exp(x), 1, w=case.probabilities**0.5)[0] for x in X.T]
    assert case.probabilities @ found == pytest.approx(np.mean(slopes))


def test_simulated_moments_approach_the_exact_ones(monkeypatch):
    monkeypatch.setattr(moments, "_PAIRS_AT_ONCE", 3)
    W, exact = np.vstack([random_weights(3, 4, 12), np.eye(12)[0]]), designs.Bernoulli(12, 0.3)
    custom = designs.Custom(12, lambda rng: rng.random(12) < 0.3)
    z = exact.sample(rng=3)
    y = 1 + 2 * W @ z
    wanted, found = optvb.erl(y, z, exact, W), optvb.erl(y, z, custom, W, draws=50_000, rng=0)
    assert found.estimate == pytest.approx(wanted.estimate, abs=0.03 * wanted.std_error)
    assert found.variance == pytest.approx(wanted.variance, rel=0.1)
    certificate = found.certificate
    assert (certificate.basis, certificate.degenerate_units) == ("simulated", 1)
    assert "simulated from 50,000 draws" in repr(found)


def test_fixed_arm_sizes_keep_the_estimate_exact_and_the_blocks_apart():
    design = designs.Blocked(np.arange(60) // 30, {0: 10, 1: 15})
    z, y = design.sample(rng=0), np.random.default_rng(0).normal(size=60)
    result = optvb.erl(y, z, design, sparse.eye_array(60), draws=500, rng=1)
    differences = [np.diff(pd.Series(y[k]).groupby(z[k]).mean()) for k in np.s_[:30, 30:]]
    assert result.estimate == pytest.approx(np.mean(differences))
    assert (result.certificate.draws, result.certificate.pairs) == (500, 30 * 29)
    assert optvb.erl(y, z, design, np.eye(60), draws=500, rng=1).variance == result.variance


def test_the_interval_covers_on_a_marketplace():
    W = marketplace(100, 2000, 6000, community=5)
    design = designs.ExposureDesign(W, phi=0.5, p=0.4, rng=0)
    alpha, beta = np.random.default_rng(0).normal(1, 1, (2, 100))
    covered = 0
    for z in design.sample(300, rng=0):
        result = optvb.erl(alpha + beta * design.exposures(z), z, design, W, confidence_level=0.9)
        covered += result.conf_int()[0] < beta.mean() < result.conf_int()[1]
    assert 0.85 < covered / 300 < 0.95


def test_many_outcome_units_touch_only_their_neighbours():
    n = 100_000
    W = sparse.eye_array(n, n + 1) + sparse.eye_array(n, n + 1, k=1)
    design = designs.Bernoulli(n + 1, 0.3)
    z = design.sample(rng=0)
    result = optvb.erl(1 + W @ z, z, design, W)
    assert result.certificate.pairs == n - 1
    assert abs(result.estimate - 2) < 4 * result.std_error < 0.2


def test_a_negative_variance_is_kept_and_replaced_with_a_warning():
    case, W = bernoulli(5, 0.3), random_weights(1, 4, 5)
    y, covariance = np.r_[1.0, -2, 3, -4], 0.21 * W @ W.T
    z = next(z for z in case.assignments if by_the_paper(case, W, y, z)[1] < 0)
    with pytest.warns(optvb.OptvbWarning, match="negative"):
        result = optvb.erl(y, z, case.design, W)
    v = covariance.diagonal()
    terms = y * (W @ z - 0.3) / v
    replacement = np.sum(covariance / np.sqrt(np.outer(v, v)) * terms**2) / 16
    assert result.variance < 0
    assert result.std_error**2 == pytest.approx(max(replacement, -result.variance))
    assert "negative" in str(result.certificate)


NEARLY_DEGENERATE = normalized(np.eye(4, 5) + np.outer([20, 9, 9, 0.5], np.eye(5)[4]))


def test_nearly_degenerate_terms_take_the_fallback_in_the_standard_error_alone():
    case, W = bernoulli(5, 0.3), NEARLY_DEGENERATE
    alpha, beta = np.r_[1.0, 2, 3, 4], np.r_[2, -1, 1, 3]
    variance, mean = over_all_assignments(case, W, alpha, beta)[1:3]
    outcomes = alpha + beta * (case.assignments @ W.T)
    runs = list(zip(outcomes, case.assignments, strict=True))
    with pytest.warns(optvb.OptvbWarning) as caught:
        results = [optvb.erl(y, z, case.design, W) for y, z in runs]
    squares = [result.std_error**2 for result in results]
    assert squares == pytest.approx([by_the_paper(case, W, y, z, 0.1)[1] for y, z in runs])
    assert mean == pytest.approx(variance)
    assert case.probabilities @ squares > variance
    assert min(result.variance for result in results) < 0
    assert any("negative" in str(warning.message) for warning in caught)
    (count,) = {result.certificate.fragile_terms for result in results}
    for text in (repr(results[0]), optvb.to_markdown(results[0])):
        assert f"{count} nearly degenerate terms" in text


def test_a_few_nearly_degenerate_units_among_many_change_nothing():
    W = sparse.lil_array(sparse.eye_array(200, 400) + sparse.eye_array(200, 400, k=200))
    W[0, 0] = 10
    design = designs.Bernoulli(400)
    result = optvb.erl(np.arange(1, 201), design.sample(rng=0), design, W)
    assert result.std_error**2 == pytest.approx(result.variance, rel=1e-12)
    assert (result.certificate.fragile_terms, result.certificate.notes) == (0, ())


def test_few_independent_exposures_are_flagged():
    design = designs.Clustered(np.arange(60) // 10, designs.Bernoulli(6))
    with pytest.warns(optvb.OptvbWarning, match="amount to 6 independent"):
        optvb.erl(np.arange(60), design.sample(rng=0), design, np.eye(60))


def test_a_zero_standard_error_is_flagged():
    with pytest.warns(optvb.OptvbWarning, match="zero"):
        optvb.erl([0, 0], [0, 1], designs.Bernoulli(2), np.eye(2))


def test_a_designs_own_caveat_is_passed_on():
    design = designs.KernelAllocation(np.arange(8.0)[:, None] ** 2, strategy="pure", rng=0)
    with pytest.warns(optvb.OptvbWarning) as caught:
        result = optvb.erl(np.arange(8), design.sample(rng=0), design, np.eye(8))
    assert result.certificate.notes[0] == str(caught[0].message) == design.caveat


W = random_weights(4, 3, 5)
TABLE = pd.DataFrame(W, ["cy", "al", "bo"], ["7", "007", "07", "x", "1"])
EDGES = TABLE.rename_axis(index="source", columns="target").stack().reset_index(name="weight")
Y = pd.Series([1.0, 4, -2], TABLE.index, name="spend")
Z = pd.Series([1, 0, 0, 1, 0], TABLE.columns)
CHANCES = pd.Series(oracle.P[:5], TABLE.columns)
EVEN = designs.Bernoulli(5, 0.3)


def numbers(*arguments):
    result = optvb.erl(*arguments)
    return pytest.approx((result.estimate, result.variance))


@pytest.mark.parametrize("weights", [TABLE, EDGES, EDGES[::-1], TABLE.iloc[::-1, ::-1]])
def test_labels_are_matched(weights):
    y, z = Y.to_numpy(), Z.to_numpy()
    uneven = designs.Bernoulli(5, CHANCES.sort_values())
    plain = optvb.erl(y, z, designs.Bernoulli(5, oracle.P[:5]), W)
    assert (plain.estimate, plain.variance) == numbers(Y[::-1], Z[::-1], uneven, weights)
    plain = optvb.erl(y, z, EVEN, W)
    assert (plain.estimate, plain.variance) == numbers(Y.to_dict(), Z[::-1], EVEN, weights)
    # A diversion unit with no edge takes part in the design and changes nothing.
    more = pd.concat([pd.Series({"unsold": 1}), Z])
    assert (plain.estimate, plain.variance) == numbers(Y, more, designs.Bernoulli(6, 0.3), weights)


def test_integer_ids_are_taken_in_ascending_order():
    edges = pd.DataFrame({"source": [9, 9, 2, 2], "target": [30, 10, 10, 20]})
    design = designs.Bernoulli(3, [0.2, 0.5, 0.6])
    plain = optvb.erl([1, 3], [1, 0, 0], design, [[1, 1, 0], [1, 0, 1]])
    for z in ([1, 0, 0], {30: 0, 10: 1, 20: 0}):
        assert (plain.estimate, plain.variance) == numbers([1, 3], z, design, edges)


def test_the_result_says_what_it_rests_on():
    result = optvb.erl(Y, Z, EVEN, EDGES)
    assert isinstance(result, optvb.Result)
    assert isinstance(result.certificate, optvb.Certificate)
    assert result.counts == {0: 3, 1: 2}
    assert result.tidy().loc[0, "outcome"] == "spend"
    for words in ("linear response", "exact, in closed form", "95% interval", "standard error"):
        assert words in repr(result)
    assert "bound" not in repr(result)


def test_southern_women(shared):
    edges = pd.read_csv(shared / "data" / "southern_women" / "edges.csv")
    design = designs.ExposureDesign(edges, phi=0.1, p=0.4, rng=0)
    assignments, chances = design.enumerate()
    found = [optvb.erl(1 + 2 * design.exposures(z), z, design, edges) for z in assignments]
    errors = np.array([result.estimate for result in found]) - 2
    assert chances @ errors == pytest.approx(0, abs=1e-10)
    assert chances @ [result.variance for result in found] >= chances @ errors**2 - 1e-9


STUCK = designs.Bernoulli(5, [1, 0, 0.5, 0.5, 0.5])
FLAT = pd.DataFrame(np.array([[1, 2, 0, 0, 0], [1] * 5, [0, 1, 2, 3, 4]]), Y.index)
TWO_OF_FIVE = designs.Custom(5, lambda rng: rng.permutation([1, 1, 0, 0, 0]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Y, Z.to_numpy(), STUCK, FLAT), "'cy' is constant"),
        ((Y, Z.to_numpy(), designs.Complete(5, 2), FLAT), "'al' is constant"),
        ((Y, Z.to_numpy(), TWO_OF_FIVE, FLAT), "'al' is constant in 100 draws"),
        ((Y.drop("al"), Z, EVEN, EDGES), "outcome unit 'al', which is unknown"),
        ((Y.rename({"al": "Al"}), Z, EVEN, EDGES), "'al'.*'Al' has an outcome and no edge"),
        ((pd.concat([Y, pd.Series({"di": 1})]), Z, EVEN, EDGES), "'di' has no edge"),
        ((Y.where(Y < 4), Z, EVEN, EDGES), "missing or infinite for 1 unit: 'al'"),
        ((Y, Z.rename({"007": 7}), EVEN, EDGES), "diversion unit '007', which is unknown"),
        ((Y, pd.concat([Z, pd.Series({"new": 1})]), EVEN, EDGES), "'new', with no edge"),
        ((Y, Z.rename({"007": "7"}), EVEN, EDGES), "'7' is listed more than once"),
        ((Y, Z.rename({"x": "y"}), designs.Bernoulli(5, CHANCES), EDGES), "unit 'x'"),
        ((Y.to_numpy(), Z, EVEN, EDGES), "outcome has no labels"),
        ((Y, Z.to_numpy(), EVEN, EDGES), "assignment has no labels"),
        ((Y, Z[::-1], designs.Bernoulli(5, oracle.P[:5]), TABLE), "different orders"),
        ((Y, Z, EVEN, -TABLE), "negative"),
        ((Y, Z, EVEN, W.T), "3 diversion units, but the design has 5"),
        ((Y[:2], Z, EVEN, W), "2 values"),
        ((Y, Z, designs.Complete(5, 3), W), "cannot produce"),
        ((Y, Z, designs.Complete(5, arm_sizes=[2, 2, 1]), W), "two arms"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(optvb.InputError, match=message):
        optvb.erl(*arguments, draws=100, rng=0)
