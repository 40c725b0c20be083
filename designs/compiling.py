"""Compile inner loops with numba, and keep them on disk wherever that works.

numba's own `cache=True` raises if no folder is writable, if the disk is full or if the cache is
damaged. A cache only saves time, so here any such failure just means compiling again.

numba also watches only a function's own file, although the machine code holds every function that
it calls and every constant that it reads. Here a change to any of those means compiling again too.
"""

import hashlib
import pickle
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import njit
from numba.core import caching, serialize
from numba.extending import register_jitable


def compiled(function: Any = None, **options: Any) -> Any:
    """A decorator like `numba.njit`, with the same options, whose cache is optional."""
    if function is None:
        return partial(compiled, **options)
    dispatcher = njit(**options)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable
        dispatcher._cache = _OptionalCache(function)
    return dispatcher


def inner(function: Any = None, **options: Any) -> Any:
    """The same for a function that only compiled code calls.

    It needs no wrapper for Python and no cache of its own, and it is not compiled again for each
    constant that it is called with. That halves the time of the first call.
    """
    return register_jitable(**options) if function is None else register_jitable(function)


class _CheckedCode(caching.CompileResultCacheImpl):
    """Machine code under a checksum, since loading damaged code would crash the process."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._function = function

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        code = serialize.dumps(super().reduce(result))
        return self._checksum(code), code

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, code = stored
        if checksum != self._checksum(code):
            raise ValueError("The cached code is damaged.")
        return super().rebuild(context, pickle.loads(code))

    def _checksum(self, code: bytes) -> bytes:
        """It covers all that the code was made from, so stale code counts as damaged."""
        return hashlib.sha256(b"".join([*_ingredients(self._function, set()), code])).digest()


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[bytes]:
    """The source files of a function and of all that it calls, and the constants that they read."""
    seen.add(function)
    yield Path(function.__code__.co_filename).read_bytes()
    names = sorted(_names(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    modules = [vars(value) for value in values if isinstance(value, ModuleType) and value is not np]
    for value in values + [module.get(name) for module in modules for name in names]:
        called = getattr(value, "py_func", value)
        if isinstance(called, FunctionType):
            yield from () if called in seen else _ingredients(called, seen)
        elif isinstance(value, int | float | str | tuple | np.generic):
            yield repr(value).encode()
        elif isinstance(value, np.ndarray):
            yield value.tobytes()


def _names(code: CodeType) -> set[str]:
    """The global names and attributes that some code uses, also in its inner functions."""
    nested = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*nested)


class _OptionalCache(caching.FunctionCache):
    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # reading a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)
