"""The classical design that has an observed assignment's counts."""

from typing import Any

import pandas as pd

from designs.arrays import Ints
from designs.classical.clustered import Clustered
from designs.classical.fixed import Blocked, Complete
from designs.design import Design
from designs.errors import ImpossibleAssignmentError, InputError
from designs.inputs import Groups, as_arms, as_column, labels_of


def from_assignment(assignment: Any, *, blocks: Any = None, clusters: Any = None) -> Design:
    """Build the complete, blocked or clustered design that has the observed arm sizes.

    Use it for an experiment that has been run, if the arms' sizes were fixed in advance.

    Parameters
    ----------
    assignment : array_like, Series or mapping
        Each unit's arm, numbered from 0.
    blocks : array_like, Series or mapping, optional
        Each unit's block, if the arms' sizes were fixed within blocks.
    clusters : array_like, Series or mapping, optional
        Each unit's cluster, if whole clusters were assigned.

    Returns
    -------
    Design
        A `Complete` or `Blocked` design. With `clusters`, it is a `Clustered` design that assigns
        the clusters in one of those ways.

    Examples
    --------
    >>> import designs
    >>> print(designs.from_assignment([0, 1, 0, 0, 1]))
    complete randomization of 5 units, 2 treated units
    """
    carried = (labels_of(values) for values in (assignment, blocks, clusters))
    labels = next((index for index in carried if index is not None), None)
    arms = as_arms(as_column(assignment, "assignment", labels=labels), "assignment", labels)
    count = max(2, int(arms.max()) + 1)
    if count > len(arms) + 1:
        raise InputError(
            f"The assignment has arm {count - 1}, but only {len(arms)} units. Number the arms "
            "0, 1, 2, ..."
        )

    def grouped(values: Any, name: str) -> Groups:
        return Groups.parse(as_column(values, name, len(arms), labels), name, labels)

    by_block = None if blocks is None else grouped(blocks, "blocks")
    if clusters is None:
        design = _with_counts(arms, count, by_block)
    else:
        design = _clustered(arms, count, by_block, grouped(clusters, "clusters"))
    design.labels = labels
    return design


def _with_counts(assignment: Ints, arms: int, blocks: Groups | None) -> Design:
    if blocks is None:
        return Complete(len(assignment), arm_sizes=[(assignment == a).sum() for a in range(arms)])
    counts = pd.DataFrame(blocks.count_arms(assignment, arms), index=blocks.names)
    return Blocked(blocks.per_unit, arm_sizes=counts)


def _clustered(assignment: Ints, arms: int, blocks: Groups | None, clusters: Groups) -> Design:
    if blocks is not None and (mixed := clusters.first_mixed(blocks.codes)):
        raise InputError(
            f"Cluster {mixed} lies in more than one block. If the clusters' labels start again in "
            "each block, combine the two, as in list(zip(blocks, clusters)). If not, correct them."
        )
    if mixed := clusters.first_mixed(assignment):
        raise ImpossibleAssignmentError(
            f"Treatment varies inside cluster {mixed}. Correct the assignment, or, if units were "
            "randomized within these groups, declare them as blocks."
        )
    first = clusters.first_members
    if blocks is not None:
        blocks = Groups(blocks.codes[first], blocks.names)
    inner = _with_counts(assignment[first], arms, blocks)
    inner.labels = clusters.names
    return Clustered(clusters.per_unit, inner)
