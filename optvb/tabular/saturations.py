"""Two-stage designs in a table, where one column holds the treatment and another the saturation."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import pandas as pd

import designs
from designs.arrays import Ints
from designs.design import Design
from designs.errors import InputError, listing, show
from designs.inputs import Groups
from designs.messages import option
from optvb.io.columns import find_arms, read_arms
from optvb.io.spelling import fold
from optvb.io.table import Table
from optvb.tabular import sources
from optvb.tabular.options import TableRequest


def arm_names(saturations: Sequence[str]) -> list[str]:
    """The names of the arms 2s and 2s + 1 of each saturation s."""
    return [f"{own}:{name}" for name in saturations for own in ("control", "treated")]


def planned_arms(request: TableRequest) -> list[str]:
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
    return arm_names(names)


def observed(
    request: TableRequest, table: Table, column: str, subjects: sources.Subjects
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
        raise sources.not_binary("group", treated.names)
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
    return design, arm_names(names[order]), z


def find_assigned(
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
        raise sources.not_binary("saturation", treated.names)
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
            f"{names[codes[first[row]]]!r} on {table.noun} {table.rows[first[row]]}. Correct it, "
            "or make the groups' labels unique if they start again in each block."
        )
    if len(names) < 2:
        raise InputError(
            f"{table.place}: every group has the saturation {names[0]!r}, so there is only one "
            f"stage. Declare the groups with {option('block')} in place of {option('group')}."
        )
