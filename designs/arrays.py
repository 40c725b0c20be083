"""Names for the array types that both packages pass around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# The element type is for the reader: NumPy's stubs misjudge it after bincount, all and the like.
Floats: TypeAlias = Array
Ints: TypeAlias = Array
Bools: TypeAlias = Array
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
