"""Errors for input that cannot be used, and advice. Every message names a cause and a remedy."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType

import numpy as np

from designs.messages import Explained, Message

_SUBJECT = ContextVar("subject", default="")
_COLLECTED: ContextVar[list[Message] | None] = ContextVar("collected", default=None)


class InputError(Explained, ValueError):
    """The input cannot be used as given. The message names the cause and a remedy.

    This is a `ValueError`, and the base class of the more specific errors about input.
    """


class ImpossibleAssignmentError(InputError):
    """The declared design could not have produced the assignment. This is an `InputError`."""


class TooLargeError(InputError):
    """The work would not fit in memory. This `InputError` is raised before the memory is taken."""


class WorkerError(Explained, RuntimeError):
    """A worker process or a cluster was lost. The input may be sound, so trying again can help."""


class OptvbWarning(Explained, UserWarning):
    """Advice about a result that was computed but deserves care.

    To tell one piece of advice from another in a program, use its `kind`, such as "few_df".
    """


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """End the warnings and input errors from within with which of several analyses they concern."""
    token = _SUBJECT.set(f"{_SUBJECT.get()} [{subject}]")
    try:
        yield
    except InputError as error:
        error.args = (error.message + f" [{subject}]",)
        raise
    finally:
        _SUBJECT.reset(token)


@contextmanager
def collected_advice() -> Iterator[list[Message]]:
    """Gather this thread's advice in a list instead of warning of it.

    Unlike `warnings.catch_warnings`, this leaves other threads and the user's filters alone.
    """
    advice: list[Message] = []
    token = _COLLECTED.set(advice)
    try:
        yield advice
    finally:
        _COLLECTED.reset(token)


def warn(text: str, *, kind: str) -> None:
    """Issue an `OptvbWarning` that points at the caller's line, not at ours."""
    message = Message(text, kind) + _SUBJECT.get()
    if (advice := _COLLECTED.get()) is not None:
        advice.append(message)
        return
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and _is_ours(frame):
        level += 1
        frame = frame.f_back
    warnings.warn(OptvbWarning(message), stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    package = frame.f_globals.get("__package__") or ""
    # Advice that is passed on as a `with` block ends comes by way of contextlib.
    is_passing = frame.f_globals.get("__name__") == "contextlib"
    return is_passing or package.partition(".")[0] in ("designs", "optvb")


def show(value: object) -> str:
    """A label as its owner would type it, without NumPy's wrapper."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[object], limit: int = 10) -> str:
    """The first few labels, and how many more there are."""
    remaining = iter(values)
    text = ", ".join(show(value) for value in islice(remaining, limit))
    more = sum(1 for _ in remaining)
    return f"{text} and {more:,} more" if more else text


def counted(number: int, noun: str) -> str:
    """'1 unit' or '1,200 units'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
