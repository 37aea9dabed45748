"""The peak memory of each example and of many assets, from the prior to the settled readings.

To measure some examples alone: ``python -m benchmarks.speed.peak_memory corrosion dome``.
"""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from shutil import copytree, ignore_patterns
from tomllib import loads

import numpy as np
import psutil

from benchmarks.speed.gateway import Gateway
from benchmarks.speed.processes import Peaks, peaks_of, wait_until_idle
from benchmarks.speed.table import Row
from benchmarks.speed.versions import CURRENT, Version, release
from tests.rig import ROOT

EXAMPLES = ROOT / "examples"
# Readings for the examples that come with no file of them.
SIMULATED: dict[str, tuple[str, Callable[[np.random.Generator], float]]] = {
    "hanger": ("stress", lambda rng: rng.normal(200, 20)),
    "flood-wall": ("level", lambda rng: rng.gumbel(1.5, 0.2)),
}


def of_the_examples(quick: bool) -> Iterator[Row]:
    """The table has ``corrosion``, the release's largest, and the largest of the others."""
    others = sorted({each.parent.name for each in EXAMPLES.glob("*/site.toml")} - {"corrosion"})
    peaks = {name: _reported(name) for name in (["bar"] if quick else others)}
    largest = max(peaks, key=lambda name: peaks[name].agent)
    if not quick:
        yield _row("`corrosion`", _reported("corrosion"), _measure("corrosion", release()))
    what = f"the largest of the other examples, `{largest}`"
    yield _row(what, peaks[largest], _measure(largest, release()))


def of_many_assets(quick: bool) -> Iterator[Row]:
    copies = 4 if quick else 40
    own, old = (_measure("hanger", version, copies) for version in (CURRENT, release()))
    yield _row(f"{copies} copies of `hanger`", own, old)


def _row(case: str, own: Peaks, old: Peaks) -> Row:
    what = f"Peak memory of the agent on {case}, against 0.1.0"
    return Row(what, str(own), str(old), f"{own.agent / old.agent:.2f}", "200")


def _reported(example: str) -> Peaks:
    peaks = _measure(example, CURRENT)
    print(f"{example}: {peaks}", file=sys.stderr, flush=True)
    return peaks


def _measure(example: str, version: Version, copies: int = 1) -> Peaks:
    folder = version.folder / "examples" / example  # its own, as the release knows no later keys
    site = (folder / "site.toml").read_text("utf-8")
    if copies > 1:
        asset = f"[assets.{example}"
        site = "".join(site.replace(asset, f"{asset}-{n}") for n in range(copies))
    assets = list(loads(site)["assets"])
    with Gateway(site, version) as gateway:
        unwanted = ignore_patterns("site.toml", "*.db*")
        copytree(folder, gateway.folder, ignore=unwanted, dirs_exist_ok=True)
        with gateway.agent() as agent, peaks_of(agent) as peaks:
            for asset in assets:
                gateway.wait(asset, bool)
            _browse(gateway, agent, assets)
            _give_readings(gateway, example, assets)
            for asset in assets:
                gateway.wait(asset, lambda assessment: assessment["readings"] > 0)
            _browse(gateway, agent, assets)
        return peaks


def _give_readings(gateway: Gateway, example: str, assets: list[str]) -> None:
    rng = np.random.default_rng(0)
    for asset in assets:
        if example in SIMULATED:
            channel, draw = SIMULATED[example]
            gateway.send(
                asset, [json.dumps([{"values": {channel: draw(rng)}} for _ in range(100)])]
            )
        else:
            gateway.import_file(_file_of_readings(gateway.folder), asset)


def _file_of_readings(folder: Path) -> Path:
    if (folder / "shake.py").exists():  # The chain's are too large to ship.
        with (folder / "tests.csv").open("w") as file:
            subprocess.run([sys.executable, "shake.py"], cwd=folder, stdout=file, check=True)
    (only,) = folder.glob("*.csv")
    return only


def _browse(gateway: Gateway, agent: psutil.Process, assets: list[str]) -> None:
    """Fetch the pages once the work that follows an assessment, such as its plots, is done."""
    wait_until_idle(agent, 120)  # The grid of hierarchy's wide prior grows for over ten minutes.
    pages = [f"assets/{asset}{page}" for asset in assets for page in ("", "/readings")]
    gateway.fetch("", "alerts", "metrics", *pages)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        _reported(name)
