"""What an edge file means: its source is exposed to its target's treatment."""

import numpy as np
import pandas as pd
from scipy import sparse

from designs.errors import counted
from optvb.errors import warn
from optvb.io.columns import find_ids
from optvb.io.table import Table

ENDS = ("source", "target")


def read_network(edges: Table, ids: pd.Index) -> sparse.csr_array:
    """The adjacency matrix, in the order of `ids`."""
    remedy = "Add the unit, or remove the edge."
    source, target = (find_ids(edges, end, ids, "the unit file", remedy) for end in ENDS)
    proper = source != target
    pattern = np.ones(proper.sum(), dtype=bool), (source[proper], target[proper])
    adjacency = sparse.csr_array(pattern, shape=(len(ids), len(ids)))
    loops, repeats = int((~proper).sum()), int(proper.sum()) - adjacency.nnz
    if loops or repeats:
        warn(
            f"{edges.place} has {counted(loops, 'self-loop')} and "
            f"{counted(repeats, 'repeated edge')}, which change no unit's exposure."
        )
    return adjacency
