import ast
import subprocess
import sys

import pytest

from tests.rig import ENVIRONMENT, ROOT

MAY_IMPORT = {
    "betawatch": set(),
    "state": {"betawatch"},
    "adapters": {"betawatch"},
    "agent": {"betawatch", "state", "adapters"},
}


def imported_by(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield node.module.partition(".")[0]


def modules_after(code):
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    return set(subprocess.check_output(command, env=ENVIRONMENT, text=True).split())


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    assert set(imported_by(package)) & MAY_IMPORT.keys() <= MAY_IMPORT[package] | {package}


def test_help_loads_nothing_heavy():
    loaded = modules_after("from agent.cli import main; main(['--help'], standalone_mode=False)")
    assert not loaded & {"numpy", "pydantic", "rich", "paho", "sqlite_utils", "apscheduler"}


def test_the_agent_does_without_the_costly_parts_of_scipy():
    assert not modules_after("import agent.pipeline") & {"scipy.stats", "scipy.optimize"}
