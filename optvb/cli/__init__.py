"""The commands, which only parse and print. Each loads its work when it runs, so help is quick."""

import sys

import click

from optvb import __version__
from optvb.cli.command import EXISTING, Command
from optvb.cli.messages import for_the_shell
from optvb.tabular.options import TableRequest


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="optvb")
def main() -> None:
    """Honest standard errors for randomized experiments, from certified variance bounds."""


@main.command(cls=Command)
@click.argument("units", type=EXISTING)
def plan(request: TableRequest) -> None:
    """Choose the design for UNITS, a table with one row per unit, and find what it can detect.

    It compares the designs that the table allows, and keeps whatever you say of the design. With
    --out, it registers the best one and its analysis, for assign --plan and analyze --plan.
    """
    from optvb.cli.plan import run

    click.echo(run(request))


@main.command(cls=Command)
@click.argument("units", type=EXISTING, required=False)
def assign(request: TableRequest) -> None:
    """Draw an assignment for UNITS, a table with one row per unit.

    Writes the arms as CSV, and records the design and seed for --design. With --design, it draws
    the recorded assignment again, and with --plan it draws from a registered plan. UNITS may then
    be left out, as it may with --bipartite.
    """
    from optvb.cli.assign import run

    click.echo(run(request))


@main.command(cls=Command)
@click.argument("units", type=EXISTING)
def bound(request: TableRequest) -> None:
    """Choose a bound for UNITS before the outcomes exist, and save it for analyze --bound.

    The design comes from --design, from the observed arm sizes of --treatment, or from the flags
    that optvb assign would take.
    """
    from optvb.cli.bound import run

    click.echo(run(request))


@main.command(cls=Command)
@click.argument("units", type=EXISTING)
def analyze(request: TableRequest) -> None:
    """Estimate effects from UNITS, a table with one row per unit: CSV, Excel, Parquet or Stata.

    It needs --outcome, unless --plan names that. Without --p, --design, --bound or --plan, the
    design is taken to be complete randomization with the observed arm sizes, within blocks and
    over clusters where those are given. Repeat --contrast for several.
    """
    from optvb.cli.output import as_json
    from optvb.tabular.analysis import analyze_table

    report = analyze_table(request)
    click.echo(as_json(report.record()) if request.json else report.page(for_the_shell).text())


@main.command(cls=Command)
@click.argument("study", type=EXISTING)
def audit(request: TableRequest) -> None:
    """Audit the variance estimators of STUDY, a TOML file, under each of its designs.

    Writes CSV, JSON and HTML. If it is interrupted, the same command resumes it.
    """
    from optvb.cli.audit import run

    assert request.study is not None
    text, invalid = run(request.study, request)
    click.echo(text)
    sys.exit(1 if invalid and request.fail_on_invalid else 0)


@main.command(cls=Command)
def demo(request: TableRequest) -> None:
    """Compare bounds on a simulated network experiment, whose true variance is known."""
    from optvb.cli.demo import run

    click.echo(run())
