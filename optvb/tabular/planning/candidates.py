"""The designs that a plan compares. Each is the user's request with a few more options set.

What the table has decides what is left to choose: how to balance covariates, the saturations, the
share to treat, the number of graph clusters, the length of a run, or a marketplace's φ. An option
that the user set is never searched over, so naming a whole design leaves one candidate.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from designs.errors import counted
from optvb.catalogue import DESIGNS
from optvb.tabular import methods, sources
from optvb.tabular.options import TUNING, TableRequest
from optvb.tabular.sources import Subjects, groups

Options = dict[str, Any]

_NAMES = {
    "bernoulli": "Bernoulli",
    "gsw": "Gram–Schmidt Walk",
    "optimal-pairs": "pairs",
    "exposure": "exposure design",
}

SATURATION_GAP = 0.5
"""Closer saturations would detect a smaller difference, but only by shrinking the spillover."""
_LOW_SATURATIONS = (0.0, 0.1, 0.25, 0.4, 0.5)
_SHARES_OF_GROUPS = (1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4)
_SHARES = (0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
_LARGE_SHARES = (0.6, 0.7, 0.8)
_LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_LONGEST_RUN = 16
"""In spans of a treatment: its own period and the carryover. Hardly any period is then mixed."""
_FEWEST_RUNS = 8
_CLUSTER_COUNTS = (14, 20, 28, 40, 56, 80, 110, 160, 220)
_DOUBLING_COUNTS = tuple(20 * 2**power for power in range(10))
"""For a network that allows all the counts above, where each candidate costs more."""
_SMALLEST_CLUSTER = 4
_MOST_MATCHED = 500
"""Optimal matching takes cubic time. Beyond this many, pairs are cut as blocks of two."""
_FEWEST_ACCEPTED = 100
"""Assignments that a rerandomization must leave, or it is hardly random."""
_MOST_RERANDOMIZED = 10_000
"""Finding the threshold takes 40,000 draws. In a larger table, chance leaves no imbalance."""


def family_for(request: TableRequest, subjects: Subjects, is_global: bool) -> list[TableRequest]:
    """The candidates for a table. `is_global` says that all treated is compared with none."""
    if request.design is not None:
        return [request]
    if request.bipartite:
        offered = _marketplaces(subjects)
    elif request.group is not None:
        offered = _saturations(request, subjects)
    elif request.period is not None:
        offered = _run_lengths(request, subjects)
    elif is_global:
        offered = _cluster_counts(request, subjects)
    elif request.edges is not None or getattr(request.exposure, "interferes", False):
        offered = _shares(request)
    else:
        offered = _balancing(request, subjects)
    return _narrowed(request, offered) or [request]


def with_options(request: TableRequest, options: Options) -> TableRequest:
    """The request as if the user had set these options too. What the user did set stays."""
    new = {name: value for name, value in options.items() if name not in request.given}
    return replace(request, given=request.given | set(new), **new)


def without_balancing(request: TableRequest) -> TableRequest | None:
    """The classical design that a walk or a rerandomization restricts. None for any other."""
    if request.method not in ("gsw", "kernel", "rerandomized"):
        return None
    base = replace(request, method=None, given=request.given - {"method", *TUNING.names})
    is_independent = request.method == "gsw" and not request.balanced
    return with_options(base, {"p": 0.5} if is_independent else {})


def name_of(request: TableRequest) -> str:
    """A candidate in a few words, which tell it from the others."""
    if request.design is not None:
        return "as given"
    method = request.method or methods.implied_method(request)
    chance = f", p = {request.p:g}" if isinstance(request.p, float) else ""
    if method == "switchback":
        return f"runs of {counted(request.length or 0, 'period')}{chance}"
    if method == "graph-clusters" and request.cluster_count:
        return counted(request.cluster_count, "graph cluster") + chance
    if method == "exposure" and isinstance(request.phi, float):
        return f"exposure design, φ = {request.phi:.3g}{chance}"
    if method == "two-stage":
        split = ""
        if request.treated and request.shares:
            split = f", {counted(request.treated, 'group')} at {request.shares[-1]}"
        *lower, highest = request.shares or ["none"]
        return f"saturations {', '.join(lower)} and {highest}{split}{chance}"
    if method == "covariate-blocks" and request.bins is None:
        size = request.block_size or 4
        return ("pairs" if size == 2 else f"blocks of {size}") + chance
    shares = f", shares {':'.join(request.shares)}" if request.shares else ""
    return _NAMES.get(method, method) + chance + shares


def _narrowed(request: TableRequest, offered: list[Options]) -> list[TableRequest]:
    """Those of the offers that can take all that the user said of the design, each once."""
    said = (request.given & set(methods.DESIGN_OPTIONS)) - {"cluster"}
    if len(request.arms) > 2:
        said |= {"shares"}  # the designs that take shares are those that can have more arms
    found = {}
    for options in offered:
        taken = methods.options_taken(request, options["method"])
        if request.method in (None, options["method"]) and said <= set(taken):
            candidate = with_options(request, options)
            found[name_of(candidate)] = candidate
    return list(found.values())


def _balancing(request: TableRequest, subjects: Subjects) -> list[Options]:
    """The ways to balance covariates, over units or whole clusters, from the simplest."""
    if subjects.covariates is None or not request.given.isdisjoint(["method", "block", "p"]):
        return []
    count = len(subjects.ids) if subjects.clusters is None else subjects.clusters.nunique()
    pairs: Options = {"method": "optimal-pairs", "pool_leftover": True}
    if count > _MOST_MATCHED and request.given.isdisjoint(["caliper", "pool_leftover"]):
        pairs = {"method": "covariate-blocks", "block_size": 2}
    splits = math.comb(min(count, 30), min(count, 30) // 2)
    rerandomized = {"method": "rerandomized", "acceptance": max(_FEWEST_ACCEPTED / splits, 0.01)}
    return [
        {"method": "complete"},
        {"method": "covariate-blocks"},
        pairs,
        *[rerandomized] * (splits > 2 * _FEWEST_ACCEPTED and count <= _MOST_RERANDOMIZED),
        {"method": "gsw", "balanced": True},
    ]


def _saturations(request: TableRequest, subjects: Subjects) -> list[Options]:
    """Two saturations that are a fixed gap apart, and the number of groups at the higher."""
    assert request.group is not None
    assert subjects.table is not None
    splits: list[Options] = [{}]
    if request.given.isdisjoint(["p", "block"]) and len(request.shares) <= 2:
        count = groups(subjects.table, request.group).nunique()
        numbers = [round(share * count) for share in _SHARES_OF_GROUPS]
        splits = [{"treated": high} for high in numbers if 2 <= high <= count - 2] or splits
    # A saturation of 0 has no treated units, and one of 1 no controls.
    named = {str(arm).lower() for pair in request.contrast for arm in pair} or {"control:high"}
    barred = {0.0: "treated:low", 1 - SATURATION_GAP: "control:high"}
    return [
        {"method": "two-stage", "shares": (f"{low:g}", f"{low + SATURATION_GAP:g}"), **split}
        for low in _LOW_SATURATIONS
        if barred.get(low) not in named
        for split in splits
    ]


def _shares(request: TableRequest) -> list[Options]:
    """Independent assignment at each chance, or the user's method at each share."""
    if not request.given.isdisjoint(["p", "shares", "treated"]):
        return []
    method = request.method or ("blocked" if request.block else "bernoulli")
    # "Any treated neighbour" is all but sure at large shares, which the other mappings can use.
    shares = _SHARES + _LARGE_SHARES * (request.exposure not in (None, "neighbor"))
    if "p" in str(DESIGNS[method].options).split():
        return [{"method": method, "p": share} for share in shares]
    return [{"method": method, "shares": (f"{1 - share:g}", f"{share:g}")} for share in shares]


def _cluster_counts(request: TableRequest, subjects: Subjects) -> list[Options]:
    """From a few large clusters to a coin for each unit. The user's own get a coin each."""
    alone: Options = {"method": "bernoulli", "p": 0.5}
    if not request.given.isdisjoint(["shares", "treated"]):
        return []
    if subjects.clusters is not None:
        return [alone]
    most = len(subjects.ids) // _SMALLEST_CLUSTER
    grid = _DOUBLING_COUNTS if most > _CLUSTER_COUNTS[-1] else _CLUSTER_COUNTS
    counts = [count for count in grid if count <= most] or [most] * (most >= 4)
    clustered = [{"method": "graph-clusters", "cluster_count": count} for count in counts]
    if request.cluster_count is not None:
        return [{"method": "graph-clusters"}]
    return [*clustered, alone]


def _run_lengths(request: TableRequest, subjects: Subjects) -> list[Options]:
    """From a coin for each period to runs so long that few are left."""
    assert subjects.table is not None
    if subjects.clusters is not None and request.p is not None and request.length is None:
        return []  # the clusters are the runs
    timeline = sources.timeline_of(request, subjects.table)
    span = (request.carryover or 0) + 1
    series = 1 if subjects.clusters is not None else len(np.unique(timeline.codes))
    steps = int(np.ptp(timeline.steps)) + 1
    longest = min(_LONGEST_RUN * span, steps * series // _FEWEST_RUNS, steps)
    lengths = [length for length in _LENGTHS if span <= 4 * length and length <= longest]
    return [{"method": "switchback", "length": length} for length in lengths or [max(longest, 1)]]


def _marketplaces(subjects: Subjects) -> list[Options]:
    """A coin for each treated unit, and φ from 1 down to where all could share one cluster."""
    assert subjects.edges is not None
    halvings = int(np.log2(subjects.edges.text("source").nunique())) + 1
    step = 1 if halvings <= 11 else 2
    penalties = [2.0**-power for power in range(0, halvings, step)]
    return [
        {"method": "bernoulli", "p": 0.5},
        *({"method": "exposure", "phi": x} for x in penalties),
    ]
