"""How treatment was, or will be, assigned: from columns, from options or from a record."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd

import designs
from designs.arrays import Ints
from designs.design import Design
from designs.errors import InputError, counted, listing, show, warn
from designs.inputs import Groups
from designs.messages import option
from optvb.io.columns import Arms, find_arms, match_ids, read_arms, read_ids, starts_with_control
from optvb.io.record import DesignRecord
from optvb.io.spelling import fold
from optvb.io.table import Table
from optvb.tabular import methods, sources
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
        design, names, z = _observed_stages(request, table, treatment_column(request), subjects)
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
    elif not _fits_a_coin(request, arms):
        raise not_binary(declaring, arms.names)
    else:
        design = methods.design_for(request, subjects)
    design.check(z)
    how = f"declared with {option(declaring)}" if declaring else "assumed from the observed counts"
    source = _source(request, how)
    return Randomization(design, arms.names, arms.binary, z, source, factorial=factorial)


def _fits_a_coin(request: TableRequest, arms: Arms) -> bool:
    """Whether it is plain which arm `p` is the chance of. Under a fair coin, either one is."""
    return arms.binary or (len(arms.names) == 2 and request.p in (None, 0.5))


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
        if not _fits_a_coin(request, arms):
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
        arms = _planned_stages(request)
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
        names = _staged_arms([str(s) for s in range(second.design.arms)])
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
        return _assigned_stages(request, table, column, arms, str(whose), drawn)
    request.refuse(["saturation"], f"the design of {whose} does not have two stages")
    return find_arms(table, column, arms, str(whose))


def row_ids(request: TableRequest, table: Table) -> pd.Index:
    """The rows' ids. Without a network, they only name units in messages."""
    if request.frequency is not None:  # a column of ids names the rows, and not their units
        return table.unit_names()
    labelled = request.edges or getattr(request.exposure, "labels", None) is not None
    if "id" in request.given or labelled or table.identifies(request.id):
        return read_ids(table, request.id)
    if request.period is not None:
        return sources.timeline_of(request, table).names()
    if table.has(request.id) and not request.cluster and request.block != request.id:
        try:
            read_ids(table, request.id)
        except InputError as error:
            meanwhile = (
                " Until then, every row counts as a unit that was assigned on its own. If rows "
                f"with one id were assigned together, give {option('cluster', request.id)}."
            )
            warn(error.message + meanwhile, kind="repeated_ids")
    return table.unit_names()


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
    ids = sources.matched_ids(request, table, column, known, str(request.design), timeline)
    require_as_recorded(request, table, experiment, ids)
    return ids


def require_as_recorded(
    request: TableRequest, table: Table, experiment: Randomization, ids: pd.Index
) -> None:
    """Refuse a treatment column that is not the recorded assignment. `ids` are the rows'."""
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


def treatment_column(request: TableRequest) -> str:
    """The column of assigned arms, which the user must have named."""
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


# In two stages, one column holds the treatment and another the saturation.


def _staged_arms(saturations: Sequence[str]) -> list[str]:
    """The names of the arms 2s and 2s + 1 of each saturation s."""
    return [f"{own}:{name}" for name in saturations for own in ("control", "treated")]


def _planned_stages(request: TableRequest) -> list[str]:
    """Two saturations are low and high, and more go by their shares, unless the user names them."""
    shares = [float(Fraction(share)) for share in request.shares]
    names = list(request.arms) or [f"{share:g}" for share in shares]
    if not request.arms and len(names) == 2 and names[0] != names[1]:
        names = ["low", "high"] if shares[0] < shares[1] else ["high", "low"]
    if len(set(map(fold, names))) != len(shares) or len(names) != len(shares):
        raise InputError(
            f"The saturations are named {listing(names)}. Give {len(shares)} different "
            f"names with {option('arms')}, in the order of {option('shares')}."
        )
    return _staged_arms(names)


def _observed_stages(
    request: TableRequest, table: Table, column: str, subjects: Subjects
) -> tuple[Design, list[str], pd.Series]:
    """The design with the observed counts, the names of its arms, and the assignment.

    Saturations are numbered from the lowest share up.
    """
    if request.group is None or request.saturation is None:
        raise InputError(
            f"Two stages need both {option('group', 'COL')}, for each unit's group, and "
            f"{option('saturation', 'COL')}, for the saturation that the group was assigned."
        )
    request.refuse(["cluster", "length"], f"{option('group')} declares a two-stage design")
    treated = read_arms(table, column)
    if not treated.binary:
        raise not_binary("group", treated.names)
    codes, names = pd.factorize(table.labels(request.saturation), sort=True)
    groups = sources.groups(table, request.group)
    _require_constant(table, Groups.parse(groups, option("group")), codes, names)
    shares = np.bincount(codes, treated.codes) / np.bincount(codes)
    order = np.argsort(shares, kind="stable")
    z = pd.Series(2 * np.argsort(order)[codes] + treated.codes, subjects.ids)
    design = designs.TwoStage.from_assignment(z, groups.to_numpy(), blocks=subjects.blocks)
    if request.p is not None:
        if isinstance(request.p, str) or len(names) > 2 or request.block:
            raise InputError(
                f"In two stages, {option('p')} is every group's chance of the higher of two "
                "saturations. Give one number and no blocks, or leave it out."
            )
        design.design = designs.Bernoulli(design.design.n, request.p)
    return design, _staged_arms(names[order]), z


def _assigned_stages(
    request: TableRequest,
    table: Table,
    column: str,
    arms: list[str],
    whose: str,
    drawn: Ints | None,
) -> Ints:
    """Each row's arm in a known two-stage design. `drawn` has the recorded arms, if any are."""
    treated = read_arms(table, column)
    if request.saturation is None and not treated.binary:
        return find_arms(table, column, arms, whose)
    if not treated.binary:
        raise not_binary("saturation", treated.names)
    if request.saturation is not None:
        named = arms[0].startswith("control:")
        names = [arm.removeprefix("control:") for arm in arms[::2]]
        names = names if named else list(map(str, range(len(names))))
        return 2 * find_arms(table, request.saturation, names, whose) + treated.codes
    if drawn is None:
        raise InputError(f"{whose} has two stages. Give {option('saturation', 'COL')} too.")
    return drawn - drawn % 2 + treated.codes


def _require_constant(table: Table, groups: Groups, codes: Ints, names: pd.Index) -> None:
    first = groups.first_members[groups.codes]
    if (differing := np.flatnonzero(codes != codes[first])).size:
        row = differing[0]
        raise InputError(
            f"{table.where(table.rows[row])}: the saturation varies within group "
            f"{show(groups.names[groups.codes[row]])}. It is {names[codes[row]]!r} here, but "
            f"{names[codes[first[row]]]!r} on {table.row_name(table.rows[first[row]])}. Correct "
            "it, or make the groups' labels unique if they start again in each block."
        )
    if len(names) < 2:
        raise InputError(
            f"{table.place}: every group has the saturation {names[0]!r}, so there is only one "
            f"stage. Declare the groups with {option('block')} in place of {option('group')}, and "
            f"leave out {option('saturation')}."
        )
