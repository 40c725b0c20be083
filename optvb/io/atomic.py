"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from designs.errors import InputError


def require_regular(path: Path) -> None:
    """Replacing a device or a pipe would destroy it, and not write to it."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path} cannot be written: it is not an ordinary file. Check the path.")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` once the block has ended without an error.

    A link keeps pointing to the file, and the file keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    partial = target.parent / f".optvb-{secrets.token_hex(8)}.part"
    try:
        require_regular(path)
        with partial.open("xb") as stream:
            with suppress(OSError):  # the file is new, or its file system has no permissions
                shutil.copymode(target, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Check the path.") from None
    finally:
        with suppress(OSError):
            partial.unlink()
