"""The command line: options, exit statuses and warnings. The work is in the other modules."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from optvb import __version__

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="optvb")
def main() -> None:
    """Honest standard errors for randomized experiments, from certified variance bounds."""


@main.command()
@click.argument("units", type=_FILE)
@click.option("--outcome", required=True, metavar="COL", help="Column of outcomes.")
@click.option("--treatment", required=True, metavar="COL", help="Column of assigned arms.")
@click.option("--id", "id_column", metavar="COL", help="Column of unit ids.  [default: id]")
@click.option("--block", metavar="COL", help="Column of the blocks or pairs of the design.")
@click.option("--cluster", metavar="COL", help="Column of the clusters that were assigned whole.")
@click.option(
    "--p", type=_FRACTION, metavar="P", help="Declare a Bernoulli design with this chance."
)
@click.option(
    "--edges", type=_FILE, help="File with columns source,target: source is exposed to target."
)
@click.option(
    "--contrast", nargs=2, metavar="A B", help="Two exposures or arms, first minus second."
)
@click.option(
    "--drop-unexposable", is_flag=True, help="Cover only units that can get both A and B."
)
@click.option(
    "--estimator",
    type=click.Choice(["hajek", "horvitz_thompson", "difference_in_means"]),
    default="hajek",
    show_default=True,
    help="Estimator of the effect.",
)
@click.option(
    "--confidence-level",
    type=_FRACTION,
    default=0.95,
    show_default=True,
    metavar="LEVEL",
    help="Level of the intervals.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def analyze(as_json: bool, **options: Any) -> None:
    """Estimate an effect from UNITS, a CSV file with one row per unit.

    Without --p, the design is taken to be complete randomization with the observed arm sizes,
    within blocks and over clusters where those are given.
    """
    from optvb.cli.analyze import Request, run

    with _plain_messages():
        report = run(Request(**options))
    click.echo(report.as_json() if as_json else report.as_text())


@main.command()
@click.argument("study", type=_FILE)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for the reports.  [default: STUDY-audit]",
)
@click.option("--jobs", type=click.IntRange(1), help="Worker processes.  [default: all cores]")
@click.option("--fail-on-invalid", is_flag=True, help="Exit with status 1 if any case is invalid.")
def audit(study: Path, out: Path | None, jobs: int | None, fail_on_invalid: bool) -> None:
    """Audit the variance estimators of STUDY, a TOML file, under each of its designs.

    Writes CSV, JSON and HTML. If it is interrupted, the same command resumes it.
    """
    from optvb.cli.audit import run

    with _plain_messages():
        text, invalid = run(study, out, jobs or -1)
    click.echo(text)
    sys.exit(1 if invalid and fail_on_invalid else 0)


@main.command()
def demo() -> None:
    """Compare bounds on a simulated network experiment, whose true variance is known."""
    from optvb.cli.demo import run

    with _plain_messages():
        click.echo(run())


def _for_the_shell(message: object) -> str:
    """The library's advice, with its arguments as flags, or marked as needing Python."""
    text = re.sub(r'estimator="(\w+)"', r"--estimator \1", str(message))
    return (
        f"{text} (Options written with = are in the Python API.)"
        if re.search(r"\w=", text)
        else text
    )


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Warnings and bad input as sentences on standard error; bad input exits with status 2."""
    from optvb.errors import InputError, OptvbWarning

    shown = set()

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {_for_the_shell(message)}", err=True)

    for stream in (sys.stdout, sys.stderr):  # a legacy console cannot print every label
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", OptvbWarning)
        warnings.showwarning = show
        try:
            yield
        except InputError as error:
            click.echo(f"Error: {_for_the_shell(error)}", err=True)
            sys.exit(2)
