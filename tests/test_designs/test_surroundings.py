"""The library runs where the disk, the memory or standard error is not that of a laptop."""

import importlib.util
import io
import os
import sys
from pathlib import Path

import numba
import psutil
import pytest

import designs
from designs import memory
from designs.progress import progress_bar

SOURCE = "from designs.compiling import compiled\n@compiled\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import a compiled function afresh, as another process would, and call it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "loop.py").write_text(SOURCE)

    def start():
        spec = importlib.util.spec_from_file_location("loop", tmp_path / "loop.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loop", module)
        spec.loader.exec_module(module)
        assert module.twice(21) == 42
        return "loaded" if module.twice.stats.cache_hits else "compiled"

    return start


def full_disk(*arguments, **options):
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("step", ["makedirs", "replace"])
def test_code_is_compiled_where_no_cache_can_be_written(start, monkeypatch, step):
    with monkeypatch.context() as broken:
        broken.setattr(os, step, full_disk)
        assert [start(), start()] == ["compiled", "compiled"]
    assert [start(), start()] == ["compiled", "loaded"]


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        ("nbi", lambda data: data[:40]),
        ("nbc", lambda data: b""),
        ("nbc", lambda data: data[:500] + bytes(500) + data[1000:]),
    ],
)
def test_a_damaged_cache_is_written_again(start, tmp_path, ending, damage):
    start()
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    assert [start(), start()] == ["compiled", "loaded"]


CALLER = """
import callee
from callee import STEP, stepped
from designs.compiling import compiled

@compiled
def total(x):
    return stepped(x) + STEP + callee.OTHER
"""
CALLEE = """
from designs.compiling import {decorator}
from constants import STEP, OTHER

@{decorator}
def stepped(x):
    return {factor} * x
"""


@pytest.mark.parametrize("decorator", ["compiled", "inner"])
def test_the_cache_follows_a_change_in_another_file(tmp_path, monkeypatch, decorator):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "caller.py").write_text(CALLER)

    def start(factor, step, other):
        (tmp_path / "callee.py").write_text(CALLEE.format(decorator=decorator, factor=factor))
        (tmp_path / "constants.py").write_text(f"STEP = {step}\nOTHER = {other}")
        for name in ("constants", "callee", "caller"):
            spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, name, module := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(module)
        assert module.total(100) == 100 * factor + step + other
        return "loaded" if module.total.stats.cache_hits else "compiled"

    assert [start(1, 10, 1), start(1, 10, 1)] == ["compiled", "loaded"]
    assert [start(2, 10, 1), start(2, 20, 1), start(2, 20, 2)] == ["compiled"] * 3


def test_no_module_uses_numbas_own_cache():
    root = Path(designs.__file__).parents[1]
    sources = [*(root / "designs").rglob("*.py"), *(root / "optvb").rglob("*.py")]
    using = [path for path in sources if "cache=True" in path.read_text("utf-8")]
    assert using == [root / "designs" / "compiling.py"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize(("name", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_free_memory_is_within_ulimit(name, use):
    process = psutil.Process()
    resource = getattr(psutil, name)
    before = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), use) + 5 * 10**8, before[1]))
    try:
        with pytest.raises(designs.TooLargeError, match=r"0\.6 GB of memory, and 0\.5 GB is free"):
            memory.require_memory(6e8, "This", "")
    finally:
        process.rlimit(resource, before)


@pytest.mark.parametrize(
    ("membership", "top", "limit", "use", "prefix", "unlimited"),
    [
        ("0::/jobs/7/step", "", "memory.max", "memory.current", "", "max"),
        (
            "5:cpu:/\n4:memory:/jobs/7/step\n0::/",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
            2**63 - 4096,
        ),
    ],
)
def test_free_memory_is_within_every_control_group_above(
    tmp_path, monkeypatch, membership, top, limit, use, prefix, unlimited
):
    (tmp_path / "own").write_text(membership)
    for name, most in {"jobs/7/step": unlimited, "jobs/7": 9000, "jobs": 50000}.items():
        group = tmp_path / top / name
        group.mkdir(parents=True, exist_ok=True)
        (group / limit).write_text(f"{most}\n")
        (group / use).write_text("4000\n")
        (group / "memory.stat").write_text(f"anon 3500\n{prefix}inactive_file 500\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    assert memory.available_memory() == 9000 - 3500


class Logger:
    def write(self, text):
        raise AssertionError(text)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, Logger(), closed()], ids=["none", "logger", "closed"])
def test_there_is_no_bar_without_a_terminal(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar(2, "Work", True) as bar:
        bar.update()
    assert bar.disable
