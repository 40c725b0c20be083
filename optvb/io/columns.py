"""What the columns of a unit file and an edge file mean."""

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Ints
from designs.errors import InputError, counted
from optvb.errors import warn
from optvb.io.table import Table

_CONTROL = {"0", "false", "f", "no", "n", "control", "untreated", "placebo"}
_TREATED = {"1", "true", "t", "yes", "y", "treated", "treatment", "treat"}


def read_ids(units: Table, column: str) -> pd.Index:
    """The units' ids, kept as text."""
    ids = units.text(column)
    if (repeated := ids.duplicated()).any():
        line = repeated.idxmax()
        earlier = (ids == ids[line]).idxmax()
        raise InputError(
            f"{units.where(line)}: the id {ids[line]!r} is also on line {earlier}. "
            "Give each unit one row and its own id."
        )
    return pd.Index(ids)


def read_arms(units: Table, column: str) -> tuple[Ints, list[str], bool]:
    """Each unit's arm, the arms' labels, and whether they plainly mean control and treated."""
    labels = units.text(column)
    folded = labels.str.casefold().str.removesuffix(".0")
    treated = folded.isin(_TREATED)
    if (treated | folded.isin(_CONTROL)).all() and max(
        folded[treated].nunique(), folded[~treated].nunique()
    ) == 1:
        names = [next(iter(labels[~treated]), "control"), next(iter(labels[treated]), "treated")]
        return treated.to_numpy(dtype=np.int64), names, True
    arms, distinct = pd.factorize(units.labels(column), sort=True)
    return arms, list(distinct), False


def read_network(edges: Table, ids: pd.Index) -> sparse.csr_array:
    """The adjacency matrix in the order of `ids`. A source is exposed to its target's treatment."""
    ends = []
    for column in ("source", "target"):
        names = edges.text(column)
        positions = ids.get_indexer(names)
        if (unknown := names[positions < 0]).size:
            raise InputError(
                f"{edges.where(unknown.index[0])}: the {column} {unknown.iloc[0]!r} is not an id "
                f"in the unit file ({counted(len(unknown), 'such line')} in all). Add the unit, or "
                "remove the edge."
            )
        ends.append(positions)
    source, target = ends
    proper = source != target
    pattern = np.ones(proper.sum(), dtype=bool), (source[proper], target[proper])
    adjacency = sparse.csr_array(pattern, shape=(len(ids), len(ids)))
    loops, repeats = int((~proper).sum()), int(proper.sum()) - adjacency.nnz
    if loops or repeats:
        warn(
            f"{edges.path} has {counted(loops, 'self-loop')} and "
            f"{counted(repeats, 'repeated edge')}, which change no unit's exposure."
        )
    return adjacency
