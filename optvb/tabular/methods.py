"""The designs that options describe, before any assignment exists. The catalogue lists them."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd

import designs
from designs.arrays import Ints
from designs.design import Design
from designs.errors import InputError, warn
from designs.messages import option
from optvb.catalogue import DESIGNS
from optvb.io.edges import read_network, read_weights
from optvb.tabular import sources
from optvb.tabular.options import TableRequest
from optvb.tabular.sources import Subjects

_NOTICEABLE = 0.01
"""A share of an arm's size by which rounding should not miss it."""

DESIGN_OPTIONS = [name for entry in DESIGNS.values() for name in (entry.options or "").split()]
"""The options that describe some design."""


def design_for(request: TableRequest, subjects: Subjects) -> Design:
    """The design that the options name or imply."""
    name = request.method or implied_method(request)
    taken = options_taken(request, name)
    unused = (each for each in DESIGN_OPTIONS if each not in taken)
    request.refuse(unused, f"the {name} design does not use it")
    if "length" not in taken and request.carryover is None and request.method:
        request.refuse(["period", "series"], f"the {name} design does not use it")
    if isinstance(request.p, str) and name not in ("bernoulli", "rerandomized"):
        raise InputError(f"The {name} design needs a number for {option('p')}, not a column.")
    return _built(request, name, subjects)


def options_taken(request: TableRequest, name: str) -> list[str]:
    """The options of a design, with those of its base if it restricts one."""
    names = [name, implied_method(request)] if "base" in DESIGNS[name].takes else [name]
    return [each for name in names for each in str(DESIGNS[name].options).split()]


def implied_method(request: TableRequest) -> str:
    """The design that the options describe, if none is named."""
    if request.p is not None and request.block:
        raise InputError(
            f"{option('p')} declares independent assignment, and {option('block')} fixed numbers "
            "within blocks. Give the one that describes the experiment."
        )
    implied = [name for name, entry in DESIGNS.items() if entry.implied_by in request.given]
    return implied[-1] if implied else "complete"


def _built(request: TableRequest, name: str, subjects: Subjects) -> Design:
    """A design assigns whole clusters. One that restricts its base judges the units themselves."""
    entry = DESIGNS[name]
    reads_clusters = "base" in entry.takes or entry.implied_by == "length"
    if subjects.clusters is not None and not reads_clusters:
        of_clusters = _built(request, name, subjects.as_clusters())
        design: Design = designs.Clustered(subjects.clusters, of_clusters)
    elif entry.takes:
        leading = [
            _ARGUMENTS[word](request, subjects) for word in entry.takes.split() if word != "rng"
        ]
        keywords = request.arguments(*set(str(entry.options).split()) - {"cluster", "block"})
        seed = {"rng": _search_seed(request)} if "rng" in entry.takes else {}
        design = getattr(designs, entry.maker)(*leading, **keywords, **seed)
    else:
        design = _BUILDERS[name](request, subjects)
    design.labels = subjects.ids
    return design


def _complete(request: TableRequest, subjects: Subjects) -> Design:
    shares = _shares(request)
    n = len(subjects.ids)
    if request.treated:
        return designs.Complete(n, request.treated)
    return designs.Complete(n, arm_sizes=_arm_sizes(shares, n))


def _blocked(request: TableRequest, subjects: Subjects) -> Design:
    blocks = _blocks(request, subjects)
    shares = _shares(request)
    if request.treated:
        request.refuse(["leftovers"], f"{option('treated')} fixes the number in each block")
        return designs.Blocked(blocks, request.treated)
    if request.leftovers == "random":
        return designs.Blocked(blocks, shares=list(map(float, shares)))
    counts = blocks.value_counts(sort=False)
    sizes = {size: _arm_sizes(shares, int(size)).tolist() for size in counts.unique()}
    if "leftovers" not in request.given:
        _review_rounding(np.sum([sizes[size] for size in counts], axis=0), shares)
    return designs.Blocked(blocks, arm_sizes={name: sizes[size] for name, size in counts.items()})


def _review_rounding(totals: Ints, shares: list[Fraction]) -> None:
    """Blocks of one size are all rounded the same way, and that adds up."""
    due = totals.sum() * np.array(shares, dtype=float)
    if (np.abs(totals - due) > np.maximum(1, _NOTICEABLE * due)).any():
        got, wanted = ("/".join(f"{x:.0f}" for x in each) for each in (totals, due))
        warn(
            f"The shares do not divide the blocks, and rounding in each gives arms of {got} in "
            f"place of {wanted}. With {option('leftovers', 'random')}, every unit has exactly the "
            "stated chances.",
            kind="rounded_shares",
        )


def _bernoulli(request: TableRequest, subjects: Subjects) -> Design:
    shares = [float(share) for share in _shares(request)]
    if request.p is not None:
        p = request.p if subjects.chances is None else subjects.chances
        return designs.Bernoulli(len(subjects.ids), p)
    return designs.Bernoulli(len(subjects.ids), arm_probabilities=shares)


def _exposure_design(request: TableRequest, subjects: Subjects) -> Design:
    chosen = request.arguments("phi", "p", "max_size", "max_degree")
    chosen["rng"] = _search_seed(request)
    edges = subjects.edges or sources.open_edges(request)
    if request.bipartite:
        weights = read_weights(edges, request.weight, None, subjects.ids)
        return designs.ExposureDesign(weights, **chosen)
    return designs.ExposureDesign.from_graph(read_network(edges, subjects.ids), **chosen)


def _graph_clusters(request: TableRequest, subjects: Subjects) -> Design:
    """Each cluster gets a coin of its own, unless the number to treat is fixed."""
    count = request.cluster_count
    if count is None or count < 2:
        raise InputError(
            f"{option('method', 'graph-clusters')} needs the number of clusters, which is at least "
            f"2. Give {option('cluster_count', 'N')}, or let optvb plan choose it."
        )
    request.refuse(["bipartite"], "the graph-clusters design divides a network")
    if request.treated:
        request.refuse(["p"], f"{option('treated')} fixes the number of treated clusters")
    network = read_network(subjects.edges or sources.open_edges(request), subjects.ids)
    clusters = designs.graph_clusters(network, count, rng=_search_seed(request))
    if request.treated:
        return designs.Clustered(clusters, designs.Complete(count, request.treated))
    chance = 0.5 if request.p is None else request.p
    return designs.Clustered(clusters, designs.Bernoulli(count, chance))


def _two_stage(request: TableRequest, subjects: Subjects) -> Design:
    """The groups are divided equally among the saturations, unless an option says otherwise."""
    if request.group is None or subjects.table is None or not request.shares:
        raise InputError(
            f"Two stages need each unit's group, and the share to treat at each saturation. Give "
            f"{option('group', 'COL')} and, for example, {option('shares', '0.4,0.8')}."
        )
    try:
        shares = [float(Fraction(share)) for share in request.shares]
    except (ValueError, ZeroDivisionError):
        shares = []
    if len(shares) < 2:
        raise InputError(
            f"{option('shares')} needs a number from 0 to 1 for each of at least two saturations, "
            f"as in {option('shares', '0.4,0.8')}."
        )
    if len(shares) > 2:
        request.refuse(["p", "treated"], "it can only divide groups between two saturations")
    groups = sources.groups(subjects.table, request.group).set_axis(subjects.ids)
    whole = replace(subjects, clusters=groups, covariates=None).as_clusters()
    first_stage = _bernoulli if request.p else _complete if whole.blocks is None else _blocked
    saturations = tuple(map(str, range(len(shares))))
    design = first_stage(replace(request, shares=(), arms=saturations), whole)
    design.labels = whole.ids
    return designs.TwoStage(groups, design, shares)


def _switchback(request: TableRequest, subjects: Subjects) -> Design:
    if request.length is None or subjects.table is None:
        raise InputError(
            f"A switchback needs the length of its runs. Give {option('length', 'L')}."
        )
    times, series = sources.periods_and_series(request, subjects.table)
    clusters = None if subjects.clusters is None else subjects.clusters.to_numpy()
    chance = request.arguments("p")
    return designs.switchback(times, request.length, series=series, clusters=clusters, **chance)


def _search_seed(request: TableRequest) -> np.random.Generator:
    """For building a design: a stream apart from the one that draws its assignment."""
    return np.random.default_rng([request.seed or 0, 1])


def _shares(request: TableRequest) -> list[Fraction]:
    """Each arm's share of the units."""
    if request.shares:
        request.refuse(["p", "treated"], f"{option('shares')} sets the arms' sizes")
    try:
        typed = [part for share in request.shares for part in share.split(":")]
        shares = [Fraction(share) for share in typed or ["1"] * max(len(request.arms), 2)]
    except (ValueError, ZeroDivisionError):
        shares = []
    if len(shares) < 2 or min(shares) <= 0:
        raise InputError(
            f"{option('shares')} needs a positive number for each arm, as in "
            f"{option('shares', '2,1')}."
        )
    return [share / sum(shares) for share in shares]


def _arm_sizes(shares: list[Fraction], n: int) -> Ints:
    """By largest remainder. A tie goes to the earlier arm."""
    sizes = np.array([int(share * n) for share in shares])
    order = sorted(range(len(shares)), key=lambda arm: -(shares[arm] * n % 1))
    sizes[order[: n - sizes.sum()]] += 1
    return sizes


def _blocks(request: TableRequest, subjects: Subjects) -> pd.Series:
    if subjects.blocks is None:
        raise InputError(
            f"{option('method', request.method)} needs each unit's group. Give "
            f"{option('block', 'COL')}."
        )
    return subjects.blocks


def _covariates(request: TableRequest, subjects: Subjects) -> pd.DataFrame:
    if subjects.covariates is None:
        raise InputError(
            f"{option('method', request.method)} balances covariates. Give "
            f"{option('covariates', 'COL,COL')}."
        )
    return subjects.covariates


_ARGUMENTS: dict[str, Callable[[TableRequest, Subjects], object]] = {
    "units": lambda request, subjects: len(subjects.ids),
    "blocks": _blocks,
    "covariates": _covariates,
    "base": lambda request, subjects: _built(
        request, implied_method(request), replace(subjects, covariates=None)
    ),
}
"""What a row of the catalogue can take from a table."""
_BUILDERS = {
    "complete": _complete,
    "bernoulli": _bernoulli,
    "blocked": _blocked,
    "exposure": _exposure_design,
    "graph-clusters": _graph_clusters,
    "two-stage": _two_stage,
    "switchback": _switchback,
}
"""The designs whose options mean something other than their keywords."""
