"""Carry a plan out on a later table. An option that the user gives replaces the plan's."""

from contextlib import suppress
from copy import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Bools, Ints
from designs.bipartite.weights import Weights
from designs.errors import InputError
from designs.exposures.mappings import exposure_for
from designs.messages import option
from optvb.advice.assignment.facts import Facts
from optvb.analysis.measurements import Measurements
from optvb.analysis.recipe import Analysis
from optvb.estimators.linear import as_estimator
from optvb.io.columns import match_ids
from optvb.io.edges import Edges, read_weights
from optvb.io.frames import frame_grid
from optvb.io.record import DesignRecord, design_fingerprint
from optvb.io.registration import Registration, is_ordered
from optvb.io.table import Table
from optvb.tabular import mappings, options, recipes, sources
from optvb.tabular.experiment import (
    DECLARING,
    Randomization,
    assigned,
    recorded,
    require_as_recorded,
    treatment_column,
)
from optvb.tabular.options import OPTIONS, TableRequest
from optvb.tabular.registered import as_plain, open_plan, recognized, with_periods
from optvb.tabular.review import review_table
from optvb.tabular.values import Held

_REPORTING = ("outcome", "adjust", "joint_test")
_AS_FIELDS = ("estimator", "min_probability", "draws", "seed", *options.BOUNDING.names)
"""The options that are fields of an `Analysis` as they stand."""
_MAPPING = {"exposure", "contrast", *mappings.MAPPING_OPTIONS}


@dataclass(frozen=True)
class AsPlanned:
    """A plan, and the table on which it is carried out."""

    plan: Registration
    request: TableRequest
    """The user's options, and the plan's for the outcomes and the question where those lack."""
    chosen: frozenset[str]
    """The options that the user gave."""
    table: Table
    ids: pd.Index
    """The plan's id for each row."""
    changed: dict[str, Bools]
    """The rows in which a column differs from the planned table's."""
    experiment: Randomization
    drawn_from: str | None
    """The fingerprint of the plan that `optvb assign` drew from, if it was one."""

    @classmethod
    def open(cls, given: TableRequest) -> "AsPlanned":
        """Read the plan and the table, and check the assignment against the plan's design."""
        plan = open_plan(given)
        request = _filled_in(given, plan)
        table = sources.open_units(request)
        request = replace(request, outcome=sources.outcome_columns(request, table))
        request = with_periods(request, table, plan)
        ids, changed = recognized(request, table, plan)
        experiment, drawn_from = _experiment(request, plan, table, ids)
        return cls(plan, request, given.given, table, ids, changed, experiment, drawn_from)

    def analyses(self) -> list[Analysis]:
        """The plan's analyses, with what the user has changed."""
        planned = self.plan.analyses
        changes = self._changes()
        if self.plan.weights is not None or self.chosen.isdisjoint(_MAPPING):
            return [replace(analysis, **changes) for analysis in planned]
        shared = replace(planned[0], term=None, control=None, **changes)
        found = mappings.contrasts_for(self._mapping(), self.experiment, self.table, self.ids)
        return [replace(shared, exposure=exposure, contrast=each) for exposure, each in found]

    def measurements(self, labels: pd.Index | None) -> Measurements:
        """In the order of `labels`. Subgroups and weights are the plan's, unless they are named."""
        kept = [role for role in self.plan.asked if role not in self.chosen]
        unread: dict[str, Any] = dict.fromkeys(kept)
        request = replace(self.request, **unread, given=self.request.given - set(kept))
        data = recipes.measurements(request, self.table, self.ids, labels)
        asked = self.plan.asked.loc[self.ids if labels is None else labels]
        columns = {
            role: column.array if is_ordered(column) else column.to_numpy(na_value=np.nan)
            for role, column in asked[kept].items()
        }
        return replace(data, columns={**data.columns, **columns})

    def weights(self) -> Weights:
        """A marketplace's graph, with its measured units in the order of the rows."""
        assert self.plan.weights is not None
        if self.request.edges is not None:
            edges = sources.open_edges(self.request)
            return read_weights(edges, self.request.weight, self.ids, self.plan.design.labels)
        rows = self.plan.ids.get_indexer(self.ids)
        return Weights(self.plan.weights.matrix[rows], self.ids, self.plan.design.labels)

    def _changes(self) -> dict[str, Any]:
        request = self.request
        planned = self.plan.analyses[0]
        changes = {"missing": request.missing, "confidence_level": request.confidence_level}
        changes |= {"question": recipes.open_choices(request)["question"], **request.workers}
        for name in self.chosen.intersection([*_AS_FIELDS, "constraints"]):
            changes["rng" if name == "seed" else name] = getattr(request, name)
        if "min_probability" in self.chosen:
            changes["drop_unexposable"] = True
        elif "drop_unexposable" in self.chosen:
            changes["drop_unexposable"] = request.drop_unexposable
            changes["min_probability"] = planned.min_probability * request.drop_unexposable
        if "subset" in self.chosen:
            changes["units"] = recipes.read_subset(request, self.table, self.ids)
        if not self.chosen.isdisjoint(["covariates", "categorical"]):
            changes["covariates"] = recipes.read_adjustment(request, self.table, self.ids)
        elif not as_estimator(request.estimator).fits_model:
            changes["covariates"] = None
        else:
            sources.require_earlier(
                request, self.table, self.plan.options.get("covariates", []), "be a covariate"
            )
        return changes

    def _mapping(self) -> TableRequest:
        """The request for another contrast or mapping, with the rest as the plan has it."""
        request = self.request
        analyses = self.plan.analyses
        exposure = exposure_for(self.plan.design, analyses[0].exposure)
        planned = {name: x for name, x in self.plan.options.items() if name in _MAPPING}
        defaults: dict[str, Any] = {"contrast": tuple(each.contrast for each in analyses)}
        is_another_kind = request.exposure not in (None, planned.get("exposure", "neighbor"))
        if not is_another_kind:
            defaults |= planned
            if exposure.interferes and not planned:  # it came from Python
                defaults["exposure"] = exposure
        defaults.pop("edges", None)
        if "edges" in planned and isinstance(request.exposure, str | None):
            defaults["edges"] = _as_edges(exposure.adjacency, pd.Index(self.plan.design.labels))
        defaults = {name: x for name, x in defaults.items() if name not in self.chosen}
        return replace(request, given=request.given.union(defaults), **defaults)


def _filled_in(request: TableRequest, plan: Registration) -> TableRequest:
    """With the plan's value for each option that is left out, and that says how to read a table."""
    first = plan.analyses[0]
    repeated = {x for x in DECLARING if as_plain(getattr(request, x)) == plan.options.get(x)}
    request = replace(request, given=request.given - repeated)
    request.refuse([*DECLARING, "bound"], f"{option('plan')} has the whole design")
    values = {name: plan.options[name] for name in _REPORTING if name in plan.options}
    values |= asdict(first.question) | {"bipartite": plan.weights is not None}
    values |= {name: getattr(first, name) for name in ("estimator", "missing", "confidence_level")}
    if request.edges is not None:
        reading = ("source", "target", "undirected", "weight")
        values |= {name: plan.options[name] for name in reading if name in plan.options}
    else:
        request.refuse(["weight"], f"there are no {option('edges')} beside the plan's")
    if request.covariates or request.categorical:
        labels = plan.options.get("categorical", [])
        values["categorical"] = [name for name in request.covariates if name in labels]
        values["fill_missing"] = plan.options.get("fill_missing", False)
    elif request.fill_missing and not plan.options.get("fill_missing"):
        request.refuse(["fill_missing"], f"there are no {option('covariates')} beside the plan's")
    if "subset" in plan.options:
        values["subset"] = plan.options["subset"]
    values = {name: tuple(x) if isinstance(x, list) else x for name, x in values.items()}
    request = replace(
        request, **{name: x for name, x in values.items() if name not in request.given}
    )
    if plan.weights is not None and request.estimator == "erl":
        request = replace(request, estimator="hajek")  # the default, which means plain ERL there
    if not request.outcome:
        raise InputError(f"The plan names no outcome. Give {option('outcome', 'COL')}.")
    if request.bipartite != (plan.weights is not None):
        kind = "a" if plan.weights is not None else "not a"
        request.refuse(["bipartite"], f"{request.plan} is {kind} plan for a bipartite experiment")
    usual = {name for name, row in OPTIONS.items() if getattr(request, name) == row.default}
    return replace(request, given=request.given.union(values) - (usual - {"id"}))


def _experiment(
    request: TableRequest, plan: Registration, table: Table, ids: pd.Index
) -> tuple[Randomization, str | None]:
    """The plan's design with its assignment, and the plan that a record says it was drawn from."""
    design = plan.design
    record = None
    if isinstance(request.design, Held):
        _require_design(request, plan, request.design.value)
    elif request.design is not None:
        record, fingerprint = DesignRecord.load(request.design)
        _require_design(request, plan, record.design)
    if plan.weights is not None and request.assignment is not None:
        column = request.id_column(plan.id_column or "id")
        table = sources.open_table(request, request.assignment, [column], None)
        column = column if table.has(column) else "id"
        ids = match_ids(table, column, pd.Index(design.labels), str(request.plan))
    elif plan.weights is not None:
        if record is None:
            raise InputError(
                "The table lists the side that is measured. For the side that is treated, give "
                f"{option('design', 'FILE')}, or {option('assignment', 'FILE')} with "
                f"{option('treatment', 'COL')}."
            )
        request.refuse(["treatment"], f"it names a column of {option('assignment')}")
        return recorded(request, record, fingerprint), record.plan
    if record is not None:
        experiment = recorded(request, record, fingerprint)
        require_as_recorded(request, table, experiment, ids)
        return replace(experiment, design=design), record.plan
    z = pd.Series(design.check(pd.Series(_arms(request, plan, table), ids)), design.labels)
    if plan.weights is not None:  # any other table is reviewed with its outcomes
        review_table(request, table, ids, Facts(design, z.to_numpy()))
    return Randomization(design, plan.arms, design.arms == 2, z, "as planned"), None


def _arms(request: TableRequest, plan: Registration, table: Table) -> Ints:
    """Each row's arm: by its name, or else by the number that `Plan.assign` gives it."""
    column = treatment_column(request)
    try:
        return assigned(request, table, column, plan.design, plan.arms, request.plan)
    except InputError:
        with suppress(InputError):
            numbers = list(map(str, range(plan.design.arms)))
            return assigned(request, table, column, plan.design, numbers, request.plan)
        raise


def _require_design(request: TableRequest, plan: Registration, design: Any) -> None:
    if isinstance(request.design, Held) and design.n == plan.design.n:
        design = copy(design)  # the plan's own has the table's ids as text
        design.labels = plan.design.labels
    if design_fingerprint(design) != design_fingerprint(plan.design):
        raise InputError(
            f"{request.design} is not the design of {request.plan}. Check the paths. If the "
            f"experiment did not follow the plan's design, leave out {option('plan')}."
        )


def _as_edges(adjacency: Any, ids: pd.Index) -> Edges:
    source, target = adjacency.nonzero()
    ends = pd.DataFrame({"source": ids[source], "target": ids[target]})
    edges = Edges(frame_grid(ends, "The plan's network"))
    edges.directed = True
    return edges
