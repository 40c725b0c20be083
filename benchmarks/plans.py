"""Whether `plan` recommends the right design, and how long it takes.

    python -m benchmarks.plans [choices] [shared] [large] [--data FOLDER]

`choices` runs every candidate that covers enough units, with its real bound, on simulated outcomes.
It compares the mean width of the recommended design's interval with the narrowest, and the standard
error that the plan expected with the one that was reported. `shared` plans on the networks in the
folder, and `large` on 100,000 units. Times are CPU seconds of one process.
"""

import time
import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
from scipy import signal, sparse, stats

import optvb
from benchmarks import graphs
from benchmarks.common import names_and_data, network, print_row, require_known
from optvb.planning.power import Goal
from optvb.tabular.keywords import as_request
from optvb.tabular.planning.appraisal import ENOUGH_COVERED, ranked
from optvb.tabular.planning.candidates import family_for
from optvb.tabular.planning.population import Population, completed

POPULATIONS = 40
DRAWS = 16
"""Assignments for each population of outcomes."""
QUIET = {"n_jobs": 1, "progress": False}


def as_edges(adjacency):
    ties = sparse.coo_array(adjacency)
    return pd.DataFrame({"source": ties.row, "target": ties.col})


def people(n):
    x = np.random.default_rng(0).standard_normal((n, 2))
    return pd.DataFrame({"id": range(n), "x": x[:, 0], "w": x[:, 1]})


def in_groups(count, most):
    group = np.repeat(range(count), np.random.default_rng(1).integers(4, most, count))
    return people(len(group)).assign(group=group)


def independent(data, rng):
    return rng.standard_normal(len(data))


def predicted(data, rng):
    """Half of the variance is x's."""
    return (data.x.to_numpy() + independent(data, rng)) / np.sqrt(2)


def grouped(data, rng):
    """A correlation of 0.2 in a group."""
    levels = rng.standard_normal(data.group.max() + 1)
    return np.sqrt(0.2) * levels[data.group] + np.sqrt(0.8) * independent(data, rng)


def persistent(data, rng):
    """A correlation of 0.5 for consecutive periods."""
    return signal.lfilter([np.sqrt(0.75)], [1, -0.5], independent(data, rng))


def purchases(buyers, items):
    source = np.repeat(range(buyers), 4)
    near = np.random.default_rng(2).integers(-3, 4, len(source))
    target = (source * items // buyers + near) % items
    return pd.DataFrame({"source": source, "target": target}).drop_duplicates()


def cases():
    """By name: the table, the keywords of `plan`, and outcomes that vary as those say."""
    direct = {"contrast": ("direct", "control")}
    hubs = {"edges": nx.barabasi_albert_graph(200, 2, seed=1), "contrast": ("indirect", "control")}
    spatial = {"edges": as_edges(graphs.spatial(500, 6, 10)[0]), "exposure": "global"}
    spillover = {"group": "group", "contrast": ("control:high", "control:low"), "correlation": 0.2}
    hours = {"period": "t", "carryover": 2, "correlation": 0.5}
    return {
        "40 units, 2 covariates": (people(40), {"covariates": ["x", "w"], "r2": 0.5}, predicted),
        "20 unequal clusters": (
            in_groups(20, 14),
            {"cluster": "group", "correlation": 0.2},
            grouped,
        ),
        "30 groups, spillover": (in_groups(30, 14), spillover, grouped),
        "small world, direct": (people(200), {"edges": network(200), **direct}, independent),
        "hubs, indirect": (people(200), hubs, independent),
        "map, global": (people(500), spatial, independent),
        "200 periods": (pd.DataFrame({"t": range(200)}), hours, persistent),
        "marketplace": (
            people(400),
            {"edges": purchases(400, 200), "bipartite": True},
            independent,
        ),
    }


def intervals(population, analysis, outcomes):
    """The mean width and standard error of one candidate, with no effect."""
    design = analysis.design
    weights = population.weights_for(design)
    rows = []
    if weights is None:
        problem = analysis.problem()
        bound = analysis.bound(problem)
    for seed, y in enumerate(outcomes):
        if weights is None:
            same = dict.fromkeys(problem.exposure.levels, y)
            found = optvb.simulate(same, bound, draws=DRAWS, rng=seed, **QUIET).iloc[0]
            rows.append((found.width, found.width / 2 / stats.t.ppf(0.975, found.df)))
        else:
            z = design.sample(rng=seed)
            result = optvb.erl(
                pd.Series(y, population.ids), z, design, weights, estimator="adjusted"
            )
            rows.append((np.ptp(result.conf_int()), result.std_error))
    return np.mean(rows, axis=0)


def choices():
    header = ["table", "candidates", "recommended", "narrowest", "width over narrowest"]
    print_row([*header, "widest over narrowest", "expected error over reported"], header=True)
    for name, (data, keywords, draw) in cases().items():
        population = Population.read(completed(as_request("plan", data, keywords | QUIET)))
        family = family_for(population.request, population.subjects, population.asks_global_effect)
        appraiser, found, _ = ranked(population, family, Goal(None, 0.8, 0.95))
        rng = np.random.default_rng(3)
        outcomes = [draw(data, rng) for _ in range(POPULATIONS)]
        widths = {}
        errors = {}
        for each in found:
            if each.covered >= min(ENOUGH_COVERED, found[0].covered) and each.df >= 3:
                analysis = replace(appraiser.analyses[0], design=each.experiment.design)
                widths[each.name], errors[each.name] = intervals(population, analysis, outcomes)
        best = found[0]
        narrowest = min(widths, key=widths.get)
        ratios = [widths[best.name] / widths[narrowest], max(widths.values()) / widths[narrowest]]
        ratios.append(best.forecasts[0].std_error / errors[best.name])
        print_row([name, len(widths), best.name, narrowest, *(f"{x:.2f}" for x in ratios)])


def timed(name, data, effect, **keywords):
    start = time.process_time()
    best = optvb.plan(data, **keywords, **QUIET).tidy().iloc[0]
    took = time.process_time() - start
    figures = f"{best.covered:.0%}", f"{best.std_error:.3g}", f"{took:.0f} s"
    print_row([name, f"{len(data):,}", effect, best.design, *figures])


def main(names, folder):
    warnings.simplefilter("ignore", optvb.OptvbWarning)
    require_known(names, ["choices", "shared", "large"])
    names = names or ["choices", *["shared"] * bool(folder), "large"]
    if "choices" in names:
        choices()
    effects = {"direct": {"contrast": ("direct", "control")}, "global": {"exposure": "global"}}
    if {"shared", "large"} & set(names):
        for keywords in effects.values():  # compile once, outside the timings
            optvb.plan(people(100), edges=network(100), **keywords, **QUIET)
        header = ["table", "units", "effect", "recommended", "covered", "standard error", "time"]
        print_row(header, header=True)
    if "shared" in names:
        for name, place in (("Cai", "cai_insurance"), ("LastFM", "lastfm_asia")):
            units, edges = (pd.read_csv(folder / place / f"{x}.csv") for x in ("units", "edges"))
            for effect, keywords in effects.items():
                timed(name, units, effect, edges=edges, **keywords)
    if "large" in names:
        data = people(100_000)
        timed("2 covariates", data, "average", covariates=["x", "w"], r2=0.5)
        timed("small world", data, "direct", edges=network(len(data)), **effects["direct"])
        edges = as_edges(graphs.spatial(len(data), 10, 1)[0])
        timed("map", data, "global", edges=edges, **effects["global"])
        timed("small world", data, "global", edges=network(len(data)), **effects["global"])


if __name__ == "__main__":
    main(*names_and_data(__doc__))
