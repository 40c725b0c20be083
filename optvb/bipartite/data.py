"""Line up the outcomes, assignment, design and weights of a bipartite experiment."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.bipartite.columns import pool_columns
from designs.bipartite.weights import Weights, require_edges
from designs.design import Design
from designs.errors import InputError, counted, listing
from designs.inputs import as_column, as_floats, labels_of, shared_labels, unit_names


@dataclass(frozen=True)
class BothSides:
    """One experiment, with the diversion units in the design's order."""

    outcomes: Floats
    assignment: Ints
    weights: sparse.csr_array
    labels: pd.Index | None
    """Of the outcome units."""
    name: str
    """Of the outcome."""

    @cached_property
    def exposures(self) -> Floats:
        return self.weights @ self.assignment


def line_up(outcome: Any, assignment: Any, design: Design, weights: Any) -> BothSides:
    """The checked data, or an error that names what does not fit."""
    if not isinstance(design, Design):
        raise TypeError("design must be the design of the diversion units, such as Bernoulli(m).")
    if design.arms != 2:
        raise InputError(
            f"ERL needs two arms, but the design has {design.arms}. Pool the arms into treated "
            "and control."
        )
    graph = Weights.parse(weights)
    order = _diversion_order(graph, design, labels_of(assignment))
    matrix = _in_design_order(graph, design, order)
    z = design.check(pd.Series(as_column(assignment, "assignment", design.n, order), order))
    labels = labels_of(outcome) if graph.outcome_labels is None else graph.outcome_labels
    named = isinstance(outcome, pd.Series) and outcome.name is not None
    name = str(outcome.name) if named else "outcome"
    return BothSides(_outcomes(outcome, graph, labels), z, matrix, labels, name)


def _diversion_order(graph: Weights, design: Design, given: pd.Index | None) -> pd.Index | None:
    """The labels of the design's units. `given` holds the assignment's."""
    known = graph.diversion_labels
    if design.labels is not None:
        return design.labels
    if known is None:
        return given
    if given is None:
        _require_evident_order(graph, known, "assignment")
        return known
    if design.is_exchangeable:
        return given
    if given.inferred_type == known.inferred_type == "integer" and known.is_monotonic_increasing:
        return given.sort_values()
    _positions(known, given)  # an unknown id is the more likely mistake
    return shared_labels(weights=known, assignment=given)


def _require_evident_order(graph: Weights, ids: pd.Index, name: str) -> None:
    if graph.from_edges and ids.inferred_type != "integer":
        raise InputError(
            f"{name} has no labels, so it cannot be matched to the edge table's ids "
            f"{listing(ids, 3)}. Give a Series or mapping keyed by id."
        )


def _positions(known: pd.Index, order: pd.Index) -> Ints:
    """Where each diversion unit of the weights is in `order`, which may hold others too."""
    if order.has_duplicates:
        repeated = listing(order[order.duplicated()].unique())
        raise InputError(f"Diversion unit {repeated} is listed more than once. List each once.")
    positions = order.get_indexer(known)
    if (positions < 0).any():
        raise InputError(
            f"The weights name diversion unit {listing(known[positions < 0])}, which is unknown "
            f"to the design or the assignment, whose ids are {listing(order, 3)}. Correct the "
            "ids, and read them with the same type everywhere."
        )
    return positions


def _in_design_order(graph: Weights, design: Design, order: pd.Index | None) -> sparse.csr_array:
    matrix, known, strangers = graph.matrix, graph.diversion_labels, ""
    if known is not None and order is not None and not known.equals(order):
        matrix = pool_columns(matrix, _positions(known, order), len(order))
        if len(known) < len(order) != design.n:
            strangers = f" The assignment has {listing(order[~order.isin(known)])}, with no edge."
    if matrix.shape[1] != design.n:
        raise InputError(
            f"There are {counted(matrix.shape[1], 'diversion unit')}, but the design has "
            f"{counted(design.n, 'unit')}.{strangers} The design assigns the diversion units: the "
            "columns of the weights, or the targets of the edges."
        )
    return matrix


def _require_same_units(known: pd.Index, given: pd.Index) -> None:
    edgeless, unknown = given[~given.isin(known)], known[~known.isin(given)]
    if len(unknown):
        spare = f", while {listing(edgeless)} has an outcome and no edge" if len(edgeless) else ""
        raise InputError(
            f"The weights name outcome unit {listing(unknown)}, which is unknown to the outcomes"
            f"{spare}. Give one outcome for each, and read the ids with the same type everywhere."
        )
    require_edges(list(edgeless))


def _outcomes(outcome: Any, graph: Weights, labels: pd.Index | None) -> Floats:
    given, known = labels_of(outcome), graph.outcome_labels
    if known is not None and given is None:
        _require_evident_order(graph, known, "outcome")
    if known is not None and given is not None:
        _require_same_units(known, given)
    y = as_floats(as_column(outcome, "outcome", graph.matrix.shape[0], known), "outcome")
    if (missing := np.flatnonzero(~np.isfinite(y))).size:
        raise InputError(
            f"The outcome is missing or infinite for {counted(len(missing), 'unit')}: "
            f"{listing(unit_names(labels, missing))}. Supply it. Leaving units out is valid only "
            "if treatment cannot affect who is missing."
        )
    if np.abs(y).max() > 1e100:
        raise InputError("The outcomes exceed 1e100, too large to square. Rescale them.")
    return y
