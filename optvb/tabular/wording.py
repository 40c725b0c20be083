"""A message's options as the flags of a command, or as the keywords of `effects`."""

import json

from designs.messages import Mention, Message, option
from optvb.display.shell import quoted
from optvb.tabular import values
from optvb.tabular.options import OPTIONS, OUTPUT

_FROM_LIBRARY = {row.library: name for name, row in OPTIONS.items() if row.library}


def keywords_of(command: str) -> dict[str, str]:
    """The keyword of a command's Python function for each option that it takes."""
    return {
        name: {"seed": "rng", "jobs": "n_jobs"}.get(name, name)
        for name, row in OPTIONS.items()
        if command in row.commands and row.section != OUTPUT
    }


KEYWORDS = keywords_of("analyze")
"""The keyword of `effects` for each option that it takes."""


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


def as_flags(text: str, command: str) -> str:
    """A message for a command's user. What the command lacks is marked as needing Python."""
    lacking = []

    def spell(mention: Mention) -> str:
        if mention.name is None:
            return f"Python's {mention.python}"
        name, value = _in_table(mention)
        if name not in OPTIONS or command not in OPTIONS[name].commands:
            lacking.append(mention.python)
            return mention.python
        if value is None or value is True:
            return flag(name)
        if isinstance(value, float):
            return f"{flag(name)} {value:g}"
        is_one_word = OPTIONS[name].value.words == 1
        return f"{flag(name)} {quoted(str(value)) if is_one_word else value}"

    text = Message(text).spelled(spell)
    return text + " (Options written with = are in the Python API.)" * ("=" in "".join(lacking))


def as_keywords(text: str, command: str = "analyze") -> Message:
    """A message for a user of a command's Python function, which for "analyze" is `effects`."""
    keywords = keywords_of(command)

    def spell(mention: Mention) -> str:
        name, value = _in_table(mention)
        if name not in keywords:
            return option(mention.name, mention.value, mention.python)  # type: ignore[arg-type]
        keyword, kind = keywords[name], OPTIONS[name].value
        if value is None or value == "FILE":
            return option(keyword, True if kind == values.SWITCH else None)
        python = None
        if kind == values.CONTRASTS and len(pair := str(value).split(" ")) == 2:
            python = f'{keyword}=("{pair[0]}", "{pair[1]}")'
        elif kind == values.COLUMNS:
            python = f"{keyword}={json.dumps(str(value).split(','), ensure_ascii=False)}"
        elif kind in (values.WHOLE, values.COUNT) and isinstance(value, str):
            python = f"{keyword}={value}"
        return option(keyword, value, python)  # type: ignore[arg-type]

    message = Message(text)
    return Message(message.spelled(spell), message.kind)


def _in_table(mention: Mention) -> tuple[str, object]:
    """The name and value that a mention has in the table of options."""
    if switch := _FROM_LIBRARY.get(f"{mention.name}:{mention.value}"):
        return switch, True
    return _FROM_LIBRARY.get(str(mention.name), str(mention.name)), mention.value
