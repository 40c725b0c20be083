"""Run a command in Python or on the command line, and apply a message's remedies as printed."""

import re
import shlex
from dataclasses import dataclass, field, replace
from unittest import mock

import pandas as pd
from click.testing import CliRunner

import optvb
from designs.messages import Mention, Message
from optvb.cli import main, messages
from optvb.errors import collected_advice
from optvb.tabular.wording import as_flags

_ADVISING = re.compile(r"\b(use|give|pass|choose|with|raise|lower|such as|needs?)\b", re.IGNORECASE)
_REMOVING = re.compile(r"(leave out|in place of) $", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"COL(,COL)?|FILE|[A-Z]|A B")


@dataclass(frozen=True)
class Situation:
    """A call that draws a message which offers a remedy."""

    expected: str
    """The warning's kind, or some words of the refusal."""
    data: pd.DataFrame
    options: dict
    fill: dict = field(default_factory=dict)
    """The user's own value for each option that the message leaves open, as in `draws=`."""
    command: str = "analyze"
    remedies: int = 1
    """How many alternatives the message offers."""
    doors: tuple = ("python", "shell")


@dataclass
class Remedy:
    given: list[Mention] = field(default_factory=list)
    removed: list[Mention] = field(default_factory=list)


def remedies_of(message):
    """The options that follow a word of advice in their sentence. "Or" begins another remedy."""
    found = []
    sentence = ""
    is_first = True
    current = None
    for part in message.parts:
        if isinstance(part, str):
            *ended, last = re.split(r"(?<=[.?]) (?=[A-Z]|$)", part)
            is_first &= not ended
            sentence = last if ended else sentence + last
            if ended or re.search(r"\bor\b", last):
                current = None
            continue
        is_removed = bool(_REMOVING.search(sentence))
        begins_advice = not sentence and part.value is not None and not is_first
        if part.name and (is_removed or begins_advice or _ADVISING.search(sentence)):
            if current is None or part.name in [mention.name for mention in current.given]:
                found.append(current := Remedy())
            (current.removed if is_removed else current.given).append(part)
        sentence += "OPTION"
    return found


def _is_open(mention):
    return mention.value is None or bool(_PLACEHOLDER.fullmatch(str(mention.value)))


@dataclass(frozen=True)
class Python:
    """A call of `effects` or `plan`."""

    situation: Situation
    keywords: dict

    @classmethod
    def of(cls, situation):
        return cls(situation, situation.options)

    def run(self):
        """The warnings, and the refusal if there is one."""
        function = optvb.effects if self.situation.command == "analyze" else optvb.plan
        with collected_advice() as advice:
            try:
                function(self.situation.data, n_jobs=1, **self.keywords)
            except optvb.InputError as error:
                return advice, error.message
        return advice, None

    def after(self, remedy):
        keywords = dict(self.keywords)
        for mention in remedy.removed:
            del keywords[mention.name]
        for mention in remedy.given:
            if _is_open(mention):
                keywords[mention.name] = self.situation.fill[mention.name]
            else:
                keywords |= eval(f"dict({mention.python})")
        return replace(self, keywords=keywords)


@dataclass(frozen=True)
class Shell:
    """A command, which reads and writes its files in the current folder."""

    situation: Situation
    flags: dict

    @classmethod
    def of(cls, situation):
        situation.data.to_csv("units.csv", index=False)
        options = situation.options | ({"force": True} if situation.command == "assign" else {})
        return cls(situation, dict(as_flag(*item) for item in options.items()))

    def run(self):
        words = [word for flag, values in self.flags.items() for word in (flag, *values)]
        words += ["--jobs", "1"] * (self.situation.command != "assign")
        with mock.patch.object(messages, "for_the_shell", wraps=messages.for_the_shell) as spelt:
            done = CliRunner().invoke(main, [self.situation.command, "units.csv", *words])
        said = [Message(call.args[0]) for call in spelt.call_args_list]
        assert done.exit_code == 0 or done.stderr.count("Error: ") == 1, done.exception
        assert said or done.exit_code == 0, done.stderr
        for message in said:
            assert as_flags(message, self.situation.command) in done.stderr
        return (said, None) if done.exit_code == 0 else (said[:-1], said[-1])

    def after(self, remedy):
        flags = dict(self.flags)
        for mention in remedy.removed:
            del flags[self._printed(mention)[0]]
        for mention in remedy.given:
            flag, *values = self._printed(mention)
            name = flag[2:].replace("-", "_")
            if _is_open(mention) and name in self.situation.fill:
                values = as_flag(name, self.situation.fill[name])[1]
            flags[flag] = values
        return replace(self, flags=flags)

    def _printed(self, mention):
        alone = Message("")
        alone.parts = (mention,)
        return shlex.split(as_flags(alone, self.situation.command))


def as_flag(name, value):
    """A keyword as a flag and its words. A data frame is written to a file."""
    if isinstance(value, pd.DataFrame):
        value.to_csv(value := f"{name}.csv", index=False)
    if isinstance(value, list):
        value = ",".join(map(str, value))
    words = [] if value is True else value if isinstance(value, tuple) else [value]
    return "--" + {"rng": "seed"}.get(name, name).replace("_", "-"), list(map(str, words))


DOORS = {"python": Python, "shell": Shell}
