"""Refuse work that would not fit in memory, before any of it is allocated."""

from pathlib import Path

import psutil

from designs.errors import TooLargeError

_ALWAYS_FITS = 1e8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    """Bytes that this process can still take, within its container's limit if it has one."""
    free = float(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):  # no container, or no limit on it
            continue
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `needed` bytes are free."""
    if needed > _ALWAYS_FITS and needed > (free := available_memory()):
        raise TooLargeError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )
