"""The release's names, signatures, commands, flags and keys. Additions pass, and removals fail."""

import pytest

import betawatch as bw
from tests.release import interface
from tests.release.make import expected


def assert_kept(part, now):
    then = expected("interface")[part]
    assert sorted({*then["offered"]} - {*now["offered"]}) == []
    # A new command, class or table may require what it likes.
    demanded = {*now["required"]} - {*then["required"]}
    owners = {each: each.rsplit(" " if " " in each else ".", 1)[0] for each in demanded}
    assert sorted(x for x in demanded if owners[x] in [part, *then["offered"]]) == []
    defaults = then["defaults"]
    assert {key: now["defaults"].get(key, defaults[key]) for key in defaults} == defaults


def test_the_python_names_and_signatures_stay():
    assert_kept("python", interface.python(bw))


def test_the_commands_and_their_flags_stay(betawatch):
    assert_kept("commands", interface.commands(betawatch))


@pytest.mark.parametrize("name", ["site", "readings", "assessment", "alert"])
def test_the_keys_of_each_schema_stay(betawatch, name):
    assert_kept(name, interface.schema(betawatch, name))
