"""Models that defeat one approximation each. A folder says how its exact answer was found."""

import json

import numpy as np
import pytest
from scipy.special import ndtri

from tests.reference import CASES
from tests.rig import public_file

FOLDERS = {folder.name: folder for folder in sorted((CASES / "numbers").iterdir())}
PUBLIC = ("gev_port_pirie", "slow_forecast")


@pytest.fixture
def assess(betawatch):
    def run(name, site=None):
        folder = FOLDERS[name]
        expected = json.loads((folder / "expected.json").read_text())
        files = list(folder.glob("*.csv"))
        if name in PUBLIC:
            files = [public_file(f"faults/numbers/{name}/readings.csv")]
        at = ["--at", expected["time"]] if "time" in expected else []
        done = betawatch("assess", site or folder / "site.toml", *files, *at, "--json")
        return json.loads(done.stdout), expected

    return run


def assert_right(got, expected):
    assert got["quality"] == "ok", got["notes"]
    for key, pf in expected["pf"].items():
        assert ndtri(got["pf"][key]) == pytest.approx(ndtri(pf), abs=0.01), key
    for name, mean in expected.get("parameters", {}).items():
        found = got["parameters"][name]
        assert found["mean"] == pytest.approx(mean, abs=0.02 * found["std"])


@pytest.mark.parametrize(
    "name", sorted({*FOLDERS} - {"daily_blocks_called_a_year", "slow_forecast"})
)
def test_the_figures_are_ok_and_exact(assess, name):
    assert_right(*assess(name))


def test_daily_blocks_are_unreliable_for_a_year_until_they_repeat(assess, write_site):
    got, _ = assess(name := "daily_blocks_called_a_year")
    assert got["quality"] == "unreliable"
    assert "repeats = 365" in " ".join(got["notes"])
    text = (FOLDERS[name] / "site.toml").read_text()
    site = write_site(text.replace('std = "s" }', 'std = "s", repeats = 365 }'))
    assert_right(*assess(name, site))


def test_a_real_crack_gets_a_whole_forecast(assess):
    got, _ = assess("slow_forecast")
    assert got["quality"] == "ok", got["notes"]
    means = got["forecast"]["pf"]["mean"]
    assert None not in means
    # Each age is simulated apart, and at first Pf is level.
    rises = np.diff(-ndtri(means))
    assert (rises < got["forecast"]["error"][0] + np.array(got["forecast"]["error"][1:])).all()
    assert (rises[np.array(means[1:]) > 1e-12][:-1] < 0).all()
    assert means[-1] > 0.99
