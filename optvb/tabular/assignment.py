"""From a table of units and a request to an assignment, with the record of how it was drawn."""

import secrets
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import designs
from designs.arrays import Ints, one_hot
from designs.design import Design
from designs.errors import InputError, collected_advice, counted, listing, warn
from designs.inputs import Groups, unit_names
from designs.messages import option
from optvb.display.shell import quoted
from optvb.io.edges import read_end, read_network
from optvb.io.record import DesignRecord
from optvb.tabular import options, sources
from optvb.tabular.experiment import DECLARING, planned
from optvb.tabular.options import TableRequest
from optvb.tabular.registered import open_plan, recognized, with_periods
from optvb.tabular.sources import Subjects

_SEEDS = 10**9
_LEAST_CHANCE = 0.01
_ENOUGH = 0.9
"""A plan covers the units whose exposures have that chance, and asks for this share of them."""
_COUNTS = (100, 30, 10)


def draw(request: TableRequest) -> tuple[DesignRecord, str | None, pd.DataFrame | None]:
    """Draw an assignment, from a new design, a planned one or a recorded one.

    Returns its record, the fingerprint of the record that it came from, and the units' covariates.
    """
    found: tuple[DesignRecord, str | None, pd.DataFrame | None]
    if request.plan is not None:
        found = _from_plan(request)
    elif isinstance(request.design, Path):
        found = _again(request, request.design)
    else:
        found = _new(request)
    _review(found[0], is_new=request.design is None or request.seed is not None)
    return found


def _new(request: TableRequest) -> tuple[DesignRecord, None, pd.DataFrame | None]:
    seed = secrets.randbelow(_SEEDS) if request.seed is None else request.seed
    on_network = "exposure" if request.cluster_count is None else "graph-clusters"
    method = request.method or (on_network if request.edges else None)
    request = replace(request, seed=seed, method=method)
    if not request.bipartite:
        request.refuse(["weight"], f"it needs {option('bipartite', True)}")
        if method not in ("exposure", "graph-clusters"):
            request.refuse(["edges"], f"the {method} design does not use a network")
    subjects = _subjects(request)
    experiment = planned(request, subjects)
    if method == "exposure" and not request.bipartite:
        _review_global_reach(request, experiment.design)
    z = experiment.design.sample(rng=seed)
    record = DesignRecord(
        experiment.design, seed, z, experiment.arms, request.id, request.bipartite
    )
    return record, None, subjects.covariates


def _from_plan(request: TableRequest) -> tuple[DesignRecord, None, pd.DataFrame | None]:
    unused = [*DECLARING, *options.BIPARTITE.names, *options.COVARIATES.names, "edges", "design"]
    request.refuse(unused, f"{option('plan')} has the whole design")
    plan = open_plan(request)
    if request.units:
        units = sources.open_units(request)
        if changed := recognized(with_periods(request, units, plan), units, plan)[1]:
            warn(
                f"{listing(changed)} has changed since planning. The design and the analysis keep "
                "the planned values. To use the new ones, plan again before you assign.",
                kind="changed_since_planning",
            )
    seed = secrets.randbelow(_SEEDS) if request.seed is None else request.seed
    z = plan.design.sample(rng=seed)
    bipartite = plan.weights is not None
    id_column = plan.id_column or "id"
    record = DesignRecord(plan.design, seed, z, plan.arms, id_column, bipartite, plan.fingerprint)
    covariates = plan.analyses[0].covariates
    has_balance = not (bipartite or covariates is None or covariates.isna().any(axis=None))
    return record, None, covariates if has_balance else None


def _again(request: TableRequest, path: Path) -> tuple[DesignRecord, str, pd.DataFrame | None]:
    unused = [*DECLARING, *options.BIPARTITE.names, "edges"]
    request.refuse(unused, f"{option('design')} has the whole design")
    record, fingerprint = DesignRecord.load(path)
    design, covariates = record.design, None
    if request.units:
        request = replace(request, id=request.id_column(record.id_column))
        units = sources.open_units(request)
        ids = sources.matched_ids(
            request, units, request.id, design.labels, str(path), design.structure.timeline
        )
        covariates = sources.complete_covariates(request, units, ids)
    else:
        request.refuse(options.COVARIATES.names, "there is no file of UNITS")
    if request.seed is not None:
        record = replace(record, seed=request.seed, assignment=design.sample(rng=request.seed))
    elif not np.array_equal(design.sample(rng=record.seed), record.assignment):
        warn(
            f"Seed {record.seed} does not give the recorded assignment here, as can happen with "
            "other versions of optvb or NumPy. The recorded one is written.",
            kind="seed_differs",
        )
    return record, fingerprint, covariates


def _subjects(request: TableRequest) -> Subjects:
    if request.units is None:
        request.refuse(["block", "cluster", *options.COVARIATES.names], "there is no file of UNITS")
        edges = sources.open_edges(request)
        return Subjects(read_end(edges, "target")[1], edges=edges)
    units = sources.open_units(request)
    if "id" in request.given or request.edges or request.period or units.has(request.id):
        ids = sources.ids_of(request, units)
    else:
        warn(
            f"{units.place} has no column 'id', so its units get the ids 1, 2, ... from the top. "
            f"If it has ids under another name, give {option('id')}.",
            kind="no_ids",
        )
        ids = pd.RangeIndex(1, len(units.rows) + 1).astype(str)
    return replace(
        Subjects.read(request, units, ids),
        covariates=sources.complete_covariates(request, units, ids),
    )


def _review(record: DesignRecord, *, is_new: bool) -> None:
    """What would spoil the analysis is better known before the experiment."""
    design = record.design
    if design.caveat:
        warn(design.caveat, kind="design_caveat")
    # A saturation of 0 or 1 has an arm that is meant to be empty.
    shares = getattr(design, "shares", ()) if design.structure.second else ()
    meant = [share == extreme for share in shares for extreme in (1, 0)] or [False] * design.arms
    chances = design.arm_probabilities
    leftovers = option("leftovers", "random")
    empty = [arm for k, arm in enumerate(record.arms) if not (record.counts[arm] or meant[k])]
    if empty and is_new:
        remedy = "Use a design with more units or clusters to draw, or other shares."
        if design.blocks is not None and chances is not None and not chances.all():
            remedy = f"Its share of each block is rounded to nothing. Give {leftovers}."
        raise InputError(f"No unit drew arm {listing(empty)}, so it is empty. {remedy}")
    if chances is not None and (lacking := (chances == 0).any(axis=0) & ~np.array(meant)).any():
        arm = lacking.argmax()
        barred = unit_names(design.labels, np.flatnonzero(chances[:, arm] == 0))
        warn(
            f"{counted(len(barred), 'unit')} can never get arm {record.arms[arm]!r}, so no effect "
            f"of it can be estimated for {listing(barred)}. Merge small blocks, change the "
            f"arms' sizes, or give {leftovers}.",
            kind="barred_arm",
        )
    elif empty:
        warn(
            f"No unit drew arm {listing(empty)}. Use a design with more units or clusters to draw.",
            kind="empty_arm",
        )


def _review_global_reach(request: TableRequest, design: Design) -> None:
    """Warn if the clusters leave many units out of a global effect, and say what covers more."""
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
    for name in ("edges", "source", "target", *options.READING.names):
        if name in request.given:
            words += [f"--{name.replace('_', '-')}", str(getattr(request, name))]
    return " ".join(map(quoted, words + ["--undirected"] * request.undirected))
