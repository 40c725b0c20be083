"""From a table of units and a request to an assignment, with the record of how it was drawn."""

import secrets
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from designs.errors import InputError, counted, listing, warn
from designs.inputs import unit_names
from designs.messages import option
from optvb.io.edges import read_end
from optvb.io.record import DesignRecord
from optvb.tabular import options, sources
from optvb.tabular.experiment import DECLARING, planned
from optvb.tabular.global_reach import review_global_reach
from optvb.tabular.options import TableRequest
from optvb.tabular.registered import open_plan, recognized, with_periods
from optvb.tabular.sources import Subjects

_SEEDS = 10**9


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
        review_global_reach(request, experiment.design)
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
