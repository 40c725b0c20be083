"""The library's errors and advice, as someone in a shell needs them."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from optvb.cli.request import flag

# Phrases that do not become a flag by the general rule, under which draws=9 is --draws 9.
_PHRASES = {
    r'units="exposable" and min_probability=': "min_probability=",
    r'units="exposable"': "drop_unexposable=",
    r"an? units= mask|\bunits=": "subset=",
    r"Problem\((\w+=\w*)\)": r"\1",
    r"optvb\.fill_missing\(covariates\)": "fill_missing=",
    r'leftover="pool"': "pool_leftover=",
    r"\bclient=": "scheduler=",
    r"\bn_jobs=": "jobs=",
    r"the Frobenius\(\) objective": 'objective="frobenius"',
    r", or add it to yours, as in \S+ \+ \S+\)": "",
    r'model="linear"': "the estimator without _logistic",
    r"covariate_blocks\(size=2\)": 'method="covariate-blocks" block_size=2',
    r"use GSW\b": 'use method="gsw"',
    r"(Raise|larger) acceptance\b": r"\1 acceptance=",
    r"or KernelAllocation": 'or method="kernel"',
    r"use Blocked\b": 'use method="blocked"',
    r'estimator="(\w+)" or "(\w+)"': r'estimator="\1" or \2',
    r"^m is\b": "treated= is",
    r"^min_joint\b": "min_joint=",
    r"\boptvb\.(simulate|bootstrap_test|load)\b": r"Python's \g<0>",
}
_USERS_TEXT = r"""(?<!\w)'[^']*'|\S*[/\\]\S*"""
"""A quoted label such as 'block=2', or a path."""
_ARGUMENT = re.compile(r'\b([a-z_]+)=(?:True|"([\w-]+)"|([\d.]*\d(?:e-?\d+)?))?')


def for_the_shell(message: object) -> str:
    """Advice with its arguments as flags of the running command, or marked as needing Python."""
    flags = {name for each in click.get_current_context().command.params for name in each.opts}

    def as_flag(found: re.Match[str]) -> str:
        name, value = flag(found[1] or ""), found[2] or found[3] or ""
        return f"{name} {value}".strip() if name in flags else found[0]

    text = str(message)
    for phrase, arguments in _PHRASES.items():
        if all(flag(name) in flags for name, _, _ in _ARGUMENT.findall(arguments)):
            text = re.sub(phrase, arguments, text)
    text = re.sub(f"{_USERS_TEXT}|{_ARGUMENT.pattern}", as_flag, text)
    in_python = re.search(r"\w=", re.sub(_USERS_TEXT, "", text))
    return f"{text} (Options written with = are in the Python API.)" if in_python else text


@contextmanager
def plain_messages() -> Iterator[None]:
    """Warnings and bad input as sentences on standard error; bad input exits with status 2."""
    from optvb.errors import InputError, OptvbWarning, SolverError

    shown: set[str] = set()

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not str(message).endswith(tuple(shown)):  # nor again for the baseline bound
            shown.add(str(message))
            click.echo(f"Warning: {for_the_shell(message)}", err=True)

    for stream in (sys.stdout, sys.stderr):  # a legacy console cannot print every label
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", OptvbWarning)
        warnings.showwarning = show
        try:
            yield
        except (InputError, SolverError) as error:
            click.echo(f"Error: {for_the_shell(error)}", err=True)
            sys.exit(2 if isinstance(error, InputError) else 1)
