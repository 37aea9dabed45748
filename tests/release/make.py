"""Runs the release d8b52fa, and writes what these tests expect of every later version.

    git worktree add ../release d8b52fa
    python -m tests.release.make ../release [PART...]

The parts are interface, figures, examples, conversation and stored; the default is all. The
modules beside this one question either version alike, by its public interface alone.

The fixtures are a promise to users. Run this to pin more, never to make a test pass. A figure
that the release got wrong goes in expected/corrections.json, with the reason.
"""

import importlib
import json
import os
import sys
from contextlib import ExitStack, chdir, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from click.testing import CliRunner

from tests.release import conversation, figures, interface, storing
from tests.rig import AgentProcess, Client, Mosquitto

EXPECTED = Path(__file__).parent / "expected"


def expected(part):
    return json.loads((EXPECTED / f"{part}.json").read_text(encoding="utf-8"))


class Release:
    """The release's command and agent, in a folder. It stands in for conftest.py's fixtures."""

    def __init__(self, folder, exits):
        self.folder, self.exits = folder, exits

    def __call__(self, *arguments):
        main, words = importlib.import_module("agent.cli").main, [*map(str, arguments)]
        result = CliRunner().invoke(main, words, env={"COLUMNS": "100"}, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result

    def start_agent(self, site, **environment):
        log, command = self.folder / f"{uuid4()}.log", [sys.executable, "-m", "agent"]
        agent = AgentProcess(site, log, os.environ | environment, command=command)
        self.exits.callback(lambda: print(agent.log))
        self.exits.callback(agent.kill)
        agent.wait_for_log("Connected to")
        return agent

    def mosquitto(self):
        (folder := self.folder / "mosquitto").mkdir()
        (broker := Mosquitto(folder)).start()
        self.exits.callback(broker.stop)
        return broker

    def connect(self, port):
        return self.exits.enter_context(closing(Client(port)))


def make(checkout, parts):
    sys.path.insert(0, str(checkout))
    os.environ["PYTHONPATH"] = str(checkout)
    package = importlib.import_module("betawatch")
    assert Path(package.__file__).is_relative_to(checkout), "another betawatch was imported"
    makers = {
        "interface": lambda release: interface.describe(package, release),
        "figures": lambda release: {
            name: figures.assess(package, release, release.folder, name) for name in figures.CASES
        },
        "examples": figures.examples,
        "stored": storing.make,
        "conversation": lambda release: conversation.hold(
            release.folder, release.start_agent, release.mosquitto(), release.connect
        ),
    }
    for part in parts or makers:
        with TemporaryDirectory() as folder, ExitStack() as exits:
            exits.enter_context(chdir(folder))
            found = makers[part](Release(Path(folder), exits))
        text = json.dumps(found, indent=1, ensure_ascii=False)
        (EXPECTED / f"{part}.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    make(Path(sys.argv[1]).resolve(), sys.argv[2:])
