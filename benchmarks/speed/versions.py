"""The two agents that are compared: this checkout's and the release's, on one interpreter."""

import atexit
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from shutil import rmtree
from tempfile import mkdtemp

from tests.rig import COMMAND, ENVIRONMENT, ROOT

RELEASE = "d8b52fa"  # the commit of 0.1.0


@dataclass(frozen=True)
class Version:
    """``python -m`` puts the working directory first on the path, so each runs in its own."""

    command: list[str]
    environment: Mapping[str, str]
    folder: Path

    def start(self, *words: str | Path, log: Path) -> "subprocess.Popen[bytes]":
        with log.open("a") as file:
            return subprocess.Popen(
                [*self.command, *words],
                env=self.environment,
                cwd=self.folder,
                stdout=file,
                stderr=file,
            )


CURRENT = Version(COMMAND, ENVIRONMENT, ROOT)


@cache
def release() -> Version:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(
            f"These rows compare with the release, but its commit {RELEASE} is not in {ROOT}. "
            'Use a git clone, and "git fetch --unshallow" if it is a shallow one.'
        )
    folder = Path(mkdtemp())
    atexit.register(rmtree, folder)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    environment = ENVIRONMENT | {"PYTHONPATH": str(folder)}
    return Version([sys.executable, "-m", "agent"], environment, folder)
