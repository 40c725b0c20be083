"""How the balancing designs' inner loops are compiled."""

from functools import partial

from numba import njit

compiled = partial(njit, cache=True, nogil=True, error_model="numpy")
vectorized = compiled(fastmath={"reassoc", "contract"})
inlined = compiled(inline="always")
