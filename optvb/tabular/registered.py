"""From a planned table to its registration, and the way back from that to a later table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Bools
from designs.errors import InputError, collected_advice, counted, listing, warn
from designs.exposures.mappings import exposure_for
from designs.inputs import joint_codes
from optvb.analysis.recipe import Analysis
from optvb.io.columns import match_ids
from optvb.io.edges import read_weights
from optvb.io.registration import Registration, is_ordered
from optvb.io.table import Table
from optvb.tabular import sources
from optvb.tabular.experiment import DECLARING, Randomization
from optvb.tabular.options import TableRequest
from optvb.tabular.values import Held

_KEPT = [
    *("outcome", "adjust", "joint_test", "subset", "fill_missing", "period", "series"),
    *("exposure", "cuts", "threshold", "carryover", "source", "target", "undirected", "weight"),
    *DECLARING,
]
"""The options that a registration keeps beside its analyses."""
_SAME = 1e-6
"""Numbers this near are equal, since a file in single precision rounds them."""
_RELATED = 0.5
"""A column that agrees less with the plan's, on a scale from chance to 1, is another column."""


def register(
    request: TableRequest,
    table: Table,
    ids: pd.Index,
    experiment: Randomization,
    analyses: Sequence[Analysis],
    prediction: dict[str, Any],
) -> Registration:
    """The registration of a design with an analysis for each contrast. `ids` are the rows'."""
    analyses = [_in_order(analysis, ids) for analysis in analyses]
    options = {name: getattr(request, name) for name in _KEPT if name in request.given}
    options = {name: as_plain(x) for name, x in options.items() if as_plain(x) is not None}
    if "outcome" in options:
        options["outcome"] = list(sources.outcome_columns(request, table))
    if request.edges is not None:
        options["edges"] = True
    covariates = analyses[0].covariates
    # Filling in missing values adds columns of marks, which are not the table's.
    adjusting = [] if covariates is None else [name for name in covariates if table.has(name)]
    categorical = [name for name in adjusting if covariates[name].dtype.kind not in "biuf"]
    options |= {"covariates": adjusting, "categorical": categorical}

    with collected_advice():  # it was given when the plan read these columns
        columns = _planned_columns(request, table, adjusting, categorical)
        asked = {}
        if request.by and all(map(table.has, sources.column_names(table, request.by))):
            by = sources.subgroups(table, request.by)
            asked["by"] = by.array if is_ordered(by) else by.to_numpy(object, na_value=None)
        if request.unit_weight and table.has(request.unit_weight):
            asked["unit_weight"] = table.numbers(request.unit_weight)
        weights = None
        if request.bipartite:
            edges = sources.open_edges(request)
            weights = read_weights(edges, request.weight, ids, experiment.design.labels)
        has_ids = (
            table.identifies(request.id) and table.text(request.id).isin(ids.astype(str)).all()
        )
    return Registration(
        design=experiment.design,
        arms=list(experiment.arms),
        analyses=tuple(analyses),
        ids=ids,
        id_column=request.id if has_ids else None,
        row_numbers=np.asarray(table.rows, dtype=np.int64),
        options=options,
        columns=pd.DataFrame(columns, ids),
        asked=pd.DataFrame(asked, ids),
        weights=weights,
        prediction=prediction,
    )


def as_plain(value: Any) -> Any:
    """An option's value as a file holds it, or None for an object."""
    if isinstance(value, tuple | list):
        return list(value)
    return value if isinstance(value, str | int | float) else None


def _in_order(analysis: Analysis, ids: pd.Index) -> Analysis:
    """With its covariates and its subset in the order of `ids`."""
    tables = {name: getattr(analysis, name) for name in ("covariates", "units")}
    return replace(analysis, **{name: x.loc[ids] for name, x in tables.items() if x is not None})


def _planned_columns(
    request: TableRequest, table: Table, adjusting: list[str], categorical: list[str]
) -> dict[str, np.ndarray]:
    crossed = filter(None, (request.block, request.cluster, request.group, request.by))
    labels = [name for text in crossed for name in sources.column_names(table, text)]
    labels += [*categorical, *request.categorical]
    named = [*adjusting, *request.covariates, getattr(request, "baseline", None)]
    named += [request.unit_weight, request.subset, request.p, *labels]
    return {
        name: _values(table, name, name not in labels and not table.is_categorical(name))
        for name in named
        if isinstance(name, str) and table.has(name)
    }


def _values(table: Table, name: str, is_number: bool) -> np.ndarray:
    if is_number:
        return table.numbers(name)
    return table.labels(name, complete=False).to_numpy(object, na_value=None)


def open_plan(request: TableRequest) -> Registration:
    """The registration that the option `plan` holds or names."""
    assert request.plan is not None
    if isinstance(request.plan, Held):
        return request.plan.value
    return Registration.load(request.plan)


def with_periods(request: TableRequest, table: Table, plan: Registration) -> TableRequest:
    """The plan's columns of periods and series, if the table has them."""
    if request.period is not None or not table.has(plan.options.get("period", "")):
        return request
    return replace(request, period=plan.options["period"], series=plan.options.get("series"))


def recognized(
    request: TableRequest, table: Table, plan: Registration
) -> tuple[pd.Index, dict[str, Bools]]:
    """The plan's id for each row, and for each column that has changed, the rows in which it has.

    A table that is not the plan's is refused.
    """
    ids, by_position = _row_ids(request, table, plan)
    compared = [name for name in plan.columns if table.has(name)]
    changed = {}
    unrelated = []
    moved = []
    for name in compared:
        planned = plan.columns[name].loc[ids]
        is_number = planned.dtype.kind == "f"
        with collected_advice():  # the user has not asked for this column to be read
            found = pd.Series(_values(table, name, is_number), ids)
        differs, agreement = (_compare_numbers if is_number else _compare_labels)(planned, found)
        if differs.any():
            changed[name] = differs
            if by_position and _is_rearranged(planned, found):
                moved.append(name)
        if agreement < _RELATED:
            unrelated.append(name)
    if unrelated and (by_position or 2 * len(unrelated) >= len(compared)):
        remedy = "Check that the files belong together."
        if by_position:
            remedy = "The plan has no ids, so give its own table, with the rows in their order."
        raise InputError(
            f"{request.plan} is a plan for another table: the values of {listing(unrelated)} have "
            f"little to do with those that it was made from. {remedy} If such a column was "
            "measured again, rename it, and the plan's own values are used."
        )
    if moved:
        raise InputError(
            f"The rows seem to be in another order than when {request.plan} was made: the values "
            f"of {listing(moved)} are the planned ones, but in other rows. The plan has no ids, so "
            "put the rows back in their order. If such a column was corrected, rename it, and the "
            "plan's own values are used."
        )
    if by_position and not compared and _order_matters(request, plan):
        warn(
            f"{request.plan} has no ids, so the rows must be in the order of the planned table.",
            kind="rows_by_position",
        )
    return ids, changed


def _order_matters(request: TableRequest, plan: Registration) -> bool:
    """Whether a row takes anything from the plan or the record, and units are not all alike."""
    interferes = exposure_for(plan.design, plan.analyses[0].exposure).interferes
    is_plain = plan.design.is_exchangeable and not (interferes or len(plan.columns.columns))
    return isinstance(request.design, Path) or not is_plain


def _row_ids(request: TableRequest, table: Table, plan: Registration) -> tuple[pd.Index, bool]:
    """The plan's id for each row, and whether only the rows' order tells it."""
    column = request.id_column(plan.id_column or "id")
    whose = str(request.plan)
    timeline = None
    if plan.weights is None:
        exposure = exposure_for(plan.design, plan.analyses[0].exposure)
        timeline = plan.design.structure.timeline or exposure.timeline
    try:
        if timeline is not None and not (plan.id_column and table.has(column)):
            labels = pd.Index(plan.design.labels)
            return sources.matched_ids(request, table, column, labels, whose, timeline), False
        if plan.id_column or "id" in request.given:
            return match_ids(table, column, plan.ids, whose), False
    except InputError as error:
        error.args = (error.message + " Or is it a plan for another table?",)
        raise
    with suppress(InputError):  # `optvb assign` numbers the units, and the table may have that
        return match_ids(table, column, plan.ids, whose), False
    if len(table.rows) != len(plan.ids):
        raise InputError(
            f"{whose} is a plan for another table: it has {counted(len(plan.ids), 'unit')}, and "
            f"this one has {len(table.rows):,}. Give each unit one row, even if its outcome is "
            "missing."
        )
    # Numbers that ascend may have been given afresh. Others are a sorted data frame's index.
    positions = pd.Index(plan.row_numbers).get_indexer(table.rows)
    if (positions >= 0).all() and (np.diff(table.rows) < 0).any():
        return plan.ids[positions], False
    return plan.ids, True


def _is_rearranged(planned: pd.Series, found: pd.Series) -> bool:
    """Whether the two have the same values, each as often, in whatever order."""
    if planned.dtype.kind == "f":
        return not _compare_numbers(planned.sort_values(), found.sort_values())[0].any()
    codes = pd.factorize(np.r_[planned.to_numpy(object), found.to_numpy(object)])[0]
    return np.array_equal(*np.sort(codes.reshape(2, -1)))


def _compare_numbers(planned: pd.Series, found: pd.Series) -> tuple[Bools, float]:
    """Where they differ, and their agreement: the share of equal values, or their correlation."""
    old = planned.to_numpy(float)
    new = found.to_numpy(float)
    known = np.isfinite(old) & np.isfinite(new)
    spread = old[known].std() if known.any() else 0.0
    differs = ~np.isclose(new, old, rtol=_SAME, atol=_SAME * spread, equal_nan=True)
    if not (differs & known).any():
        return differs, 1.0
    varies = spread > 0 and np.ptp(new[known]) > 0
    correlation = abs(np.corrcoef(old[known], new[known])[0, 1]) if varies else 0.0
    return differs, max(correlation, _beyond_chance(old[known], ~differs[known]))


def _compare_labels(planned: pd.Series, found: pd.Series) -> tuple[Bools, float]:
    """Where they differ, and their agreement. Groups that were only renamed agree fully."""
    both = np.r_[planned.to_numpy(object), found.to_numpy(object)]
    old, new = np.split(pd.factorize(both)[0], 2)
    differs = old != new
    known = (old >= 0) & (new >= 0)
    if not (differs & known).any():
        return differs, 1.0
    groups = joint_codes(old[known], new[known]).max() + 1
    is_renamed = groups == len(np.unique(old[known])) == len(np.unique(new[known]))
    return differs, 1.0 if is_renamed else _beyond_chance(old[known], ~differs[known])


def _beyond_chance(planned: np.ndarray, is_equal: Bools) -> float:
    """The share of equal values, rescaled to be 0 for shuffled rows and 1 for no change."""
    shares = np.unique(planned, return_counts=True)[1] / len(planned)
    chance = shares @ shares
    return float((is_equal.mean() - chance) / (1 - chance) if chance < 1 else is_equal.mean())
