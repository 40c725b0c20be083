"""A bound that is chosen before the outcomes exist, and the way back from its file to the data."""

import numpy as np
import pandas as pd

from designs.errors import InputError, counted, warn
from designs.messages import option
from optvb.advice.assignment.facts import Facts
from optvb.analysis.recipe import Analysis
from optvb.bounds.bound import Bound, load_bound
from optvb.io.record import design_fingerprint
from optvb.io.saved.bounds import with_notes
from optvb.io.table import Table
from optvb.tabular import options, sources
from optvb.tabular.experiment import (
    Randomization,
    assigned,
    matched,
    observed,
    opened,
    planned,
    treatment_column,
)
from optvb.tabular.options import TableRequest
from optvb.tabular.recipes import analyses
from optvb.tabular.report import Assumptions
from optvb.tabular.review import review_table
from optvb.tabular.sources import Subjects
from optvb.tabular.values import Held


def choose_bound(request: TableRequest) -> tuple[Bound, Assumptions, Analysis]:
    """The bound for one contrast. It remembers the arms' names and the column of ids."""
    table = sources.open_units(request)
    experiment, ids = _experiment(request, table)
    (analysis, _), *others = analyses(request, experiment, table, ids)
    if others:
        raise InputError("A bound is for one contrast. Run the command once for each.")
    notes = {"arms": experiment.arms, "id_column": request.id_column(experiment.id_column)}
    problem = analysis.problem()
    bound = with_notes(analysis.bound(problem), notes)
    return bound, Assumptions.of(problem, str(experiment)), analysis


def load_with_data(
    request: TableRequest, table: Table, experiment: Randomization | None
) -> tuple[Bound, pd.Series]:
    """The bound, and the assignment in the order of the table's rows, under the bound's labels."""
    assert request.bound is not None
    bound = request.bound.value if isinstance(request.bound, Held) else load_bound(request.bound)
    design = bound.problem.experiment.design
    ids = _ids(request, table, bound)
    if experiment is None:
        column = treatment_column(request)
        arms = assigned(request, table, column, design, arms_of(bound), request.bound)
    elif design_fingerprint(experiment.design) == design_fingerprint(design):
        arms = pd.Series(experiment.assignment)[matched(request, table, experiment)].to_numpy()
    else:
        raise InputError(
            f"{request.bound} is a bound for another design than {request.design}. Check the "
            "paths, or make the bound with optvb bound --design."
        )
    return bound, pd.Series(arms, ids)


def _experiment(request: TableRequest, table: Table) -> tuple[Randomization, pd.Index]:
    if request.design:
        experiment, two_sided = opened(request, table)
        if two_sided:
            raise InputError("A bipartite experiment needs no bound. Use optvb analyze --design.")
        return experiment, matched(request, table, experiment)
    ids = sources.ids_of(request, table)
    if request.treatment is None:
        return planned(request, Subjects.read(request, table, ids)), ids
    request.refuse(options.ARMS.names, f"{option('treatment')} shows the arms")
    experiment = observed(request, table, ids)
    seen = Facts(experiment.design, np.asarray(experiment.assignment), arms=experiment.arms)
    review_table(request, table, ids, seen, experiment.factorial)
    return experiment, ids


def _ids(request: TableRequest, table: Table, bound: Bound) -> pd.Index:
    """A bound that was made in Python may have no labels."""
    experiment = bound.problem.experiment
    if (labels := experiment.estimand.labels) is not None:
        column = request.id_column(str(bound.saved_notes.get("id_column", "id")))
        timeline = experiment.design.structure.timeline or experiment.exposure.timeline
        return sources.matched_ids(request, table, column, labels, str(request.bound), timeline)
    if len(table.rows) != (n := experiment.design.n):
        raise InputError(
            f"{request.bound} is for {counted(n, 'unit')}, but {table.place} has "
            f"{len(table.rows):,}. Check that the files belong together."
        )
    warn(
        f"{request.bound} has no ids, so the rows of {table.place} must be in its design's order.",
        kind="rows_by_position",
    )
    return pd.RangeIndex(n)


def arms_of(bound: Bound) -> list[str]:
    """The names of a bound's arms."""
    experiment = bound.problem.experiment
    exposure = experiment.exposure
    names = range(experiment.design.arms) if exposure.interferes else exposure.levels
    return list(map(str, bound.saved_notes.get("arms", names)))
