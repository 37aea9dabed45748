"""Builds the wheel, and installs it in an environment that cannot see the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from tests.rig import ENVIRONMENT, ROOT


def _copy_build_context(target):
    """Copy only what the container's build is given, which must be enough for the wheel."""
    rules = (ROOT / "deploy/Dockerfile.dockerignore").read_text().splitlines()
    left_out = shutil.ignore_patterns(*(x[3:] for x in rules if x.startswith("**/")))
    target.mkdir()
    for name in (rule[1:] for rule in rules if rule.startswith("!")):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, target / name, ignore=left_out)
        else:
            shutil.copy(ROOT / name, target)


class Installation:
    def __init__(self, folder):
        self.folder, home = folder, folder / "environment"
        _copy_build_context(source := folder / "source")
        self._run(
            sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=source
        )
        shutil.rmtree(source)

        venv.create(home, symlinks=True)
        self.python, self.command = home / "bin/python", [home / "bin/betawatch"]
        pip = [sys.executable, "-m", "pip", "--python", self.python, "install", "--no-compile"]
        self._run(*pip, "--no-index", "--no-deps", *folder.glob("*.whl"))
        (self.packages,) = home.glob("lib/*/site-packages")
        self.names = {each.name for each in self.packages.iterdir()}
        # It borrows the dependencies. Python reads no .pth file in a folder that is added so,
        # and the checkout's editable install therefore stays out of sight.
        borrowed = {sysconfig.get_path(each) for each in ("purelib", "platlib")}
        Path(self.packages, "dependencies.pth").write_text("\n".join(borrowed))

    def run(self, *arguments):
        return self._run(*self.command, *arguments)

    def run_python(self, code):
        return self._run(self.python, "-c", code)

    def _run(self, *command, cwd=None):
        result = subprocess.run(
            command,
            cwd=cwd or self.folder,
            env=ENVIRONMENT | {"PYTHONPATH": ""},
            capture_output=True,
            encoding="utf-8",
            timeout=300,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout
