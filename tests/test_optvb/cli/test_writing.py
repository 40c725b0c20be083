"""A command that fails, at whatever step, leaves its files as they were."""

import errno
import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from importlib import import_module
from itertools import count, cycle
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from optvb.cli import main
from optvb.display.shell import quoted

STUDY = 'variance_estimators = ["{}"]\n[designs.a]\ntype = "complete"\nn = 4\n'
COMMANDS = {
    "assign": ["assign units.csv --out a.csv --force --seed 1", "--seed 2"],
    "assign again": ["assign --design first.design --out a.csv --force", "--seed 2"],
    "bound": ["bound units.csv --out a.bound --force --treated 3", "--treated 4"],
    "audit": ["audit --out . --jobs 1 hc2.toml", "hc0.toml"],
}


def run(command):
    return CliRunner().invoke(main, command, catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"id": range(8), "y": [3, 1, 4, 1, 5, 9, 2, 6]}).to_csv("units.csv", index=False)
    for name in ("hc0", "hc2"):
        Path(f"{name}.toml").write_text(STUDY.format(name))
    run("assign units.csv --out first.csv --seed 5")


def files():
    """All but an audit's checkpoint, which is there to outlive a failure."""
    return {path: path.read_bytes() for path in Path().iterdir() if path.suffix != ".jsonl"}


class Stream:
    """A file whose first write, and every fortieth after it, is a step that can fail."""

    def __init__(self, stream, failing):
        self.stream = stream
        self.writers = cycle([failing(stream.write), *[stream.write] * 39])

    def write(self, data):
        return next(self.writers)(data)

    def __getattr__(self, name):
        return getattr(self.stream, name)

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self.stream.close()


@contextmanager
def failure_at(step, error, lasting):
    """Fail the call with this number among those that change the disk, and perhaps later ones."""
    calls, failed = count(), []

    def failing(function):
        def call(*arguments, **options):
            if next(calls) == step or (lasting and function in failed):
                failed.append(function)
                raise error
            return function(*arguments, **options)

        return call

    def opened(path, mode="r", *arguments, real=Path.open, **options):
        if "r" in mode:
            return real(path, mode, *arguments, **options)
        return Stream(failing(real)(path, mode, *arguments, **options), failing)

    with pytest.MonkeyPatch.context() as patched:
        for name in ("fsync", "link", "replace"):
            patched.setattr(os, name, failing(getattr(os, name)))
        patched.setattr(Path, "open", opened)
        yield failed


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("error", "lasting", "exists"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), False, True),
        (OSError(errno.EIO, "Input/output error"), True, True),
        (OSError(errno.EIO, "Input/output error"), True, False),
        (KeyboardInterrupt(), False, True),
    ],
    ids=["once", "lasting", "first time", "interrupt"],
)
def test_a_failure_at_any_step_changes_no_file(monkeypatch, command, error, lasting, exists):
    monkeypatch.setattr("optvb.plots.axes.as_png", lambda plot, table: b"")
    first, change = COMMANDS[command]
    second = f"{first.removesuffix('hc2.toml')} {change}"
    untouched = files()
    assert run(second).exit_code == 0
    wanted = files()
    assert run(first).exit_code == 0
    before = files() if exists else untouched
    assert before != wanted
    for step in count():
        for path in Path().iterdir():
            path.unlink()
        for path, content in before.items():
            path.write_bytes(content)
        with failure_at(step, error, lasting) as failed:
            result = run(second)
        assert files() == (before if result.exit_code else wanted), step
        assert result.exit_code in (0, 2, 3, 130)
        assert ("Error:" in result.stderr) == bool(result.exit_code)
        if not failed:
            break
    assert step > 3


def test_a_failure_to_describe_the_files_changes_none(monkeypatch):
    def fail(*arguments, **options):
        raise MemoryError

    before = files()
    for name in ("receipt", "bound"):
        monkeypatch.setattr(import_module(f"optvb.cli.{name}"), "field", fail)
    for command in ("assign", "bound"):
        assert (run(COMMANDS[command][0]).exit_code, files()) == (3, before)


def test_a_file_that_cannot_be_put_back_is_kept_and_named(monkeypatch):
    old, renames = Path("first.design").read_bytes(), count()

    def only_once(*paths, replace=os.replace):
        if next(renames):
            raise OSError(errno.EROFS, "Read-only file system")
        replace(*paths)

    monkeypatch.setattr(os, "replace", only_once)
    monkeypatch.setattr(shutil, "copyfile", only_once)
    result = run("assign units.csv --out first.csv --seed 6 --force")
    (kept,) = Path().glob("*.old")
    assert kept.read_bytes() == old
    assert f"{kept.name} to restore it" in result.stderr


@pytest.mark.parametrize("other", ["--seed 6", "--seed 5 --arms usual,new"])
def test_a_table_that_its_record_did_not_draw_is_noticed(other):
    analyze = "analyze units.csv --outcome y --design first.design"
    assert "first.csv" not in run(analyze).stderr
    run(f"assign units.csv --out b.csv {other}")
    os.replace("b.design", "first.design")
    assert "first.csv is not the assignment that first.design drew" in run(analyze).stderr
    shutil.copy("units.csv", "first.csv")
    assert "first.csv" not in run(analyze).stderr


def test_the_next_command_can_be_pasted():
    name = "Ann's  trial & " + "x" * 80
    line = run(["assign", "units.csv", "--out", f"{name}.csv"]).stdout.splitlines()[-1]
    assert line.endswith(quoted(f"{name}.design"))


@pytest.mark.parametrize(
    ("word", "windows"),
    [
        (r"C:\trials\a.design", r"C:\trials\a.design"),
        (r"My trials\a.design", r'"My trials\a.design"'),
        ("R&D(1)'s.design", '"R&D(1)\'s.design"'),
        ("a b\\", '"a b\\\\"'),
    ],
)
def test_words_are_quoted_for_the_platforms_shell(monkeypatch, word, windows):
    monkeypatch.setattr(sys, "platform", "linux")
    assert shlex.split(quoted(word)) == [word]
    monkeypatch.setattr(sys, "platform", "win32")
    assert quoted(word) == windows


SIGNALLED = """
import signal, sys
from pathlib import Path
from optvb.io.atomic import all_or_nothing, replacing

folder = Path(sys.argv[1])
with all_or_nothing():
    for name in ("first", "second"):
        with replacing(folder / name) as stream:
            stream.write(b"new")
            if name == "second":
                signal.raise_signal(int(sys.argv[2]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without a signal")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_still_ends_the_process_and_leaves_no_part(tmp_path, name):
    number = int(getattr(signal, name))
    (folder := tmp_path / "signalled").mkdir()
    (folder / "first").write_bytes(b"old")
    program = f"import signal; signal.signal({number}, signal.SIG_DFL)" + SIGNALLED
    ended = subprocess.run([sys.executable, "-c", program, folder, str(number)], check=False)
    assert ended.returncode == -number
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"first": b"old"}
