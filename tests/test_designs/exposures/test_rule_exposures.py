"""Count, share and crossed exposures, against their definitions and full enumeration."""

from fractions import Fraction
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import designs
import optvb
from tests import oracle
from tests.test_designs.exposures.test_probabilities import everything


def by_count(arm, near):
    return f"{'treated' if arm == 1 else 'control'}:{['0', '1', '2+'][min(near.count(1), 2)]}"


def by_pooled_count(arm, near):
    treated = len(near) - near.count(0)
    return "0" if treated == 0 else "1-2" if treated < 3 else "3+"


def by_share(arm, near):
    share = Fraction(near.count(1), max(len(near), 1))
    name = ["0%", "0-33.33%", "33.33-100%", "100%"][(share > 0) + (3 * share >= 1) + (share == 1)]
    return f"{'treated' if arm == 1 else 'control'}:{name}"


def by_presence(arm, near):
    return f"{arm}:{'+'.join(map(str, sorted(set(near) - {0}))) or 'none'}"


def by_odd_rules(arm, near):
    if arm == 0 and (near.count(1) >= 2 or near.count(0) == 0):
        return "either"
    return "pooled" if arm == 1 and 1 <= near.count(0) + near.count(1) <= 2 else "other"


ODD_RULES = {
    "either": [{"own": 0, 1: "2+"}, {"own": 0, 0: 0}],
    "pooled": {"own": 1, "0+1": "1-2"},
}
MAPPINGS = {
    by_count: lambda graph, arms: designs.CountExposure(graph, treated=1),
    by_pooled_count: lambda graph, arms: designs.CountExposure(
        graph, cuts=[1, 3], own=False, treated=range(1, arms)
    ),
    by_share: lambda graph, arms: designs.ShareExposure(graph, cuts=[0, 1 / 3, 1], treated=1),
    by_presence: designs.CrossedExposure,
    by_odd_rules: lambda graph, arms: designs.CrossedExposure(graph, arms, rules=ODD_RULES),
}

SESSIONS = ["FRS", "FRI", "SRS", "SRI"]
TWELVE = {"FRS": {"own": "FRS"}, "FRI": {"own": "FRI"}}
for own in ("SRS", "SRI"):
    TWELVE[f"{own}:none"] = {"own": own, "FRS+FRI": 0}
    TWELVE[f"{own}:FRS"] = {"own": own, "FRS": "1+", "FRI": 0}
    TWELVE |= {f"{own}:{count}": {"own": own, "FRI": count} for count in (1, 2, "3+")}


def by_table(arm, near):
    """Table 8.1 of Chang's paper on complex experiments, by its row numbers."""
    within = min(near.count(1), 3) + 1 if 1 in near else int(0 in near)
    return list(TWELVE)[[1, 2, 3 + within, 8 + within][arm] - 1]


def levels_by(definition, adjacency, assignments):
    friends = [[j for j in np.flatnonzero(row) if j != i] for i, row in enumerate(adjacency)]
    return [
        [definition(arm, [z[j] for j in near]) for arm, near in zip(z, friends, strict=True)]
        for z in assignments.tolist()
    ]


def assert_matches(case, adjacency, exposure, definition):
    got = levels_by(definition, adjacency, case.assignments)
    assert exposure(case.assignments).tolist() == got
    seen = np.hstack([np.array(got) == level for level in exposure.levels]).astype(float)
    expected = seen.T @ (seen * case.probabilities[:, None])
    found = designs.exposure_probabilities(case.design, exposure)
    joint, first = everything(found), found.first.T.ravel()
    # With no absolute tolerance, an impossible pair must be exactly zero, and no other may be.
    np.testing.assert_allclose(joint, expected, rtol=1e-10, atol=0)
    np.testing.assert_allclose(first, expected.diagonal(), rtol=1e-10, atol=0)
    if isinstance(case.design, designs.Enumerated):
        assert found.method == "enumeration"
        return
    assert found.method == "closed_form"
    assert np.array_equal(joint, joint.T)
    rows, columns = np.random.default_rng(0).integers(len(joint), size=(2, 300, 1))
    assert np.array_equal(found.pairs(rows, columns)[:, 0], joint[rows, columns])
    strata = found.strata.stratum
    touched = found.touched(np.arange(len(joint))) @ np.eye(len(strata))[strata]
    apart = touched @ touched.T == 0
    assert np.array_equal(joint[apart], np.outer(first, first)[apart])
    assert not apart.diagonal().any()


def crowded(n):
    """A directed graph with a hub, common friends, a mutual tie and an isolated last unit."""
    adjacency = np.random.default_rng(n).random((n, n)) < 0.4
    adjacency[0], adjacency[1, 0] = True, True
    adjacency[-1] = adjacency[:, -1] = False
    return adjacency


@pytest.mark.parametrize("definition", MAPPINGS)
@pytest.mark.parametrize("name", oracle.CASES)
def test_every_mapping_under_every_design(name, definition):
    case = oracle.CASES[name]
    adjacency = crowded(case.design.n)
    assert_matches(case, adjacency, MAPPINGS[definition](adjacency, case.design.arms), definition)


def random_case(rng, arms, fixed):
    """Seven units in up to six clusters, with empty arms and extreme chances."""
    clusters = np.unique(rng.integers(9 - arms, size=7), return_inverse=True)[1]
    count = clusters.max() + 1
    rows = np.array(list(product(range(arms), repeat=count)))
    if fixed:
        blocks, z = rng.integers(2, size=count), rng.integers(arms, size=count)
        sizes = {b: np.bincount(z[blocks == b], minlength=arms) for b in set(blocks)}
        inner = designs.Blocked(blocks, arm_sizes=sizes)
        cells = np.sort(blocks * arms + rows, axis=1)
        weights = (cells == np.sort(blocks * arms + z)).all(axis=1)
    else:
        table = rng.choice([0, 1e-9, 0.2, 1], (2, arms)) + np.eye(arms)[rng.integers(arms, size=2)]
        table = (table / table.sum(axis=1, keepdims=True))[rng.integers(2, size=count)]
        inner = designs.Bernoulli(count, arm_probabilities=table)
        weights = table[np.arange(count), rows].prod(axis=1)
    possible, design = weights > 0, designs.Clustered(clusters, inner)
    return oracle.Case(design, rows[possible][:, clusters], weights[possible] / weights.sum())


@pytest.mark.parametrize("definition", MAPPINGS)
@given(st.integers(0, 2**32), st.integers(2, 3), st.booleans())
def test_any_graph_under_any_classical_design(definition, seed, arms, fixed):
    rng = np.random.default_rng(seed)
    case, adjacency = random_case(rng, arms, fixed), rng.random((7, 7)) < rng.random()
    assert_matches(case, adjacency, MAPPINGS[definition](adjacency, arms), definition)


@pytest.mark.parametrize("fixed", [False, True])
def test_the_twelve_exposures_on_a_small_graph(fixed):
    table = np.random.default_rng(0).dirichlet([3] * 4, 6)
    if fixed:
        design = designs.Complete(7, arm_sizes=[1, 3, 2, 1])
        case = oracle.case(design, lambda z: sorted(z) == [0, 1, 1, 1, 2, 2, 3], arms=4)
    else:
        design = designs.Bernoulli(6, arm_probabilities=table)
        case = oracle.case(design, lambda z: table[range(6), z].prod(), arms=4)
    adjacency = crowded(design.n)
    exposure = designs.CrossedExposure(adjacency, SESSIONS, rules=TWELVE)
    assert set(exposure(case.assignments).ravel()) == set(exposure.levels) == set(TWELVE)
    assert_matches(case, adjacency, exposure, by_table)


def test_the_twelve_exposures_on_the_cai_data(shared):
    units = pd.read_csv(shared / "data/cai_insurance/units.csv", index_col="id")
    graph = nx.DiGraph(pd.read_csv(shared / "data/cai_insurance/edges.csv").to_numpy().tolist())
    graph.add_nodes_from(units.index)
    z = 2 * units.delay + units.intensive
    exposure = designs.CrossedExposure(graph, SESSIONS, rules=TWELVE)
    arm = z.to_dict()
    expected = {i: by_table(arm[i], [arm[j] for j in graph[i]]) for i in graph}
    assert exposure(z).to_dict() == expected
    assert len(set(expected.values())) == 12

    design = designs.from_assignment(z, blocks=units.address)
    exact = designs.exposure_probabilities(design, exposure)
    drawn = designs.exposure_probabilities(design, exposure, method="simulation", draws=2000, rng=0)
    assert exact.method == "closed_form"
    np.testing.assert_allclose(exact.first.sum(axis=1), 1, rtol=1e-13)
    part = {"rows": np.arange(150), "columns": np.arange(150)}
    tables = [(x.first, x.joint("SRS:FRS", "SRI:1", **part)) for x in (exact, drawn)]
    for p, frequency in zip(*tables, strict=True):
        assert not frequency[p == 0].any()
        assert np.all(np.abs(frequency - p) <= 5 * np.sqrt(p * (1 - p) / 2000) + 3 / 2000)


def test_horvitz_thompson_has_the_stated_covariance_and_a_valid_bound():
    case, adjacency = oracle.CASES["bernoulli"], crowded(7)
    problem = optvb.Problem(
        case.design,
        exposure=designs.CountExposure(adjacency),
        contrast=("control:1", "control:0"),
        estimator="horvitz_thompson",
        units="exposable",
    )
    got = np.array(levels_by(by_count, adjacency, case.assignments))
    seen = np.array([got[:, unit] == level for level, unit in problem.index]).T
    signs = np.repeat([1, -1], problem.units.sum()) / problem.units.sum()
    expected = oracle.covariance(seen * signs / (case.probabilities @ seen), case.probabilities)
    np.testing.assert_allclose(problem.covariance, expected, atol=1e-13)
    oracle.assert_valid(optvb.optimize(problem))


def test_a_hub_follows_the_hypergeometric_law_and_a_share_on_a_cut_reaches_it():
    graph = nx.star_graph(100)
    graph.add_nodes_from(range(400))
    exposure = designs.ShareExposure(graph, cuts=0.07, own=False)
    assert exposure(np.isin(range(400), range(1, 8)))[0] == "7-100%"
    first = designs.exposure_probabilities(designs.Complete(400, 30), exposure).first
    assert first[0, 1] == pytest.approx(stats.hypergeom(400, 30, 100).sf(6), rel=1e-12)


@pytest.mark.parametrize(
    "design",
    [
        designs.Bernoulli(200, np.resize([0.2, 0.3, 0.6], 200)),
        designs.Complete(200, 50),
        designs.Clustered(np.arange(200) // 2, designs.Blocked(np.arange(100) % 7, 4)),
    ],
)
def test_one_cut_agrees_with_the_chain_rule_where_many_pairs_are_alike(design):
    graph = nx.watts_strogatz_graph(200, 6, 0.1, seed=1)
    counted = designs.exposure_probabilities(design, designs.CountExposure(graph, cuts=1))
    chained = designs.exposure_probabilities(design, designs.NeighborExposure(graph, levels=4))
    names = dict(zip(counted.levels, ["control", "indirect", "isolated", "both"], strict=True))
    for a, b in product(names, repeat=2):
        expected = chained.joint(names[a], names[b])
        np.testing.assert_allclose(counted.joint(a, b), expected, rtol=1e-10, atol=0)


def test_underflow_is_not_impossibility():
    star = designs.CountExposure(nx.star_graph(2000))
    assert 0 < designs.exposure_probabilities(designs.Bernoulli(2001), star).first[0, 0] < 1e-300


def test_intractable_counting_falls_back_and_says_so():
    design, exposure = designs.Bernoulli(4501), designs.ShareExposure(nx.star_graph(4500))
    assert designs.exposure_probabilities(design, exposure, draws=16, rng=0).method == "simulation"
    with pytest.raises(designs.InputError, match="intractable"):
        designs.exposure_probabilities(design, exposure, method="closed_form")


def test_slow_counting_is_done_only_on_request():
    rng = np.random.default_rng(0)
    design = designs.Bernoulli(1000, rng.uniform(0.4, 0.6, 1000))
    exposure = designs.ShareExposure(rng.random((1000, 1000)) < 0.1)
    drawn = designs.exposure_probabilities(design, exposure, draws=1000, rng=0)
    exact = designs.exposure_probabilities(design, exposure, method="closed_form")
    assert (drawn.method, exact.method) == ("simulation", "closed_form")
    assert np.abs(drawn.first - exact.first).max() < 5 * drawn.standard_error


@pytest.mark.parametrize(
    "build", [*MAPPINGS.values(), lambda graph, arms: designs.NeighborExposure(graph, levels=4)]
)
def test_a_mapping_shows_its_levels(build):
    exposure = build(crowded(8), 2)
    assert repr(exposure.levels[-1]) in repr(exposure)


def test_a_labelled_graph_follows_the_design():
    design = designs.Bernoulli(3, pd.Series({"c": 0.1, "a": 0.2, "b": 0.4}))
    exposure = designs.CountExposure(nx.DiGraph([("a", "b"), ("a", "c"), ("b", "c")]), own=False)
    first = designs.exposure_probabilities(design, exposure).first
    np.testing.assert_allclose(first, [[1, 0, 0], [0.54, 0.42, 0.04], [0.9, 0.1, 0]])


PATH, THREE = nx.path_graph(3), designs.Complete(3, arm_sizes=[1, 1, 1])


def crossed(**rules):
    return designs.CrossedExposure(PATH, ["a", "b"], rules=rules)


def under(design, exposure):
    return designs.exposure_probabilities(design, exposure)


BAD = {
    "at least 1": lambda: designs.CountExposure(PATH, cuts=[0, 1]),
    "ascending": lambda: designs.CountExposure(PATH, cuts=[2, 1]),
    "distinct and": lambda: designs.ShareExposure(PATH, cuts=[0.3, 0.3]),
    "cuts is empty": lambda: designs.CountExposure(PATH, cuts=[]),
    "as 0.25": lambda: designs.ShareExposure(PATH, cuts=25),
    "True or False": lambda: designs.CountExposure(PATH, own="yes"),
    "count as treated": lambda: under(THREE, designs.CountExposure(PATH)),
    "names arm 3": lambda: under(THREE, designs.ShareExposure(PATH, treated=[1, 3])),
    "design has 3 arms": lambda: under(THREE, designs.CrossedExposure(PATH, 2)),
    "mapping has 4": lambda: under(THREE, designs.CrossedExposure(PATH, 4)),
    "assignment has 3 arms": lambda: designs.CrossedExposure(PATH, 2)([0, 1, 2]),
    "distinct names": lambda: designs.CrossedExposure(PATH, ["a", "a"]),
    "in order": lambda: designs.CrossedExposure(PATH, {"a", "b"}),
    "at most 6 arms": lambda: designs.CrossedExposure(PATH, 7),
    "must map each": crossed,
    "The rule for 'x'": lambda: crossed(x="a"),
    "Unknown arm 'c'": lambda: crossed(x={"c": 1}),
    "count '>2'": lambda: crossed(x={"b": ">2"}),
    "No unit can fit": lambda: crossed(x={"b": 2, "a+b": 1}),
    "are 2 in 'b' fits both 'x' and 'y'": lambda: crossed(x={"b": "1+"}, y={"b": 2}),
    "is kept for": lambda: crossed(other={"b": 1}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(designs.InputError, match=message):
        BAD[message]()
