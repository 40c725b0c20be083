"""The parts that patches are made of, where METIS has no wheels."""

import numpy as np
from scipy import sparse

from designs.arrays import Ints
from designs.cutting import grown_parts


def merged_parts(graph: sparse.csr_array, largest: int) -> Ints:
    """A part for each vertex of a symmetric graph, with at most `largest` vertices in a part."""
    parts = grown_parts(graph, largest)
    return _packed(np.bincount(parts), largest)[parts]


def _packed(sizes: Ints, largest: int) -> Ints:
    """Small parts share a label, since each patch has a fixed cost."""
    labels = np.empty(len(sizes), np.int64)
    label = filled = 0
    for part in np.argsort(sizes, kind="stable"):
        if filled + sizes[part] > largest:
            label += 1
            filled = 0
        labels[part] = label
        filled += sizes[part]
    return labels
