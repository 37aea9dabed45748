"""Runs the release d8b52fa, and writes what these tests expect of every later version.

    git worktree add ../release d8b52fa
    python -m tests.release.make ../release [PART...]

The fixtures are a promise to users. Run this to pin more, never to make a test pass.
"""

import importlib
import json
import os
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from tests.release import conversation, figures, interface
from tests.rig import AgentProcess, Client, Mosquitto

EXPECTED = Path(__file__).parent / "expected"


def expected(part):
    return json.loads((EXPECTED / f"{part}.json").read_text(encoding="utf-8"))


class Release:
    """A checkout's command, run in a folder. It stands in for the fixtures of conftest.py."""

    def __init__(self, checkout, folder, exits):
        self.folder, self.exits = folder, exits
        self.command = [sys.executable, "-m", "agent"]
        self.environment = os.environ | {"PYTHONPATH": str(checkout), "COLUMNS": "100"}

    def __call__(self, *arguments, status=0):
        result = subprocess.run(
            [*self.command, *map(str, arguments)],
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            encoding="utf-8",
        )
        assert result.returncode == status, result.stderr
        return result

    def start_agent(self, site, **environment):
        log, environment = self.folder / f"{uuid4()}.log", self.environment | environment
        agent = AgentProcess(site, log, environment, command=self.command, cwd=self.folder)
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
    package = importlib.import_module("betawatch")
    assert Path(package.__file__).is_relative_to(checkout), "another betawatch was imported"
    makers = {
        "interface": lambda release: interface.describe(package, release),
        "figures": lambda release: {
            name: figures.assess(package, release, release.folder, name) for name in figures.CASES
        },
        "examples": figures.examples,
        "conversation": lambda release: conversation.hold(
            release.folder, release.start_agent, release.mosquitto(), release.connect
        ),
    }
    for part in parts or makers:
        with TemporaryDirectory() as folder, ExitStack() as exits:
            found = makers[part](Release(checkout, Path(folder), exits))
        text = json.dumps(found, indent=1, ensure_ascii=False)
        (EXPECTED / f"{part}.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    make(Path(sys.argv[1]).resolve(), sys.argv[2:])
