"""The commands. Each loads its work when it runs, so that the help is quick."""

import sys
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from optvb import __version__
from optvb.cli import options as flags
from optvb.cli.messages import plain_messages
from optvb.cli.options import FILE, Command
from optvb.cli.request import Request


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="optvb")
def main() -> None:
    """Honest standard errors for randomized experiments, from certified variance bounds."""


@main.command(
    cls=Command,
    groups=[
        flags.ASSIGN,
        flags.DESIGN,
        flags.SIZES,
        flags.COVARIATES,
        flags.BALANCING,
        flags.BIPARTITE,
        flags.READING,
    ],
)
@click.argument("units", type=FILE, required=False)
def assign(**options: Any) -> None:
    """Draw an assignment for UNITS, a table with one row per unit.

    Writes the arms as CSV, and records the design and seed for --design. With --design, it draws
    the recorded assignment again. UNITS may then be left out, as it may with --bipartite.
    """
    from optvb.cli.assign import run

    with plain_messages():
        click.echo(run(_request(options)))


@main.command(
    cls=Command,
    groups=[flags.BOUND, flags.DESIGN, flags.SIZES, *flags.QUESTION, flags.WORKERS, flags.READING],
)
@click.argument("units", type=FILE)
def bound(**options: Any) -> None:
    """Choose a bound for UNITS before the outcomes exist, and save it for analyze --bound.

    The design comes from --design, from the observed arm sizes of --treatment, or from the flags
    that optvb assign would take.
    """
    from optvb.cli.bound import run

    with plain_messages():
        click.echo(run(_request(options)))


@main.command(
    cls=Command,
    groups=[
        flags.ANALYZE,
        flags.DESIGN,
        *flags.QUESTION,
        flags.BIPARTITE,
        flags.WORKERS,
        flags.READING,
    ],
)
@click.argument("units", type=FILE)
def analyze(**options: Any) -> None:
    """Estimate effects from UNITS, a table with one row per unit: CSV, Excel, Parquet or Stata.

    Without --p, --design or --bound, the design is taken to be complete randomization with the
    observed arm sizes, within blocks and over clusters where those are given. Repeat --contrast
    for several.
    """
    from optvb.cli.analyze import run

    with plain_messages():
        click.echo(run(_request(options)))


@main.command(cls=Command, groups=[flags.AUDIT, flags.WORKERS])
@click.argument("study", type=FILE)
def audit(study: Path, fail_on_invalid: bool, **options: Any) -> None:
    """Audit the variance estimators of STUDY, a TOML file, under each of its designs.

    Writes CSV, JSON and HTML. If it is interrupted, the same command resumes it.
    """
    from optvb.cli.audit import run

    with plain_messages():
        text, invalid = run(study, _request(options))
    click.echo(text)
    sys.exit(1 if invalid and fail_on_invalid else 0)


@main.command()
def demo() -> None:
    """Compare bounds on a simulated network experiment, whose true variance is known."""
    from optvb.cli.demo import run

    with plain_messages():
        click.echo(run())


def _request(options: dict[str, Any]) -> Request:
    source = click.get_current_context().get_parameter_source
    given = {name: options[name] for name in options if source(name) != ParameterSource.DEFAULT}
    return Request(frozenset(given), **given)
