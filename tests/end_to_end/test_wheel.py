"""The wheel, as a user installs it. test_flood_wall.py runs its agent."""

import json
from pathlib import Path

from tests.rig import BAR, ROOT, assert_exact

PACKAGES = {
    "betawatch": ROOT / "betawatch",
    **{f"betawatch_{x}": ROOT / x / f"betawatch_{x}" for x in ("state", "adapters", "agent")},
}


def files(folder):
    found = (each for each in folder.rglob("*") if "__pycache__" not in each.parts)
    return {each.relative_to(folder) for each in found if each.is_file()}


def test_it_installs_only_names_that_begin_with_betawatch(installed):
    assert {*PACKAGES} <= installed.names
    assert [each for each in installed.names if not each.startswith("betawatch")] == []


def test_it_holds_every_template_schema_and_example(installed):
    for name, folder in (PACKAGES | {"betawatch_agent/bundled": ROOT / "examples"}).items():
        assert files(folder) - files(installed.packages / name) == set()


def test_its_packages_are_not_the_checkouts(installed):
    code = f"for name in {[*PACKAGES]}: print(__import__(name).__file__)"
    folders = [Path(line).parent for line in installed.run_python(code).splitlines()]
    assert folders == [installed.packages / name for name in PACKAGES]


def test_a_solver_may_have_modules_called_agent_state_and_adapters(installed, write_site, tmp_path):
    (tmp_path / "state.py").write_text("def resistance(R): return R\n")
    (tmp_path / "adapters.py").write_text("def load(S): return S\n")
    (tmp_path / "agent.py").write_text("from adapters import load\nfrom state import resistance\n")
    (tmp_path / "solver.py").write_text(
        "import agent\ndef margin(R, S): return agent.resistance(R) - agent.load(S)\n"
    )
    site = write_site(BAR.replace('"R - S"', '{ python = "solver.py:margin", vectorised = true }'))
    (readings := tmp_path / "readings.csv").write_text("S\n38.2\n41.5\n")
    assessment = json.loads(installed.run("assess", site, readings, "--json"))
    assert assessment["quality"] == "ok"
    assert_exact(assessment, [38.2, 41.5])
