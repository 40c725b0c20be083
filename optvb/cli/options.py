"""Every flag, written once, in the groups that commands share. `Request` has the defaults."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)
_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)
_POSITIVE = click.FloatRange(0, min_open=True)
_COUNT = click.IntRange(1)


class Group:
    """Flags that are shown together in the help."""

    def __init__(self, title: str, *options: click.Option) -> None:
        self.title, self.options = title, options
        self.names = [str(option.name) for option in options]


def split(values: Iterable[str]) -> tuple[str, ...]:
    return tuple(part.strip() for value in values for part in value.split(",") if part.strip())


def _as_phi(value: str) -> float | str:
    return value if value == "auto" else float(value)


def _as_cuts(value: str) -> tuple[float, ...]:
    return tuple(map(float, value.split(",")))


def _value(
    flag: str, text: str, kind: type | Callable[[str], Any] | click.ParamType = str, **more: Any
) -> click.Option:
    name, metavar = flag.split(maxsplit=1)
    return click.Option([name], type=kind, metavar=metavar, help=text, **more)


def _list(flag: str, text: str) -> click.Option:
    return _value(flag, text, multiple=True, callback=lambda context, option, values: split(values))


def _choice(flag: str, choices: str, text: str) -> click.Option:
    return click.Option([flag], type=click.Choice(choices.split()), help=text)


def _switch(flag: str, text: str) -> click.Option:
    return click.Option([flag], is_flag=True, help=text)


ENCODING = _value("--encoding NAME", "Code page of files that are not Unicode, such as cp1251.")
JSON = _switch("--json", "Print one JSON object.")
FORCE = _switch("--force", "Replace files that exist.")
TREATMENT = _value("--treatment COL", "Column of assigned arms.")

READING = Group(
    "Reading files",
    _value("--id COL", "Column of unit ids.  [default: as recorded, or id]"),
    _choice("--decimal", "point comma", "Decimal mark, where a file leaves it in doubt."),
    ENCODING,
    _value("--sheet NAME", "Sheet of a workbook, where several could be meant."),
    _value("--edge-sheet NAME", "The same for --edges."),
)
DESIGN = Group(
    "Design",
    _value("--design FILE", "The record that optvb assign wrote, in place of other flags.", FILE),
    _value("--block COL", "Column of the blocks or pairs of the design."),
    _value("--cluster COL", "Column of the clusters that are assigned whole."),
    _value("--p P", "Chance of treatment. Alone, it declares a Bernoulli design.", _FRACTION),
    _value("--edges FILE", "File with columns source,target: source is exposed to target.", FILE),
)
SIZES = Group(
    "Arms",
    _value("--treated M", "Number to treat, in all or in each block.  [default: half]", _COUNT),
    _list("--arms A,B,...", "Names of the arms, control first.  [default: 0,1]"),
    _list("--shares N,N,...", "Relative sizes of the arms, such as 2,1,1.  [default: equal]"),
)
BIPARTITE = Group(
    "Bipartite experiments",
    _switch("--bipartite", "Each edge's source is measured, and its target is treated."),
    _value("--weight COL", "Column of the edges' weights.  [default: weight, if there is one]"),
)
COVARIATES = Group(
    "Covariates",
    _list("--covariates COL,COL", "Columns of covariates. Those of text are categories."),
    _list("--categorical COL,COL", "Covariates whose numbers are only names of categories."),
    _switch("--fill-missing", "Fill in missing covariates, and add columns that mark them."),
)
BALANCING = Group(
    "Options of the methods",
    _value("--phi PHI", "gsw: robustness, in (0, 1]. exposure: the penalty, or auto.", _as_phi),
    _switch("--balanced", "gsw: fix the number that is treated."),
    _choice("--kernel", "linear polynomial exponential gaussian", "gsw, kernel: what to balance."),
    _choice("--strategy", "mixed uniform pure", "kernel: how to randomize among the best splits."),
    _choice(
        "--scale", "standardize whiten none", "How covariates are scaled.  [default: standardize]"
    ),
    _value("--caliper D", "optimal-pairs: the largest distance within a pair.", _POSITIVE),
    _switch("--pool-leftover", "optimal-pairs: randomize the unpaired units as one block."),
    _value("--block-size N", "covariate-blocks: units in a block.  [default: 4]", _COUNT),
    _value("--bins N", "covariate-blocks: block on this many quantiles instead.", _COUNT),
    _value("--acceptance P", "rerandomized: share of draws to accept.  [default: 0.01]", float),
    _value("--max-size N", "exposure: the most units in a cluster.", _COUNT),
    _value("--max-degree N", "exposure: the most edges in a cluster.", _COUNT),
)
ESTIMAND = Group(
    "What to estimate",
    _value("--contrast A B", "Two exposures or arms, first minus second.", nargs=2, multiple=True),
    _choice(
        "--exposure",
        "neighbor count share",
        "With --edges: any treated neighbour, their number, or their share.  [default: neighbor]",
    ),
    _value(
        "--cuts X,X", "Where bins of the count or share start.  [default: 1,2 or 0.5]", _as_cuts
    ),
    _switch("--drop-unexposable", "Cover only units that can get both A and B."),
    _value("--min-probability P", "Cover only units with this chance of each.", _FRACTION),
    _value("--subset COL", "Cover only units for which this column is 1, true or yes."),
    _value(
        "--estimator NAME",
        "hajek, horvitz_thompson or difference_in_means. With --covariates: lin, ols, wls, greg, "
        "completely_imputed, missing_imputed, qmle, no_harm, opt or opt_i; add _logistic to the "
        "last four for a logistic model.  [default: hajek]",
    ),
)
BOUNDING = Group(
    "The bound",
    _choice("--objective", "frobenius trace operator", "What to minimize.  [default: frobenius]"),
    _choice("--solver", "auto native patches", "Exact, or near-optimal for large networks."),
    _value("--time-limit SECONDS", "Then take the best valid bound so far.", _POSITIVE),
    _choice("--variance", "auto exact linearized", "Which covariance is bounded."),
    _value("--min-joint P", "Take pairs that are seen together less often as unobservable.", float),
    _switch("--margin", "Enlarge a simulated covariance by its estimated error."),
)
SIMULATION = Group(
    "Designs that need simulation",
    _value("--draws N", "Number of assignments to simulate.", _COUNT),
    _value("--seed N", "Their seed.  [default: 0]", click.IntRange(0)),
)
QUESTION = [ESTIMAND, COVARIATES, BOUNDING, SIMULATION]
WORKERS = Group(
    "Workers",
    _value("--jobs N", "Worker processes.  [default: all cores, for long work]", _COUNT),
    _value("--scheduler ADDRESS", "A Dask scheduler to use instead, such as tcp://HOST:8786."),
)

ANALYZE = Group(
    "Options",
    _value("--outcome COL,COL", "Columns of outcomes.", lambda text: (text,), required=True),
    TREATMENT,
    _value("--bound FILE", "What optvb bound wrote, in place of a design and a question.", FILE),
    _value("--assignment FILE", "With --bipartite: the treated side's units and arms.", FILE),
    _value("--confidence-level LEVEL", "Level of the intervals.  [default: 0.95]", _FRACTION),
    _choice("--adjust", "holm bonferroni bh by", "Allow for several outcomes or contrasts."),
    JSON,
)
ASSIGN = Group(
    "Options",
    _choice(
        "--method",
        "complete bernoulli blocked paired gsw kernel optimal-pairs covariate-blocks rerandomized "
        "exposure",
        "The design.  [default: exposure with --edges, bernoulli with --p, blocked with --block, "
        "else complete]",
    ),
    _value("--seed N", "Seed of the design and the draw.  [default: random]", click.IntRange(0)),
    _value("--out FILE", "Where to write the arms.  [default: UNITS-assignment.csv]", NEW_FILE),
    _value("--record FILE", "Where to record the design.  [default: OUT with .design]", NEW_FILE),
    FORCE,
    JSON,
)
BOUND = Group(
    "Options",
    _value("--out FILE", "Where to save the bound.  [default: UNITS.bound]", NEW_FILE),
    TREATMENT,
    FORCE,
    JSON,
)
AUDIT = Group(
    "Options",
    _value(
        "--out DIRECTORY",
        "Folder for the reports.  [default: STUDY-audit]",
        click.Path(file_okay=False, path_type=Path),
    ),
    _switch("--fail-on-invalid", "Exit with status 1 if any case is invalid."),
    ENCODING,
)


class Command(click.Command):
    """A command whose help lists its flags group by group."""

    def __init__(self, name: str, groups: list[Group], **settings: Any) -> None:
        super().__init__(name, **settings)
        self.groups = groups
        self.params += [option for group in groups for option in group.options]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        typed = [word.partition("=")[0] for word in args]
        for option in (option for group in self.groups for option in group.options):
            if not option.multiple and typed.count(name := option.opts[0]) > 1:
                remedy = f" For several, write {name} A,B." * (option.metavar == "COL,COL")
                click.echo(f"Warning: Only the last {name} counts.{remedy}", err=True)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for group in self.groups:
            with formatter.section(group.title):
                formatter.write_dl([_help(option, ctx) for option in group.options], col_max=26)


def _help(option: click.Option, context: click.Context) -> tuple[str, str]:
    usage = f"{option.opts[0]} {'' if option.is_flag else option.make_metavar(context)}"
    return usage.strip(), f"{option.help}{'  [required]' * option.required}"
