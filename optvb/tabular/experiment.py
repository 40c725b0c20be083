"""How treatment was, or will be, assigned: from columns, from options or from a record."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import designs
from designs.arrays import Ints
from designs.design import Design
from designs.errors import InputError, counted, listing
from designs.messages import option
from optvb.errors import warn
from optvb.io.columns import Arms, find_arms, match_ids, read_arms, read_ids, starts_with_control
from optvb.io.record import DesignRecord
from optvb.io.spelling import fold
from optvb.io.table import Table
from optvb.tabular import methods, periods, saturations
from optvb.tabular.factorial import Factorial
from optvb.tabular.options import TableRequest
from optvb.tabular.sources import Subjects, column_names, not_binary, open_table
from optvb.tabular.values import Held

DECLARING = [*methods.DESIGN_OPTIONS, "arms", "method"]
"""The options that a recorded design makes needless."""


@dataclass(frozen=True)
class Randomization:
    """A design, with names for its arms and, once it has been drawn, the assignment."""

    design: Design
    """Its labels are the units' ids."""
    arms: list[str]
    binary: bool
    """Whether arm 0 is control and arm 1 is treated, and there is no other."""
    assignment: pd.Series | None
    source: str
    """Where the design came from, in words."""
    id_column: str = "id"
    rows: pd.Index | None = None
    """The id of each row of the table, if that is where the assignment came from."""
    factorial: Factorial | None = None
    """The factors, if the arms are their combinations."""

    def __str__(self) -> str:
        return f"{self.design} ({self.source})"


def observed(request: TableRequest, table: Table, ids: pd.Index) -> Randomization:
    """Bernoulli if `p` says so, and otherwise the design with the observed arm sizes."""
    if request.group or request.saturation:
        subjects = Subjects.read(request, table, ids)
        design, names, z = saturations.observed(request, table, treatment_column(request), subjects)
        how = "assumed from the observed counts and shares"
        return Randomization(design, names, False, z, _source(request, how))
    arms, factorial = _treatments(request, table)
    z = pd.Series(arms.codes, ids)
    subjects = Subjects.read(request, table, ids)
    declaring = next((name for name in ("length", "p") if name in request.given), None)
    if declaring is None:
        design = designs.from_assignment(z, blocks=subjects.blocks, clusters=subjects.clusters)
    elif factorial is not None:
        design = _independent_factors(request, factorial, subjects)
    elif not arms.binary:
        raise not_binary(declaring, arms.names)
    else:
        design = methods.design_for(request, subjects)
    design.check(z)
    how = f"declared with {option(declaring)}" if declaring else "assumed from the observed counts"
    source = _source(request, how)
    return Randomization(design, arms.names, arms.binary, z, source, factorial=factorial)


def _treatments(request: TableRequest, table: Table) -> tuple[Arms, Factorial | None]:
    """The arms of one column, or the combinations of several."""
    factors = {
        name: read_arms(table, name) for name in column_names(table, treatment_column(request))
    }
    for name, arms in factors.items():
        _require_variation(request, table, name, arms)
    if len(factors) == 1:
        return arms, None
    factorial = Factorial(factors)
    return factorial.crossed, factorial


def _independent_factors(request: TableRequest, factorial: Factorial, subjects: Subjects) -> Design:
    """Each factor is switched on by a coin of its own."""
    if methods.implied_method(request) != "bernoulli" or not isinstance(request.p, float):
        raise InputError(
            f"Several treatments need fixed arm sizes, or one number for {option('p')}."
        )
    chances = [1.0]
    for arms in factorial.factors.values():
        if not arms.binary:
            raise not_binary("p", arms.names)
        chances = [chance * own for chance in chances for own in (1 - request.p, request.p)]
    drawn = subjects if subjects.clusters is None else subjects.as_clusters()
    design: Design = designs.Bernoulli(len(drawn.ids), arm_probabilities=chances)
    design.labels = drawn.ids
    return design if subjects.clusters is None else designs.Clustered(subjects.clusters, design)


def planned(request: TableRequest, subjects: Subjects) -> Randomization:
    """The design that the options describe, which has not been drawn yet."""
    design = methods.design_for(request, subjects)
    if request.group:
        request.refuse(["saturation"], f"it needs {option('treatment')}")
        arms = saturations.planned_arms(request)
        return Randomization(design, arms, False, None, _source(request, "as planned"))
    arms = list(request.arms) or [str(arm) for arm in range(design.arms)]
    if len({fold(name) for name in arms}) != len(arms) or len(arms) != design.arms:
        raise InputError(
            f"{option('arms')} lists {listing(arms)}. Give {design.arms} different names: only "
            "complete, blocked and bernoulli designs take more than two, and not with "
            f"{option('p')} or {option('treated')}."
        )
    if not starts_with_control(arms):
        raise InputError(f"{option('arms')} lists {listing(arms)}. List the control arm first.")
    return Randomization(design, arms, design.arms == 2, None, _source(request, "as planned"))


def opened(request: TableRequest, table: Table) -> tuple[Randomization, bool]:
    """The experiment of the option `design`, and whether it is known to be bipartite."""
    if isinstance(request.design, Held):
        return _of_object(request, request.design, table), False
    assert request.design is not None
    record, fingerprint = DesignRecord.load(request.design)
    return recorded(request, record, fingerprint), record.bipartite


def _of_object(request: TableRequest, held: Held, table: Table) -> Randomization:
    """A design from Python has no assignment of its own, so the table's is checked against it."""
    request.refuse(DECLARING, f"{option('design')} has the whole design")
    design: Design = copy(held.value)
    if request.bipartite and request.assignment is not None:
        table = open_table(request, request.assignment, [request.id], None)
    if design.labels is not None:
        ids = match_ids(table, request.id, design.labels, str(held))
    elif design.n == len(table.rows):
        design.labels = ids = row_ids(request, table)
    else:
        raise InputError(
            f"The design is for {counted(design.n, 'unit')}, but {table.place} has "
            f"{len(table.rows):,}. Give it one row for each."
        )
    arms, factorial = _treatments(request, table)
    binary = design.arms == 2 and arms.binary
    names = arms.names if binary or factorial else [str(arm) for arm in range(design.arms)]
    if request.saturation and (second := design.structure.second):
        names = saturations.arm_names([str(s) for s in range(second.design.arms)])
    if factorial is None:
        z = pd.Series(assigned(request, table, treatment_column(request), design, names, held), ids)
    elif len(names) == design.arms:
        z = pd.Series(arms.codes, ids)
    else:
        raise InputError(
            f"The design has {design.arms} arms, but the treatments have {len(names)} "
            f"combinations. It needs an arm for each, in this order: {listing(names)}."
        )
    z = pd.Series(design.check(z), design.labels)
    return Randomization(design, names, binary, z, "as given", request.id, ids, factorial)


def assigned(
    request: TableRequest,
    table: Table,
    column: str,
    design: Design,
    arms: list[str],
    whose: object,
    drawn: Ints | None = None,
) -> Ints:
    """Each row's arm, among those of a known design. `drawn` has the recorded ones, if any are."""
    if design.structure.second:
        return saturations.find_assigned(request, table, column, arms, str(whose), drawn)
    request.refuse(["saturation"], f"the design of {whose} does not have two stages")
    return find_arms(table, column, arms, str(whose))


def row_ids(request: TableRequest, table: Table) -> pd.Index:
    """The rows' ids. Without a network, they only name units in messages."""
    labelled = request.edges or getattr(request.exposure, "labels", None) is not None
    if "id" in request.given or labelled or table.identifies(request.id):
        return read_ids(table, request.id)
    if request.period is not None:
        return periods.timeline_of(request, table).names()
    if table.has(request.id) and not request.cluster and request.block != request.id:
        try:
            read_ids(table, request.id)
        except InputError as error:
            meanwhile = (
                " Until then, every row counts as a unit that was assigned on its own. If rows "
                f"with one id were assigned together, give {option('cluster', request.id)}."
            )
            warn(error.message + meanwhile, kind="repeated_ids")
    return pd.Index([f"{table.noun} {row}" for row in table.rows.tolist()], dtype=object)


def recorded(request: TableRequest, record: DesignRecord, fingerprint: str) -> Randomization:
    """The design and the assignment that `optvb assign` recorded."""
    request.refuse(DECLARING, f"{option('design')} has the whole design")
    if isinstance(request.design, Path) and not request.treatment:
        _review_table_beside(request, request.design, record)
    z = pd.Series(record.assignment, record.design.labels)
    source = f"from {request.design}, seed {record.seed}, fingerprint {fingerprint[:12]}"
    binary = record.design.arms == 2
    return Randomization(record.design, record.arms, binary, z, source, record.id_column)


def matched(request: TableRequest, table: Table, experiment: Randomization) -> pd.Index:
    """The recorded id of each row. A treatment column, if one is named, must be as recorded."""
    if experiment.rows is not None:
        return experiment.rows
    assert experiment.assignment is not None
    column = request.id_column(experiment.id_column)
    known = experiment.assignment.index
    timeline = experiment.design.structure.timeline
    ids = periods.matched_ids(request, table, column, known, str(request.design), timeline)
    if request.treatment is None:
        request.refuse(["saturation"], f"{option('design')} has the saturations")
    if request.treatment:
        if fault := _departure(request, table, request.treatment, experiment, ids):
            raise InputError(f"{fault} To analyse as assigned, leave out {option('treatment')}.")
    else:
        with suppress(InputError):  # nobody said that there is such a column, or what it holds
            if fault := _departure(request, table, "treatment", experiment, ids):
                warn(
                    f"{fault} The recorded arms are used, and not the column 'treatment'.",
                    kind="assignment_differs",
                )
    return ids


def treatment_column(request: TableRequest) -> str:
    if request.treatment is None:
        raise InputError(
            f"The assignment is missing. Give {option('treatment', 'COL')}, or "
            f"{option('design', 'FILE')} if optvb assign drew it."
        )
    return request.treatment


def _require_variation(request: TableRequest, table: Table, column: str, arms: Arms) -> None:
    """Only independent assignment can give every unit one arm."""
    undefined = (request.p or request.design) is None or request.estimator != "horvitz_thompson"
    if undefined and not np.ptp(arms.codes):
        raise InputError(
            f"{table.place}: {column!r} does not vary: it is "
            f"{arms.names[arms.codes[0]]!r} in every {table.noun}, so the other arm is empty. "
            f"Check that {option('treatment')} names the column of assigned arms, and that no "
            "filter has removed an arm."
        )


def _review_table_beside(request: TableRequest, path: Path, record: DesignRecord) -> None:
    """The experiment was run from the table that `optvb assign` wrote, so that must agree."""
    beside = path.with_suffix(".csv")
    is_the_data = isinstance(request.units, Path) and beside.resolve() == request.units.resolve()
    if is_the_data or not beside.is_file():
        return
    if differing := record.departures_in(beside):
        warn(
            f"{beside} is not the assignment that {path} drew: {counted(differing, 'unit')} of "
            f"{record.design.n:,} differ. The recorded arms are used. If the experiment followed "
            f"{beside}, this result is wrong: find that table's record, or add its arms to the "
            f"data and give {option('treatment')} in place of {option('design')}.",
            kind="assignment_differs",
        )


def _departure(
    request: TableRequest, table: Table, column: str, experiment: Randomization, ids: pd.Index
) -> str | None:
    """Where a column of arms differs from the recorded assignment."""
    assert experiment.assignment is not None
    drawn = experiment.assignment[ids].to_numpy()
    design = experiment.design
    found = assigned(request, table, column, design, experiment.arms, request.design, drawn)
    if not (wrong := np.flatnonzero(found != drawn)).size:
        return None
    row = wrong[0]
    return (
        f"{table.where(table.rows[row])}: unit {ids[row]!r} is in arm "
        f"{experiment.arms[found[row]]!r}, but {request.design} drew "
        f"{experiment.arms[drawn[row]]!r} ({counted(len(wrong), 'such unit')}). Check that the "
        "files belong together."
    )


def _source(request: TableRequest, how: str) -> str:
    columns = {"blocks": request.block, "clusters": request.cluster, "groups": request.group}
    return "; ".join([*(f"{role} from {name!r}" for role, name in columns.items() if name), how])
