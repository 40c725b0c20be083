"""A file that is not as it was saved gets a clear error, and never a wrong result."""

import hashlib
import io
import json
import os
import pickle
import zipfile
from contextlib import suppress
from functools import reduce
from operator import getitem

import numpy as np
import pytest

import designs
import optvb
from optvb.io.saved.designs import save_design
from tests.test_optvb.saved_cases import CASES, FUNCTIONS, STORED, expected, results

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")

SMALL = STORED / "matrices.optvb"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bound.optvb"


def members_of(source):
    with zipfile.ZipFile(source) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def content_of(name):
    """A reader that follows the manual, and shares no code with the library's."""
    with np.load(STORED / f"{name}.optvb", allow_pickle=False) as archive:
        return json.loads(
            archive["manifest.json"],
            object_hook=lambda x: archive[f"arrays/{x['$array']}"] if "$array" in x else x,
        )["content"]


def seal(path, content, version=1):
    """Likewise a writer. Its files have the right checksums, whatever they hold."""
    members = {}

    def reference(array):
        np.save(stream := io.BytesIO(), array)
        digest = hashlib.sha256(stream.getvalue()).hexdigest()
        members[f"arrays/{digest}.npy"] = stream.getvalue()
        return {"$array": digest}

    body = {"version": version, "kind": "bound", "content": content}
    text = json.dumps(body, sort_keys=True, separators=(",", ":"), default=reference)
    head = {"format": "optvb", "fingerprint": hashlib.sha256(text.encode()).hexdigest()}
    return write(path, {"manifest.json": json.dumps(head | json.loads(text))} | members)


def changed(name, place, change):
    """A stored file's content, with the field at a dotted place changed."""
    *parents, last = (int(key) if key.isdigit() else key for key in place.split("."))
    parent = reduce(getitem, parents, content := content_of(name))
    parent[last] = change(parent[last])
    return content


def test_neither_the_container_nor_the_writer_matters(path):
    members = dict(reversed(members_of(SMALL).items()))
    members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]), indent=4)
    repacked = optvb.load(write(path, members, zipfile.ZIP_DEFLATED))
    assert repacked.fingerprint == expected()["matrices"]["fingerprint"]
    rewritten = optvb.load(seal(path, content_of("matrices")))
    assert np.array_equal(rewritten.matrix, repacked.matrix)


def test_a_truncated_file_is_refused(path):
    data = SMALL.read_bytes()
    for size in [*range(140), *range(140, len(data), 37), len(data) - 1]:
        path.write_bytes(data[:size])
        with pytest.raises(optvb.InputError, match="truncated"):
            optvb.load(path)


def test_a_changed_byte_is_refused_unless_it_changes_nothing(path):
    data, original, refused = SMALL.read_bytes(), optvb.load(SMALL), 0
    places = range(0, len(data), 7)
    for place in places:
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :])
        try:
            loaded = optvb.load(path)
        except optvb.InputError:
            refused += 1
        else:
            assert loaded.fingerprint == original.fingerprint
            assert results(loaded, None) == results(original, None)
    assert refused > 0.8 * len(places)


def test_an_edit_is_found_though_the_zip_file_is_sound(path):
    members = members_of(SMALL)
    manifest, array = list(members)[:2]
    edits = {
        "does not match its fingerprint": {manifest: members[manifest].replace(b"false", b"true")},
        "does not match its checksum": {array: members[array][:-1] + b"\x07"},
        "does not list": {"extra.py": b""},
    }
    for message, edit in edits.items():
        with pytest.raises(optvb.InputError, match=f"altered: .*{message}"):
            optvb.load(write(path, members | edit))


def test_a_newer_file_asks_for_an_upgrade(path):
    with pytest.raises(optvb.InputError, match=r"version 2, which is newer.*--upgrade"):
        optvb.load(seal(path, {"anything": "else"}, version=2))


def test_a_foreign_file_is_named_as_such(path):
    np.savez(stream := io.BytesIO(), matrix=np.eye(2))
    other = write(path, {"manifest.json": '{"name": "other"}'}).read_bytes()
    for data in (b"id,y\n1,2\n", pickle.dumps(np.eye(2)), stream.getvalue(), other):
        path.write_bytes(data)
        with pytest.raises(optvb.InputError, match="not a bound that optvb saved"):
            optvb.load(path)
    save_design(path, designs.Complete(4), {})
    with pytest.raises(optvb.InputError, match="holds a design, not a bound"):
        optvb.load(path)
    with pytest.raises(optvb.InputError, match="cannot be read"):
        optvb.load(path.with_name("absent"))


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(optvb.InputError, match="No space left"):
        optvb.load(SMALL).save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_what_could_not_be_loaded_is_not_saved(path):
    bound = optvb.load(STORED / "paired.optvb")
    bound.problem.design.labels = bound.problem.index[:3]
    with pytest.raises(optvb.InputError, match=r"could not be loaded again.*12 labels"):
        bound.save(path)
    assert not path.exists()


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("neighbor", "stacks.0.values"),
        ("exchangeable", "values"),
        ("young", "added"),
        ("patched", "factors"),
    ],
)
def test_validity_is_verified_again(name, place, path):
    content = changed(name, f"matrices.bound.{place}", lambda values: values * 0.5)
    with pytest.raises(optvb.InvalidBoundError, match="can understate the variance"):
        optvb.load(seal(path, content))


def diagonal_bound(bound):
    values = np.ones((6, 1, 1))
    return bound | {"layout": {"groups": np.arange(6)}, "stacks": [{"values": values}]}


@pytest.mark.parametrize(
    ("name", "place", "change", "message"),
    [
        ("matrices", "matrices.bound.stacks.0.values", np.tril, "be symmetric"),
        ("matrices", "matrices.bound", diagonal_bound, "keep each block of the covariance whole"),
        ("matrices", "matrices.bound.outer", lambda _: np.ones(6), "be zero between its blocks"),
        ("matrices", "matrices.bound.kind", lambda _: "os.system", "be one of 'blocks'"),
        ("matrices", "notes", lambda _: {"x": np.array([None])}, "not one of plain numbers"),
        ("paired", "matrices.joint.stacks.0.values", np.negative, "hold probabilities"),
        ("paired", "matrices.unobservable.stacks.0.values", np.zeros_like, "probability 0"),
        ("exchangeable", "matrices.unobservable.values", np.zeros_like, "probability 0"),
        ("young", "matrices.unobservable.values", np.zeros_like, "probability 0"),
        ("exchangeable", "matrices.bound.symmetry.rows", np.zeros_like, "every orbit once"),
        ("exchangeable", "matrices.bound.symmetry.type", np.sort, "alike"),
        ("young", "matrices.covariance.pattern.listed.columns", lambda x: x + 1, "from 0 to 59"),
        ("young", "matrices.covariance.pattern.listed.columns", np.flip, "ascend"),
        ("young", "matrices.covariance.values", np.sort, "be symmetric"),
        ("patched", "matrices.bound.entries", np.zeros_like, "distinct in each piece"),
        ("blocked", "experiment.design.arm_sizes", lambda x: x + 1, "fill each block"),
        ("blocked", "experiment.units", np.flip, "ascend"),
    ],
)
def test_what_verification_assumes_is_checked(name, place, change, message, path):
    with pytest.raises(optvb.InputError, match=message):
        optvb.load(seal(path, changed(name, place, change)))


def spoilt(value, place=""):
    """For every field, its place and some values that it should not have."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from spoilt(value[key], f"{place}.{key}")
    wrong = [None, "x", -1, 10**12, [], {}]
    if isinstance(value, np.ndarray):
        wide = value.astype(np.int64 if value.dtype.kind == "i" else float)
        wrong = [None, value[1:], value[None], wide + 1000, wide - 1000, value * np.nan]
    yield from ((place[1:], other) for other in wrong if place)


@pytest.mark.parametrize("name", CASES)
def test_no_malformed_field_gets_past_as_a_crash(name, path):
    changes, rng = list(spoilt(content_of(name))), np.random.default_rng(0)
    for k in rng.choice(len(changes), 20, replace=False):
        place, value = changes[k]
        seal(path, changed(name, place, lambda _, value=value: value))
        with suppress(optvb.InputError):
            bound = optvb.load(path, **FUNCTIONS.get(name, {}))
            assert bound.certificate.valid
            assert not np.isnan(results(bound, expected()[name]["z"])).any(), place
