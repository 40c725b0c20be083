"""Warn when the clusters that `assign --edges` finds leave many units out of a global effect."""

from pathlib import Path

import numpy as np
from scipy import sparse

import designs
from designs.arrays import Ints, one_hot
from designs.design import Design
from designs.errors import collected_advice, counted, warn
from designs.inputs import Groups
from optvb.display.shell import quoted
from optvb.io.edges import read_network
from optvb.tabular import sources
from optvb.tabular.options import READING, TableRequest

_LEAST_CHANCE = 0.01
_ENOUGH = 0.9
"""A plan covers the units whose exposures have that chance, and asks for this share of them."""
_COUNTS = (100, 30, 10)


def review_global_reach(request: TableRequest, design: Design) -> None:
    """Say what share a global effect would cover, and what would cover more."""
    with collected_advice():  # it was given when the design was built
        network = read_network(sources.open_edges(request), design.labels)
    p = 0.5 if request.p is None else float(request.p)
    clusters = Groups.parse(design.clusters, "clusters")
    covered = _covered(network, clusters.codes, p)
    if covered >= _ENOUGH:
        return
    files = _files(request)
    text = (
        f"These {counted(len(clusters.names), 'cluster')} serve a global effect poorly. Only "
        f"{np.floor(100 * covered):.0f}% of the units have a chance of {_LEAST_CHANCE} or more of "
        "being treated with all their neighbours, and of being untreated with them all. If that "
        "is the effect you want, compare designs with\n"
        f"  optvb plan {files} --exposure global"
    )
    count, share = _better_count(network, p)
    if share > covered:
        assert isinstance(request.units, Path)
        chance = "" if request.p is None else f" --p {p}"
        out = quoted(f"{request.units.stem}-graph-clusters.csv")
        text += (
            f"\nor draw from fewer and larger clusters, which cover about {share:.0%}:\n"
            f"  optvb assign {files} --method graph-clusters --cluster-count {count}{chance} "
            f"--out {out}"
        )
    warn(text, kind="poor_global_reach")


def _covered(network: sparse.csr_array, clusters: Ints, p: float) -> float:
    """A unit that touches k clusters is treated with all its neighbours with probability pᵏ."""
    membership = one_hot(clusters)
    touched = ((membership + network @ membership) != 0).sum(axis=1)
    return float(np.mean(min(p, 1 - p) ** touched >= _LEAST_CHANCE))


def _better_count(network: sparse.csr_array, p: float) -> tuple[int, float]:
    """The most graph clusters that cover enough, or else the fewest; and the share they cover."""
    found = 0, 0.0
    for count in (count for count in _COUNTS if 2 * count <= network.shape[0]):
        found = count, _covered(network, designs.graph_clusters(network, count, rng=0), p)
        if found[1] >= _ENOUGH:
            break
    return found


def _files(request: TableRequest) -> str:
    """The arguments that name the two tables and say how to read them."""
    words = [str(request.units)]
    for name in ("edges", "source", "target", *READING.names):
        if name in request.given:
            words += [f"--{name.replace('_', '-')}", str(getattr(request, name))]
    return " ".join(map(quoted, words + ["--undirected"] * request.undirected))
