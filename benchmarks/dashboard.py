"""What the dashboard costs an agent, and how its pages slow with years of data and many assets.

python -m benchmarks.dashboard [cost | speed]
"""

import random
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import requests

from betawatch_adapters.broker.embedded import free_port
from betawatch_adapters.observations import Observation
from betawatch_adapters.web.templating import PLOTLY_NAME
from betawatch_agent.alerts import Alerting, Recorder
from betawatch_agent.assessing.offline import Offline
from betawatch_agent.cli.examples import examples
from betawatch_agent.site.settings import load_site
from betawatch_agent.web.dashboard import serving
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.pages import ROWS
from betawatch_agent.web.site_view import SiteView
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store

PAGES = ["/", "/alerts", "/assets/a0", "/assets/a0/readings?channel=stress"]
PAGES += ["/api/assets", "/metrics"]
IDLE, POLL = 60, 2  # Seconds.


class Hangers:
    """A site of so many hangers, of which the first has readings."""

    def __init__(self, folder: Path, assets: int, *, dashboard: bool = True) -> None:
        folder.mkdir()
        self._file, self._web = folder / "site.toml", requests.Session()
        self._web.trust_env = False
        self._file.write_text(
            f'broker.port = {free_port()}\nweb.listen = "127.0.0.1:{free_port()}"\n'
            f"web.enabled = {str(dashboard).lower()}\n"
            + examples()["hanger"].read_text().replace("assets.hanger", "models.hanger")
            + "".join(f'[assets.a{number}]\nmodel = "hanger"\n' for number in range(assets))
        )
        self.site = load_site(self._file)

    def add_readings(self, count: int, days: int) -> None:
        now, noise = datetime.now(UTC), random.Random(0)
        times = (now - timedelta(days * (count - i) / count) for i in range(count))
        rows = (Observation({"stress": noise.gauss(200, 20)}, each) for each in times)
        with Store(self.site.store.path) as store:
            while batch := list(islice(rows, 50_000)):
                store.readings.append("a0", batch, received=now)

    def add_history(self, days: int) -> None:
        """Assess every asset, and give the overview's first page all that thinning leaves."""
        ages = [timedelta(days=i) for i in range(days, 30, -1)]
        ages += [timedelta(hours=i) for i in range(24 * 30, 24, -1)]
        ages += [timedelta(minutes=i) for i in range(24 * 60, 0, -1)]
        site, now = self.site, datetime.now(UTC)
        with Store(site.store.path) as store, Workers() as workers:
            assessment = Offline("a0", site.assets["a0"], store, workers).assess(now)
            recorder = Recorder(site.alert_config(), store)
            with store.transaction():
                for number, name in enumerate(site.assets):
                    own = assessment.model_copy(update={"asset": name})
                    for age in ages if number < ROWS else ():
                        store.assessments.add(name, now - age, own.model_dump_json())
                    recorder.record(own, now)

    @contextmanager
    def agent(self) -> Iterator[psutil.Process]:
        """Yield the whole agent, once it has nothing left to do."""
        command = [sys.executable, "-m", "betawatch_agent", "run", self._file]
        process = psutil.Popen(command, stderr=subprocess.DEVNULL)
        try:
            while processor_share(process, 10) > 0.02:
                pass
            if process.poll() is not None:
                sys.exit("The agent has stopped.")
            yield process
        finally:
            process.terminate()
            process.wait()

    @contextmanager
    def dashboard(self) -> Iterator[SiteView]:
        """Serve the store with no agent behind it, so that only the pages are timed."""
        site = self.site
        with Store(site.store.path) as store, Workers() as workers:
            site_view = SiteView(site, store, lambda: {"online": True, "trouble": None})
            alerting = Alerting(site.alert_config(), store, site_view.changed)
            with serving(site_view, alerting, Inspections(site, store, workers, site_view.changed)):
                yield site_view

    def get(self, path: str, revision: str = "") -> requests.Response:
        response = self._web.get(self.site.web.address + path, headers={"If-None-Match": revision})
        response.raise_for_status()
        return response

    def milliseconds(self, path: str, before: Callable[[], object] = int) -> float:
        """Return the least of several, since other work on the machine can only add to it."""
        times = []
        for _ in range(9):
            before()
            start = time.process_time()
            self.get(path)
            times.append(time.process_time() - start)
        return 1000 * min(times)

    def watch(self, seconds: float) -> None:
        """Ask as an open page does."""
        revision = ""
        for _ in range(int(seconds / POLL)):
            revision = self.get("/assets/a0", revision).headers["ETag"]
            time.sleep(POLL)


def processor_share(
    process: psutil.Process, seconds: float, spend: Callable[[float], None] = time.sleep
) -> float:
    before = sum(process.cpu_times()[:2])
    spend(seconds)
    return (sum(process.cpu_times()[:2]) - before) / seconds


def cost(scratch: Path) -> None:
    bare, full = Hangers(scratch / "bare", 1, dashboard=False), Hangers(scratch / "full", 1)
    for hangers in (bare, full):
        hangers.add_readings(10_000, days=30)
    with bare.agent() as without, full.agent() as process:
        for path in 30 * PAGES + ["/openapi.json", f"/static/{PLOTLY_NAME}"]:
            full.get(path)
        before, after = (each.memory_info().rss / 1e6 for each in (without, process))
        print(f"Memory: {after:.0f} MB, {after / before:.2f} times the {before:.0f} MB without it")
        print(f"Idle, with no dashboard: {processor_share(without, IDLE):.2%} of a core")
        print(f"Idle: {processor_share(process, IDLE):.2%}")
        print(f"Idle, with a page open: {processor_share(process, IDLE, full.watch):.2%}")


def page_times(folder: Path, assets: int, readings: int, days: int) -> dict[str, float]:
    hangers = Hangers(folder, assets)
    hangers.add_readings(readings, days)
    hangers.add_history(days)
    with hangers.dashboard() as site_view:
        times = {f"`{path}`": hangers.milliseconds(path) for path in PAGES}
        times["`/`, after every asset has changed"] = hangers.milliseconds(
            "/", lambda: [*map(site_view.changed, hangers.site.assets)]
        )
    return times


def speed(scratch: Path) -> None:
    small = page_times(scratch / "small", ROWS, 10_000, days=30)
    large = page_times(scratch / "large", 1000, 1_000_000, days=3650)
    print(f"| Path | {ROWS} assets, a month | 1,000 assets, 10 years | Ratio |\n|---|---|---|---|")
    for name, before in small.items():
        print(f"| {name} | {before:.0f} ms | {large[name]:.0f} ms | {large[name] / before:.1f} |")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        for part in (cost, speed):
            if sys.argv[1:] in ([], [part.__name__]):
                part(Path(folder))
