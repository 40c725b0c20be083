"""Any file gives a result or one of the library's errors, and no harmless change moves a result.

The seeds are fixed. For a long run, set OPTVB_FUZZ to how many times more cases are wanted.
"""

import json
import os
import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import optvb
from optvb.cli import main
from optvb.errors import InputError, collected_advice
from optvb.io.columns import read_arms, read_covariates, read_ids
from optvb.io.edges import ENDS, read_network, read_weights
from optvb.io.record import DesignRecord
from optvb.io.saved.archive import Archive, read
from optvb.io.study import read_study
from optvb.io.table import Table
from tests.test_optvb.io.test_files import FORMS

TIMES = int(os.environ.get("OPTVB_FUZZ", "1"))
SAVED = Path(__file__).parents[1] / "saved"
PIECES = [
    *(bytes([byte]) for byte in b"\0\n\r\t \"',;|.-+e09=()$%\\[]{}\x1a\x81\xa0\xff"),
    *(text.encode() for text in ("\ufeff", "\ufdd0", "\u2028", "−", "²", "９", "İ", "ß", "😀")),
    *(b"NA", b"inf", b"1e999", b"9" * 400, b"Total", b"sep=;\n", b"```", b'""', b"\n\n", b",,,,"),
    *(b"\xff\xfe", b"\x1f\x8b", b"\xed\xa0\x80", b"2024-02-30", b"id", b"source", b"weight"),
]
EDGES = b"source,target,weight\n007,7,1\n7,x,2.5\nx,007,3\n"
STUDY = b"""variance_estimators = ["hc2"]\nseed = 1\n[designs.a]\ntype = "blocked"\nsizes = [4, 4]
m = [1, 2]\n[exposures.b]\nedges = [[0, 1]]\ncontrast = ["direct", "control"]\n"""


def mutated(content, rng):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4, 8])):
        start = rng.randrange(len(data) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 3, 12])
        other = rng.randrange(len(data) + 1)
        copied = data[other : other + rng.randrange(30)]
        same_length = rng.randbytes(stop - start)
        data[start:stop] = rng.choice(
            [rng.choice(PIECES), rng.choice(PIECES), b"", copied, same_length]
        )
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)


def survives(work, case):
    """What the work gives, or None after an error of the library's."""
    try:
        with collected_advice(), suppress(InputError):
            return work()
    except Exception as error:
        error.add_note(f"The input was {case!r:.3000}")
        raise


def use_units(path):
    table = Table.read(path, ["id", "y", "z", "town"])
    return [
        lambda: read_ids(table, "id"),
        lambda: table.numbers("y"),
        lambda: read_arms(table, "z"),
        lambda: table.periods("id"),
        lambda: read_covariates(table, ["town", "y"], [], table.rows),
    ]


def use_edges(path):
    table = Table.read(path, ENDS)
    return [
        lambda: read_network(table, pd.Index(["007", "7", "x"])),
        lambda: read_weights(table, None, None, None),
    ]


def use_study(path):
    return [lambda: read_study(path)]


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


BINARY = ("excel", "parquet", "categories", "stata", "stata labels")
SEEDS = {
    "text": (use_units, [as_bytes(FORMS[name][0]) for name in FORMS if name not in BINARY], 60),
    "binary": (use_units, [FORMS[name][0] for name in BINARY], 40),
    "edges": (use_edges, [EDGES, EDGES.replace(b",", b"\t")], 50),
    "study": (use_study, [STUDY], 100),
}


@pytest.mark.parametrize("kind", SEEDS)
def test_a_mangled_file_gives_a_result_or_an_error_of_ours(tmp_path, kind):
    use, contents, cases = SEEDS[kind]
    path = tmp_path / "file.csv"
    for seed in range(cases * TIMES):
        rng = random.Random(seed)
        content = mutated(rng.choice(contents), rng)
        path.write_bytes(content)
        for step in survives(lambda: use(path), content) or ():
            survives(step, content)


def places(tree):
    """Each container and key in a tree."""
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(value, dict | list):
            yield from places(value)


def changed(value, rng):
    if isinstance(value, np.ndarray) and value.size and rng.random() < 0.8:
        spoilt = value.copy()
        extremes = [np.nan, np.inf, -1, 0, 1e300] if value.dtype.kind == "f" else [0, 1, 100]
        spoilt.flat[rng.randrange(value.size)] = rng.choice(
            extremes + [-1] * (value.dtype.kind == "i")
        )
        return rng.choice(
            [spoilt, spoilt, value[1:], value[::-1], value[None], value.astype(float)]
        )
    return rng.choice(
        [None, -1, 0, 1, 2, 10**12, 0.5, np.nan, "", "x", True, [], {}, [1], np.zeros(0)]
    )


def test_a_rewritten_saved_file_loads_or_gives_an_error_of_ours(tmp_path):
    """Its fingerprint is made to fit, or nothing but the fingerprint would be tested."""
    files = sorted([*SAVED.glob("v1/*.optvb"), *SAVED.glob("commands_v1/*")])
    path = tmp_path / "file"
    for seed in range(60 * TIMES):
        rng = random.Random(seed)
        file = rng.choice(files)
        kind, load = (
            ("design", DesignRecord.load) if file.suffix == ".design" else ("bound", optvb.load)
        )
        content, _ = read(file, kind, lambda record: record.fields)
        holder, key = rng.choice(list(places(content)))
        holder[key] = changed(holder[key], rng)
        Archive.of(kind, content).write(path, lambda record: None)
        survives(lambda load=load: str(load(path)), (seed, file.name, key, holder[key]))
        path.write_bytes(mutated(file.read_bytes(), rng))
        survives(lambda load=load: load(path), (seed, file.name))


def test_no_way_of_saving_a_table_changes_its_estimate(tmp_path):
    y = np.random.default_rng(0).normal(size=12).round(2) * 100.5
    frame = pd.DataFrame(
        {"y": y, "arm": ["control", "treated"] * 6, "town": np.repeat(["Zürich", "Bern"], 6)}
    )
    path = tmp_path / "units.csv"

    def analyzed(content):
        path.write_bytes(content)
        flags = ["--outcome", "y", "--treatment", "arm", "--block", "town", "--json"]
        result = CliRunner().invoke(main, ["analyze", str(path), *flags], catch_exceptions=False)
        assert result.exit_code == 0, (result.stderr, content)
        return [json.loads(result.stdout)[key] for key in ("estimate", "std_error")]

    clean = analyzed(frame.to_csv(index=False).encode())
    for seed in range(12 * TIMES):
        rng = random.Random(seed)
        separator = rng.choice(",;\t|")
        text = frame.to_csv(index=False, sep=separator, decimal=rng.choice(".,"))
        lines = [
            rng.choice([str, str.upper, str.lower, str.title])(line) for line in text.splitlines()
        ]
        for _ in range(rng.randrange(4)):
            lines.insert(rng.randrange(len(lines) + 1), rng.choice(["", " ", separator * 2]))
        title = rng.sample(["Trial 7", "Wave 2, spring; draft", '"Notes"', ""], rng.randrange(3))
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
        content = rng.choice(["\n", "\r\n", "\r"]).join(title + lines).encode(encoding)
        assert analyzed(content) == pytest.approx(clean, rel=1e-9), content
