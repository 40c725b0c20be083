"""A command whose flags come from the table of options."""

from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from optvb.cli.messages import plain_messages
from optvb.tabular.options import OPTIONS, TableRequest
from optvb.tabular.values import CROSSED, FILE, NEW_PATH, SWITCH, Value, split
from optvb.tabular.wording import as_flags, flag

EXISTING = click.Path(exists=True, dir_okay=False, path_type=Path)
"""The type of a file that a command reads."""
_PATHS = {FILE: EXISTING, NEW_PATH: click.Path(path_type=Path)}


class Command(click.Command):
    """Its callback gets a `TableRequest`, and its help lists the flags section by section."""

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__(name, **settings)
        self.flags = [_as_flag(key, name) for key, row in OPTIONS.items() if name in row.commands]
        self.params += self.flags

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        typed = [word.partition("=")[0] for word in args]
        for option in self.flags:
            if not option.multiple and typed.count(name := option.opts[0]) > 1:
                remedy = f" For several, write {name} A,B." * (",COL" in str(option.metavar))
                click.echo(f"Warning: Only the last {name} counts.{remedy}", err=True)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        assert self.callback is not None
        given = {
            name: value
            for name, value in ctx.params.items()
            if ctx.get_parameter_source(name) != ParameterSource.DEFAULT
        }
        if self.name == "analyze" and not {"outcome", "plan"} & set(given):
            outcome = next(option for option in self.flags if option.name == "outcome")
            raise click.MissingParameter(ctx=ctx, param=outcome)
        with plain_messages():
            return self.callback(TableRequest(frozenset(given), **given))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for section, flags in groupby(self.flags, lambda each: OPTIONS[str(each.name)].section):
            with formatter.section(section.title):
                formatter.write_dl([_help(option, ctx) for option in flags], col_max=26)


def _as_flag(name: str, command: str) -> click.Option:
    row = OPTIONS[name]
    text = as_flags(row.help_for(command), command)
    if row.value is SWITCH:
        return click.Option([flag(name)], is_flag=True, help=text)
    return click.Option(
        [flag(name)],
        # The shell can complete these two kinds.
        type=click.Choice(row.value.choices) if row.value.choices else _PATHS.get(row.value),
        metavar=row.value.metavar,
        multiple=row.value.repeats,
        nargs=row.value.words,
        callback=partial(_read, row.value),
        help=text + f"  [default: {row.default_for(command)}]" * bool(row.default),
    )


def _read(kind: Value, context: click.Context, option: click.Parameter, typed: Any) -> Any:
    if typed is None or kind.words > 1:
        return typed
    if kind.repeats:
        return (",".join(dict.fromkeys(typed)) or None) if kind is CROSSED else split(typed)
    try:
        return kind.read(typed)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _help(option: click.Option, context: click.Context) -> tuple[str, str]:
    usage = f"{option.opts[0]} {'' if option.is_flag else option.make_metavar(context)}"
    return usage.strip(), str(option.help)
