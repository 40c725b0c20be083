"""Write a file, or several that belong together, whole or not at all."""

import os
import secrets
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from designs.errors import InputError


class _Change:
    """The new content of one file, which waits beside it under another name."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.target = Path(os.path.realpath(path))
        self.new = self.target.parent / f".optvb-{secrets.token_hex(8)}.part"
        self.old = self.new.with_suffix(".old")
        self.had_content = False

    def keep_old(self) -> None:
        self.had_content = self.target.exists()
        if self.had_content:
            try:
                os.link(self.target, self.old)
            except OSError:  # this file system has no links
                shutil.copy2(self.target, self.old)

    def undo(self) -> None:
        if self.new.exists():  # it was never put in place
            return
        if not self.had_content:
            self.target.unlink()
            return
        try:
            os.replace(self.old, self.target)
        except OSError:  # what stopped the others may forbid renaming, and still allow writing
            shutil.copyfile(self.old, self.target)


_WAITING: ContextVar[list[_Change] | None] = ContextVar("waiting", default=None)
_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def require_regular(path: Path) -> None:
    """Replacing a device or a pipe would destroy it, and not write to it."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} cannot be written: it is not an ordinary file. Check the path.")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` once the block has ended without an error.

    A link keeps pointing to the file, and the file keeps its permissions.
    """
    with all_or_nothing() as waiting, _writing(path):
        require_regular(path)
        change = _Change(path)
        try:
            with change.new.open("xb") as stream:
                with suppress(OSError):  # the file is new, or its file system has no permissions
                    shutil.copymode(change.target, change.new)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            waiting.append(change)
        except BaseException:
            _remove(change.new)
            raise


@contextmanager
def all_or_nothing() -> Iterator[list[_Change]]:
    """The files that `replacing` writes within the block all change at its end, or none does."""
    if (outer := _WAITING.get()) is not None:
        yield outer
        return
    waiting: list[_Change] = []
    token = _WAITING.set(waiting)
    with _ending_tidily():
        try:
            yield waiting
            _put_in_place(waiting)
        finally:
            _WAITING.reset(token)
            for change in waiting:
                _remove(change.new)


@contextmanager
def _ending_tidily() -> Iterator[None]:
    """A signal that would end the process at once ends it only after the block has unwound.

    A program's own handlers are left alone.
    """
    received: list[int] = []

    def unwind(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second one must not interrupt the tidying
            raise SystemExit(128 + number)

    caught = []
    try:
        with suppress(ValueError):  # only the main thread may handle signals
            for number in _ENDING:
                if signal.getsignal(number) == signal.SIG_DFL:
                    signal.signal(number, unwind)
                    caught.append(number)
        yield
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def _put_in_place(changes: list[_Change]) -> None:
    """Renaming one file is atomic. For several, the old ones are kept until the last is done."""
    undoable = changes if len(changes) > 1 else []
    stranded: list[_Change] = []
    try:
        for change in undoable:
            with _writing(change.path):
                change.keep_old()
        for change in changes:
            with _writing(change.path):
                os.replace(change.new, change.target)
    except BaseException as error:  # Ctrl-C too
        for change in undoable:
            try:
                change.undo()
            except OSError:
                stranded.append(change)
        if stranded:
            raise InputError(" ".join([str(error), *map(_how_to_undo, stranded)])) from None
        raise
    finally:
        for change in undoable:
            if change not in stranded:
                _remove(change.old)


def _how_to_undo(change: _Change) -> str:
    remedy = f"Rename {change.old} to restore it" if change.had_content else "Delete it"
    return f"{change.path} was written already, and does not belong with the others. {remedy}."


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Check the path and the free "
            "space, and close the file if another program has it open."
        ) from None


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
