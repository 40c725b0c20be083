"""Save and load designs. A design that was found by search is stored as its result."""

import os
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from designs.arrays import Floats
from designs.balancing.allocation import KernelAllocation
from designs.balancing.rerandomized import Rerandomized
from designs.balancing.walk import GSW
from designs.bipartite.design import ExposureDesign
from designs.classical.bernoulli import Bernoulli
from designs.classical.clustered import Clustered
from designs.classical.custom import Custom
from designs.classical.enumerated import Enumerated
from designs.classical.fixed import Blocked, BlockedShares, Complete, FixedSizes, Paired
from designs.classical.two_stage import TwoStage
from designs.design import Design
from designs.errors import InputError
from designs.inputs import Groups
from designs.memory import require_memory
from designs.timeline import Timeline
from optvb.io.saved.archive import Archive, read
from optvb.io.saved.labels import labels_fields, read_labels
from optvb.io.saved.records import Fields, Kind, Kinds, Record, csr_fields

D = TypeVar("D", bound=Design)

_SOLVERS = ("branch_and_bound", "highs", "local_search", "relaxation")


def save_design(path: str | os.PathLike[str], design: Design, notes: Fields) -> str:
    """Write a design with the caller's own content, and return the fingerprint of both."""
    archive = Archive.of("design", {"design": design_fields(design), "notes": notes})
    archive.write(path, _annotated)
    return archive.fingerprint


def load_design(path: str | os.PathLike[str]) -> tuple[Design, Fields, str]:
    """The design, the notes and the fingerprint."""
    (design, notes), fingerprint = read(path, "design", _annotated)
    return design, notes, fingerprint


def _annotated(record: Record) -> tuple[Design, Fields]:
    return read_design(record, "design"), record.get("notes", dict)


def design_fields(design: Design) -> Fields:
    """A user's own subclass is code, as a sampler is, so it is stored as a `Custom` design."""
    known = type(design) in DESIGNS.by_class
    own = DESIGNS.fields(design) if known else {"kind": "custom", **_custom_fields(design)}
    sizes = {"n": int(design.n), "arms": int(design.arms)}
    return own | sizes | {"labels": labels_fields(design.labels)}


def read_design(record: Record, name: str) -> Design:
    return DESIGNS.build(record.record(name))


def _blank(cls: type[D], record: Record, arms: int | None = None) -> D:
    """A design with only the fields that all have."""
    design, n = cls.__new__(cls), record.count("n", 1)
    Design.__init__(design, n, record.count("arms", 2), read_labels(record, "labels", n))
    record.require(arms in (None, design.arms), "arms", f"be {arms}")
    require_memory(8.0 * n * design.arms, f"A design of {n:,} units", "Use a larger machine.")
    return design


def _groups_fields(groups: Groups) -> Fields:
    return {"codes": groups.codes, "names": labels_fields(groups.names)}


def _groups(record: Record, name: str, n: int) -> Groups:
    groups = record.record(name)
    codes = groups.codes("codes", n)
    names = read_labels(groups, "names", codes.max() + 1)
    groups.require(names is not None, "names", "be given")
    return Groups(codes, names)


def timeline_fields(timeline: Timeline) -> Fields:
    return {
        "periods": labels_fields(timeline.periods),
        "series": timeline.series and _groups_fields(timeline.series),
        "steps": timeline.steps,
    }


def read_timeline(name: str, record: Record, n: int) -> Timeline:
    part = record.record(name)
    periods = read_labels(part, "periods", n)
    part.require(periods is not None, "periods", "be given")
    series = None if part.fields.get("series") is None else _groups(part, "series", n)
    timeline = Timeline(periods, series, part.indices("steps", 2**63 - 1, n))
    part.require(timeline.spacings.all(), "steps", "be distinct in each series")
    return timeline


def _table_fields(table: Floats | None) -> Floats | None:
    return table[:1] if table is not None and (table == table[0]).all() else table


def _table(name: str, record: Record, design: Design) -> Floats:
    """Each arm's chance, from one row for all units or one for each."""
    table = record.chances(name, None, design.arms)
    record.require(len(table) in (1, design.n), name, "have one row, or one for each unit")
    record.require(np.allclose(table.sum(axis=1), 1), name, "sum to 1 in each row")
    return np.broadcast_to(table, (design.n, design.arms))


def _bernoulli_fields(design: Bernoulli) -> Fields:
    return {"arm_probabilities": _table_fields(design.chance_table)}


def _bernoulli(record: Record) -> Bernoulli:
    design = _blank(Bernoulli, record)
    design.chance_table = _table("arm_probabilities", record, design)
    return design


def _fixed_fields(design: FixedSizes) -> Fields:
    blocks = {} if design.blocks is None else {"blocks": _groups_fields(design.grouped_units)}
    # Left out where there are none, so that a file from before they were kept saves as it was.
    matched = {} if design.matched_on is None else {"features": design.matched_on}
    return blocks | matched | {"arm_sizes": design.arm_sizes_by_block}


def _fixed(cls: type[FixedSizes], record: Record) -> FixedSizes:
    design = _blank(cls, record)
    if cls is Complete:
        groups = Groups(np.zeros(design.n, dtype=np.int64), pd.RangeIndex(1))
    else:
        groups = _groups(record, "blocks", design.n)
        design.blocks = groups.per_unit
    sizes = record.indices("arm_sizes", design.n + 1, len(groups.names), design.arms)
    record.require((sizes.sum(axis=1) == groups.sizes).all(), "arm_sizes", "fill each block")
    record.require(cls is not Paired or (sizes == [1, 1]).all(), "arm_sizes", "be 1 and 1")
    design.grouped_units, design.arm_sizes_by_block = groups, sizes
    if "features" in record.fields:
        design.matched_on = record.floats("features", design.n, None)
    return design


def _shares_fields(design: BlockedShares) -> Fields:
    return {"blocks": _groups_fields(design.grouped_units), "shares": design.given_shares}


def _shares(record: Record) -> BlockedShares:
    design = _blank(BlockedShares, record)
    shares = record.floats("shares", design.arms)
    record.require(shares.min() > 0 and np.isfinite(shares.sum()), "shares", "be positive")
    design.set_up(_groups(record, "blocks", design.n), shares, design.labels)
    return design


def _clustered_fields(design: Clustered) -> Fields:
    fields = {
        "clusters": _groups_fields(design.grouped_units),
        "design": design_fields(design.design),
    }
    if design.timeline is not None:
        fields["timeline"] = timeline_fields(design.timeline)
    return fields


def _clustered(record: Record, cls: type[Clustered] = Clustered) -> Any:
    inner = read_design(record, "design")
    design = _blank(cls, record, inner.arms)
    groups = _groups(record, "clusters", design.n)
    record.require(inner.n == len(groups.names), "design", "have one unit for each cluster")
    design.design, design.grouped_units, design.clusters = inner, groups, groups.per_unit
    design.blocks = None if inner.blocks is None else inner.blocks[groups.codes]
    if timeline := record.optional("timeline", read_timeline, record, design.n):
        design.timeline = timeline
    return design


def _two_stage_fields(design: TwoStage) -> Fields:
    return {
        "groups": _groups_fields(design.grouped_units),
        "design": design_fields(design.design),
        "shares": np.array(design.shares),
        "counts": design.treated_counts,
    }


def _two_stage(record: Record) -> TwoStage:
    inner = read_design(record, "design")
    design = _blank(TwoStage, record, 2 * inner.arms)
    groups = _groups(record, "groups", design.n)
    record.require(inner.n == len(groups.names), "design", "have one unit for each group")
    counts = record.indices("counts", design.n + 1, inner.n, inner.arms)
    record.require((counts <= groups.sizes[:, None]).all(), "counts", "fit in their groups")
    design.set_up(groups, inner, record.chances("shares", inner.arms), counts)
    return design


def _bipartite_fields(design: ExposureDesign) -> Fields:
    table = design.phi_table
    return _clustered_fields(design) | {
        "p": design.p,
        "phi": float(design.phi),
        "history": design.history,
        "weights": csr_fields(design.pooled_weights),
        "outcome_labels": labels_fields(design.outcome_labels),
        "tried": labels_fields(table.index),
        "summaries": [{"name": name, "values": table[name].to_numpy()} for name in table],
    }


def _bipartite(record: Record) -> ExposureDesign:
    design: ExposureDesign = _clustered(record, ExposureDesign)
    design.p, design.phi = record.number("p", 0, 1), record.number("phi", 0)
    design.history = record.floats("history", None)
    design.pooled_weights = record.csr("weights", None, design.design.n)
    design.outcome_labels = read_labels(record, "outcome_labels", design.pooled_weights.shape[0])
    columns = {
        x.get("name", str): x.array("values", "if", None) for x in record.records("summaries")
    }
    design.phi_table = pd.DataFrame(columns, read_labels(record, "tried", None))
    return design


def _enumerated_fields(design: Enumerated) -> Fields:
    return {"assignments": design.listed_rows, "probabilities": design.listed_chances}


def _enumerated(record: Record, cls: type[Enumerated] = Enumerated) -> Any:
    design = _blank(cls, record)
    design.listed_rows = record.indices("assignments", design.arms, None, design.n)
    design.listed_chances = record.chances("probabilities", len(design.listed_rows))
    record.require(np.isclose(design.listed_chances.sum(), 1), "probabilities", "sum to 1")
    return design


def _allocation_fields(design: KernelAllocation) -> Fields:
    return _enumerated_fields(design) | {
        "features": design.features,
        "strategy": design.strategy,
        "algorithm": design.algorithm,
        "candidates": design.candidates,
        "solver": design.solver,
    }


def _allocation(record: Record) -> KernelAllocation:
    design: KernelAllocation = _enumerated(record, KernelAllocation)
    design.features = record.floats("features", design.n, None)
    design.strategy = record.choice("strategy", ("mixed", "pure", "uniform"))
    design.algorithm = int(record.number("algorithm", 1, 3))
    design.candidates = record.count("candidates", 1)
    design.solver = record.choice("solver", _SOLVERS)
    return design


def _walk_fields(design: GSW) -> Fields:
    options = {"phi": design.phi, "rho": design.rho, "balanced": design.balanced}
    return options | {"features": design.features, "p": design.p}


def _walk(record: Record) -> GSW:
    design = _blank(GSW, record, 2)
    design.phi, design.rho = record.number("phi", 0, 1), record.number("rho", 0, 1)
    design.balanced = record.get("balanced", bool)
    design.features = record.floats("features", design.n, None)
    design.p = record.chances("p", design.n)
    record.require(((design.p > 0) & (design.p < 1)).all(), "p", "be above 0 and below 1")
    return design


def _rerandomized_fields(design: Rerandomized) -> Fields:
    return {
        "design": design_fields(design.design),
        "features": design.features,
        "threshold": design.threshold,
        "acceptance": design.acceptance,
    }


def _rerandomized(record: Record) -> Rerandomized:
    base = read_design(record, "design")
    design = _blank(Rerandomized, record, base.arms)
    record.require(base.n == design.n, "design", f"have {design.n} units")
    design.design, design.blocks, design.clusters = base, base.blocks, base.clusters
    design.features = record.floats("features", design.n, None)
    design.threshold = record.number("threshold", 0)
    design.acceptance = record.number("acceptance", 1e-300, 1 + 1e-9)
    return design


def _custom_fields(design: Design) -> Fields:
    groups = {"blocks": design.blocks, "clusters": design.clusters}
    return {"arm_probabilities": _table_fields(design.arm_probabilities)} | {
        name: None if values is None else _groups_fields(Groups.parse(values, name))
        for name, values in groups.items()
    }


def _custom(record: Record) -> Custom:
    design = _blank(Custom, record)
    design.sampler = _no_sampler
    design.chance_table = record.optional("arm_probabilities", _table, record, design)
    design.blocks, design.clusters = (
        None if record.fields.get(name) is None else _groups(record, name, design.n).per_unit
        for name in ("blocks", "clusters")
    )
    return design


def _no_sampler(rng: np.random.Generator) -> NoReturn:
    raise InputError(
        "This step draws from the design, whose sampler is missing, as a saved file holds no code. "
        "Estimating needs no sampler. For this step, build the design and the problem again."
    )


DESIGNS = Kinds(
    "design",
    Kind("bernoulli", Bernoulli, _bernoulli_fields, _bernoulli),
    Kind("complete", Complete, _fixed_fields, lambda record: _fixed(Complete, record)),
    Kind("blocked", Blocked, _fixed_fields, lambda record: _fixed(Blocked, record)),
    Kind("blocked_shares", BlockedShares, _shares_fields, _shares),
    Kind("paired", Paired, _fixed_fields, lambda record: _fixed(Paired, record)),
    Kind("clustered", Clustered, _clustered_fields, _clustered),
    Kind("two_stage", TwoStage, _two_stage_fields, _two_stage),
    Kind("exposure_design", ExposureDesign, _bipartite_fields, _bipartite),
    Kind("enumerated", Enumerated, _enumerated_fields, _enumerated),
    Kind("kernel_allocation", KernelAllocation, _allocation_fields, _allocation),
    Kind("gram_schmidt_walk", GSW, _walk_fields, _walk),
    Kind("rerandomized", Rerandomized, _rerandomized_fields, _rerandomized),
    Kind("custom", Custom, _custom_fields, _custom),
)
