"""The array types that both packages pass around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
# The element type is for the reader: NumPy's stubs misjudge it after bincount, all and the like.
Floats: TypeAlias = Array
Ints: TypeAlias = Array
Bools: TypeAlias = Array
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def one_hot(codes: Ints, width: int | None = None) -> sparse.csr_array:
    """A row for each code, with a one in that column."""
    rows, width = len(codes), width or int(codes.max(initial=0)) + 1
    return sparse.csr_array((np.ones(rows), codes, np.arange(rows + 1)), shape=(rows, width))
