"""Every exposure mapping. Each is stored with its units in the design's order."""

from collections.abc import Hashable
from typing import Any

from designs.classical.bernoulli import Bernoulli
from designs.design import Design
from designs.exposures.carryover import CarryoverExposure
from designs.exposures.counts import CountExposure, ShareExposure
from designs.exposures.crossed import CrossedExposure
from designs.exposures.everyone import GlobalExposure
from designs.exposures.mappings import CustomExposure, Exposure, OwnArm
from designs.exposures.neighbors import NeighborExposure
from designs.exposures.network import NetworkExposure
from designs.exposures.staged import OfTreatments
from optvb.io.saved.designs import read_timeline, timeline_fields
from optvb.io.saved.functions import StandIn, probe_fields
from optvb.io.saved.labels import from_json, labels_fields, read_labels, to_json
from optvb.io.saved.records import Fields, Kind, Kinds, Record, csr_fields


def exposure_fields(exposure: Exposure, design: Design) -> Fields:
    return EXPOSURES.fields(exposure, design) | {
        "levels": [to_json(level) for level in exposure.levels],
        "labels": labels_fields(exposure.labels),
    }


def read_exposure(record: Record, design: Design) -> Exposure:
    exposure = EXPOSURES.build(record, design)
    record.require(exposure.levels == _levels(record), "levels", "be those of the mapping")
    exposure.labels = read_labels(record, "labels", design.n)
    return exposure


def _levels(record: Record) -> tuple[Hashable, ...]:
    levels = tuple(map(from_json, record.get("levels", list)))
    record.require(len(set(levels)) == len(levels), "levels", "be distinct")
    return levels


def _own_arm(record: Record, design: Design) -> OwnArm:
    record.require(len(levels := _levels(record)) >= design.arms, "levels", "name every arm")
    return OwnArm(levels)


def _graph_fields(exposure: NetworkExposure, design: Design) -> Fields:
    return {"graph": csr_fields(exposure.adjacency, values=False)}


def _on_graph(cls: Any, record: Record, design: Design, **options: Any) -> NetworkExposure:
    exposure = cls(record.csr("graph", design.n, design.n), **options)
    exposure.require_fit(design.n, design.arms, "design")
    return exposure


def _neighbor(record: Record, design: Design) -> NetworkExposure:
    return _on_graph(NeighborExposure, record, design, levels=len(_levels(record)))


def _binned_fields(exposure: CountExposure | ShareExposure, design: Design) -> Fields:
    options = {"cuts": exposure.cuts, "own": exposure.own, "treated": exposure.treated}
    return _graph_fields(exposure, design) | options


def _binned(cls: type, record: Record, design: Design) -> NetworkExposure:
    cuts, own = record.items("cuts", float, int), record.get("own", bool)
    treated = record.optional("treated", record.items, int)
    return _on_graph(cls, record, design, cuts=cuts, own=own, treated=treated)


def _crossed_fields(exposure: CrossedExposure, design: Design) -> Fields:
    rules = [{"level": level, "any_of": rules} for level, rules in exposure.rules.items()]
    return _graph_fields(exposure, design) | {"arms": exposure.arms, "rules": rules}


def _crossed(record: Record, design: Design) -> NetworkExposure:
    rules = {rule.get("level", str): rule.items("any_of", dict) for rule in record.records("rules")}
    return _on_graph(CrossedExposure, record, design, arms=record.items("arms", str), rules=rules)


def _global_fields(exposure: GlobalExposure, design: Design) -> Fields:
    return _graph_fields(exposure, design) | {"threshold": exposure.threshold}


def _global(record: Record, design: Design) -> NetworkExposure:
    return _on_graph(GlobalExposure, record, design, threshold=record.number("threshold", 0, 1))


def _carryover_fields(exposure: CarryoverExposure, design: Design) -> Fields:
    return {"timeline": timeline_fields(exposure.timeline), "lags": exposure.lags}


def _carryover(record: Record, design: Design) -> CarryoverExposure:
    exposure = CarryoverExposure.__new__(CarryoverExposure)
    exposure.set_up(read_timeline("timeline", record, design.n), record.count("lags"), None)
    return exposure.for_design(design)


def _staged_fields(exposure: OfTreatments, design: Design) -> Fields:
    return {"mapping": exposure_fields(exposure.mapping, design)}


def _staged(record: Record, design: Design) -> Exposure:
    inner = record.record("mapping")
    is_staged = design.structure.second is not None
    record.require(is_staged, "mapping", "go with a design that has two stages")
    return OfTreatments(read_exposure(inner, Bernoulli(design.n)))


def _custom_fields(exposure: CustomExposure, design: Design) -> Fields:
    return probe_fields(exposure.user_function, design, design, exposure.level_codes)


def _custom(record: Record, design: Design) -> CustomExposure:
    function = StandIn.read(record, "exposure", design, design, design.n)
    return CustomExposure(function, _levels(record))


EXPOSURES = Kinds(
    "exposure mapping",
    Kind("own_arm", OwnArm, lambda *_: {}, _own_arm),
    Kind("neighbor", NeighborExposure, _graph_fields, _neighbor),
    Kind("count", CountExposure, _binned_fields, lambda *args: _binned(CountExposure, *args)),
    Kind("share", ShareExposure, _binned_fields, lambda *args: _binned(ShareExposure, *args)),
    Kind("crossed", CrossedExposure, _crossed_fields, _crossed),
    Kind("global", GlobalExposure, _global_fields, _global),
    Kind("carryover", CarryoverExposure, _carryover_fields, _carryover),
    Kind("of_treatments", OfTreatments, _staged_fields, _staged),
    Kind("function", CustomExposure, _custom_fields, _custom),
)
