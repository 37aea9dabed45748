import subprocess
import sys

from tests.rig import ENVIRONMENT


def modules_after(code):
    command = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    return set(subprocess.check_output(command, env=ENVIRONMENT, text=True).split())


def test_help_loads_nothing_heavy():
    loaded = modules_after(
        "from betawatch_agent.cli.main import main; main(['--help'], standalone_mode=False)"
    )
    assert not loaded & {"numpy", "pydantic", "rich", "paho", "sqlite_utils", "apscheduler"}


def test_the_agent_does_without_the_costly_parts_of_scipy():
    assert not modules_after("import betawatch_agent.runtime.supervisor") & {
        "scipy.stats",
        "scipy.optimize",
    }
