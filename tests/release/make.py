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
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.release import interface

EXPECTED = Path(__file__).parent / "expected"


def expected(part):
    return json.loads((EXPECTED / f"{part}.json").read_text(encoding="utf-8"))


class Release:
    """A checkout's command, run in a folder. It is called like the ``betawatch`` fixture."""

    def __init__(self, checkout, folder):
        self.folder = folder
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


def make(checkout, parts):
    sys.path.insert(0, str(checkout))
    package = importlib.import_module("betawatch")
    assert Path(package.__file__).is_relative_to(checkout), "another betawatch was imported"
    makers = {
        "interface": lambda release: interface.describe(package, release),
    }
    for part in parts or makers:
        with TemporaryDirectory() as folder:
            found = makers[part](Release(checkout, Path(folder)))
        text = json.dumps(found, indent=1, ensure_ascii=False)
        (EXPECTED / f"{part}.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    make(Path(sys.argv[1]).resolve(), sys.argv[2:])
