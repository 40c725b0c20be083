import io
import subprocess
import sys
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.stats import binomtest

import designs
import optvb
from optvb import plots

GRAPH = nx.relabel_nodes(nx.lollipop_graph(3, 9), lambda k: f"u{11 - k}")
CHANCES = pd.Series(np.linspace(0.2, 0.4, 12), sorted(GRAPH))
DESIGN, EXPOSURE = designs.Bernoulli(12, p=CHANCES), designs.NeighborExposure(GRAPH)
PROBLEM = optvb.Problem(DESIGN, exposure=EXPOSURE, contrast=("direct", "control"))
USUAL = optvb.aronow_samii(PROBLEM)
COMPLETE = designs.Complete(30, 12)
Z = COMPLETE.sample(rng=0)
Y = np.random.default_rng(0).normal(size=30) + Z
HOSTILE = r"_$\bad{$ costs \$5"


@cache
def result():
    return optvb.analyze(Y, Z, COMPLETE, confidence_level=0.9)


@cache
def simulated():
    outcomes, estimators = np.c_[Y, Y], ["hajek", "horvitz_thompson"]
    return optvb.simulate(
        outcomes, COMPLETE, estimators=estimators, draws=100, confidence_level=0.8, rng=0
    )


@cache
def audits():
    cases = {"complete": designs.Complete(6, 3), "pairs": designs.Paired(np.arange(6) // 2)}
    return optvb.audit_batch(cases, ["hc0", "hc3", "paired"], n_jobs=1)


@cache
def tradeoffs(balanced=False):
    walk = designs.GSW(np.c_[Y, Z], balanced=balanced)
    return walk.frontier([0.1, 1, 0.5], draws=50, rng=0)


def hostile_exposure():
    exposure = designs.CustomExposure(lambda z: np.where(z, HOSTILE, "b"), [HOSTILE, "b"])
    return optvb.Problem(COMPLETE, exposure=exposure, contrast=(HOSTILE, "b"), draws=4000, rng=0)


PICTURES = {
    "intervals": lambda **ax: plots.intervals({HOSTILE: result()}, **ax),
    "spectra": lambda **ax: plots.spectra({HOSTILE: USUAL}, **ax),
    "pattern": lambda **ax: plots.pattern(hostile_exposure(), **ax),
    "exposures": lambda **ax: plots.exposures(DESIGN, EXPOSURE, "control", **ax),
    "frontier": lambda **ax: plots.frontier(tradeoffs(), **ax),
    "coverage": lambda **ax: plots.coverage(simulated().assign(estimator=[HOSTILE, "b"]), **ax),
    "verdicts": lambda **ax: plots.verdicts(audits().replace({"hc0": HOSTILE}), **ax),
    "ratios": lambda **ax: plots.ratios(audits().replace({"hc0": HOSTILE}), **ax),
}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    pyplot.close("all")  # those that other tests left open
    yield
    pyplot.close("all")


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def bars(ax):
    return np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 0]


def verticals(ax):
    return {line.get_xdata()[0] for line in ax.lines if line.get_linestyle() != "None"}


@pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")
@pytest.mark.parametrize("name", plots.__all__)
def test_each_picture_draws_where_it_is_told_with_labels_as_given(name, ax):
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        PICTURES[name](ax=np.array([ax]))
    assert PICTURES[name](ax=ax) is ax
    assert not pyplot.get_fignums()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(page := io.StringIO(), format="svg")
    assert name in ("exposures", "frontier") or r"_$\bad{$ costs" in page.getvalue()


def test_without_axes_a_picture_gets_a_figure_of_its_own():
    first, second = plots.pattern(PROBLEM), plots.pattern(PROBLEM)
    assert first.figure is not second.figure
    assert len(pyplot.get_fignums()) == 2


def test_matplotlib_loads_only_with_the_plots():
    code = (
        "import sys, optvb; optvb.Result, optvb.to_latex, optvb.write_audits;"
        "assert 'matplotlib' not in sys.modules; optvb.plots.spectra;"
        "assert 'matplotlib' in sys.modules and 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_intervals_are_the_results_own(ax):
    problem = optvb.Problem(COMPLETE)
    bounds = optvb.optimize(problem), optvb.neyman(problem)
    results = [bound.estimate(Y, Z, confidence_level=0.9) for bound in bounds]
    plots.intervals(results, truth=1.25, ax=ax)
    assert np.allclose(bars(ax), [each.conf_int() for each in results])
    assert rows(ax) == [each.bound for each in results]
    assert ax.yaxis_inverted()
    assert verticals(ax) == {0, 1.25}
    assert "90%" in ax.get_xlabel()
    assert "linearization" in ax.get_xlabel()


def test_intervals_take_the_table_of_compare(ax):
    table = optvb.compare({"a": Y, "b": 2 * Y}, Z, COMPLETE)
    plots.intervals(table.iloc[::-1], ax=ax)
    assert rows(ax) == ["b", "a"]
    assert np.allclose(bars(ax)[::-1], table[["conf_low", "conf_high"]])


def test_intervals_claim_only_the_basis_that_they_know():
    assert plots.intervals(result().tidy()).get_xlabel() == "estimate, with its interval"
    exact = optvb.analyze(Y, Z, COMPLETE, estimator="horvitz_thompson")
    assert plots.intervals([exact, result()]).get_xlabel().splitlines() == [
        "estimate, with its 90% or 95% interval",
        "variance bound by linearization in some rows",
    ]


@pytest.mark.parametrize("design", [None, designs.Blocked([0] * 100 + [1] * 7 + [2] * 7, 3)])
def test_spectra_are_those_of_the_dense_matrices(design, ax):
    problem = PROBLEM if design is None else optvb.Problem(design)
    bounds = [optvb.aronow_samii(problem), optvb.optimize(problem)]
    plots.spectra(bounds, ax=ax)
    for line, M in zip(ax.lines, [problem.covariance, *(b.matrix for b in bounds)], strict=True):
        assert np.allclose(line.get_ydata(), np.linalg.eigvalsh(np.asarray(M))[::-1], atol=1e-14)
    assert len({line.get_linestyle() for line in ax.lines}) == 3


def test_patterns_show_omega_and_the_slack():
    (omega,) = plots.pattern(PROBLEM).images
    assert np.array_equal(omega.get_array(), PROBLEM.unobservable)
    ax = plots.pattern(USUAL, max_units=5)
    roots, shown = np.sqrt(PROBLEM.covariance.diagonal()), np.r_[0:5, 12:17]
    sizes = np.abs(USUAL.slack) / np.outer(roots, roots)
    assert np.allclose(ax.images[0].get_array(), sizes[np.ix_(shown, shown)].clip(1e-3, 1))
    assert "first 5 of 12 units" in ax.get_title()
    assert rows(ax) == ["direct", "control"]


def test_a_small_matrix_is_printed(ax):
    problem = optvb.Problem.from_matrices([[2, -1], [-1, 3]], [[False, True], [True, False]])
    plots.pattern(optvb.aronow_samii(problem), matrix="bound", ax=ax)
    assert [text.get_text() for text in ax.texts] == ["3", "0", "0", "4"]


def test_exposures_are_matched_to_positions_by_label(ax):
    names = list(GRAPH)
    positions = {name: (k, k % 3) for k, name in enumerate(names)}
    plots.exposures(DESIGN, EXPOSURE, "control", positions=positions, ax=ax)
    links, dots = ax.collections
    drawn = {
        names[int(x)]: p for (x, _), p in zip(dots.get_offsets(), dots.get_array(), strict=True)
    }
    assert drawn == pytest.approx({u: np.prod(1 - CHANCES[[u, *GRAPH[u]]]) for u in GRAPH})
    edges = {frozenset(names[int(x)] for x, _ in ends) for ends in links.get_segments()}
    assert edges == set(map(frozenset, GRAPH.edges))


def test_a_large_network_is_shown_around_its_rarest_unit(ax):
    graph = nx.path_graph(5000)
    graph.add_edges_from([(3000, 3002), (3000, 2998)])
    design, exposure = designs.Bernoulli(5000), designs.NeighborExposure(graph)
    positions = np.c_[np.arange(5000), np.zeros(5000)]
    plots.exposures(design, exposure, "control", positions=positions, max_units=7, ax=ax)
    assert ax.get_title() == "7 of 5,000 units, around unit 3000"
    assert ax.collections[1].get_offsets()[:, 0].tolist() == list(range(2997, 3004))


def test_unexposable_units_are_crossed_and_simulation_is_stated(ax):
    graph = nx.disjoint_union(nx.path_graph(3), nx.empty_graph(2))
    design = designs.Custom(5, lambda rng: rng.integers(2, size=5))
    plots.exposures(design, designs.NeighborExposure(graph), "indirect", draws=200, rng=0, ax=ax)
    _, dots, crosses = ax.collections
    assert len(np.unique(np.r_[dots.get_offsets(), crosses.get_offsets()], axis=0)) == 5
    assert (len(crosses.get_offsets()), crosses.get_label()) == (2, "never drawn")
    assert "200 draws" in dots.colorbar.ax.get_ylabel()


def test_the_frontier_runs_in_the_order_of_phi():
    table = tradeoffs().iloc[[1, 2, 0]]
    ax = plots.frontier(tradeoffs())
    for line, name in zip(ax.lines, ["imbalance", "imbalance_bound"], strict=True):
        assert np.allclose(line.get_xydata(), np.c_[[1, 2, 10], table[name]])
    assert [text.get_text() for text in ax.texts] == ["φ = 1", "φ = 0.5", "φ = 0.1"]
    assert list(plots.frontier(tradeoffs(balanced=True)).lines[0].get_xdata()) == [1, 0.5, 0.1]


def test_coverage_has_wilsons_interval_and_the_tables_own_level(ax):
    plots.coverage(simulated().assign(coverage=[0.83, 1.0]), ax=ax)
    expected = [binomtest(k, 100).proportion_ci(method="wilson") for k in (83, 100)]
    assert np.allclose(bars(ax), expected, atol=1e-5)
    assert verticals(ax) == {0.8}
    assert rows(ax) == ["hajek", "horvitz_thompson"]


def test_each_verdict_has_its_own_shape_in_its_own_cell(ax):
    plots.verdicts(audits(), ax=ax)
    columns = [label.get_text() for label in ax.get_xticklabels()]
    drawn = {
        (rows(ax)[int(y)], columns[int(x)], marks.get_label())
        for marks in ax.collections
        for x, y in marks.get_offsets()
    }
    assert drawn == set(audits()[["design", "variance_estimator", "verdict"]].itertuples(False))
    assert len({marks.get_paths()[0].vertices.tobytes() for marks in ax.collections}) == 4


def test_ratios_count_what_they_cannot_draw(ax):
    plots.ratios(audits(), ax=ax)
    drawn = np.concatenate([marks.get_offsets()[:, 0] for marks in ax.collections])
    assert sorted(drawn) == sorted(audits().typical_ratio.dropna())
    assert "1 of 6 cases" in ax.get_xlabel()


def test_the_audit_page_survives_a_batch_too_large_to_draw(tmp_path):
    table = pd.concat([audits().assign(design=f"d{k}") for k in range(201)])
    optvb.write_audits(table, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "201 settings are too many" in page
    assert page.count("<img") == 1
    assert not pyplot.get_fignums()


def test_a_huge_problem_is_refused_or_shown_in_part(ax):
    problem = optvb.Problem(designs.Complete(100_000, 30_000))
    with pytest.raises(optvb.TooLargeError, match="smaller version"):
        plots.spectra(problem)
    plots.pattern(optvb.aronow_samii(problem), ax=ax)
    assert ax.images[0].get_array().shape == (200, 200)
    assert "100 of 100,000" in ax.get_title()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plots.intervals([]), "no results"),
        (lambda: plots.intervals(USUAL), "not Bound"),
        (lambda: plots.intervals(result(), truth=np.nan), "truth"),
        (lambda: plots.intervals([result()] * 201), "at most 200"),
        (lambda: plots.intervals(result().tidy().assign(conf_low=np.nan)), "finite"),
        (
            lambda: plots.intervals(optvb.randomization_test(Y, Z, COMPLETE, draws=99)),
            "no interval",
        ),
        (lambda: plots.spectra([]), "no bounds"),
        (lambda: plots.spectra(np.eye(2)), "Expected a Problem"),
        (lambda: plots.spectra([USUAL] * 6), "at most 5"),
        (lambda: plots.spectra([USUAL, optvb.neyman(optvb.Problem(COMPLETE))]), "different"),
        (lambda: plots.pattern(PROBLEM, matrix="slack"), "Choose from"),
        (lambda: plots.pattern(DESIGN), "Expected a Problem"),
        (lambda: plots.pattern(PROBLEM, max_units=0), "max_units"),
        (lambda: plots.exposures(DESIGN, None, 1), "no network"),
        (lambda: plots.exposures(DESIGN, EXPOSURE, "Control"), "Choose from"),
        (lambda: plots.exposures(DESIGN, EXPOSURE, "direct", positions={"u0": (0, 0)}), "'u1'"),
        (lambda: plots.exposures(DESIGN, EXPOSURE, "direct", positions=np.eye(2)), "12 units"),
        (lambda: plots.frontier(DESIGN), "GSW.frontier"),
        (lambda: plots.coverage(audits()), "no column 'bound'"),
        (lambda: plots.verdicts(audits().iloc[:0]), "no rows"),
        (lambda: plots.verdicts(audits().assign(verdict="fine")), "Unknown verdict"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(call, words):
    with pytest.raises((optvb.InputError, TypeError), match=words):
        call()
    assert not pyplot.get_fignums()
