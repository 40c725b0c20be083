"""Keep the API reference to the members that public.txt promises."""

from pathlib import Path

import griffe

_LINES = Path(__file__).with_name("public.txt").read_text(encoding="utf-8").splitlines()
_PROMISED = {name: own.split() for name, own in (line.split(":") for line in _LINES)}


class PromisedOnly(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.name in _PROMISED:
            for name in set(cls.members) - {"__init__", *_PROMISED[cls.name]}:
                del cls.members[name]
