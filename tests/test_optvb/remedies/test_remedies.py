"""Each remedy that a message offers is applied as printed, and it must work."""

import re

import pytest

from tests.test_optvb.remedies.doors import DOORS, remedies_of
from tests.test_optvb.remedies.situations import REFUSALS, WARNINGS


def cases(situations):
    return [
        pytest.param(situation, door, id=f"{situation.expected}-{door}")
        for situation in situations
        for door in situation.doors
        if door == "shell" or situation.command != "assign"
    ]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def outcomes_of_remedies(call, message):
    remedies = remedies_of(message)
    assert len(remedies) == call.situation.remedies, (message, remedies)
    for remedy in remedies:
        warnings, refusal = call.after(remedy).run()
        assert refusal is None, (message, remedy, refusal)
        yield warnings


@pytest.mark.parametrize(("situation", "door"), cases(WARNINGS))
def test_a_warnings_remedies_run_and_end_it(situation, door):
    call = DOORS[door].of(situation)
    warnings, refusal = call.run()
    assert refusal is None
    provoked = [message for message in warnings if message.kind == situation.expected]
    assert provoked, warnings
    for later in outcomes_of_remedies(call, provoked[0]):
        assert situation.expected not in [message.kind for message in later], provoked[0]


@pytest.mark.parametrize(("situation", "door"), cases(REFUSALS))
def test_a_refusals_remedies_run(situation, door):
    call = DOORS[door].of(situation)
    _, refusal = call.run()
    assert re.search(situation.expected, refusal or ""), refusal
    assert list(outcomes_of_remedies(call, refusal))
