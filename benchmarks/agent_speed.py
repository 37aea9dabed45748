"""The real agent on the beam, with its dashboard, beside a real Mosquitto."""

import json
import sqlite3
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from queue import SimpleQueue
from statistics import median
from tempfile import TemporaryDirectory
from urllib.request import urlopen

import numpy as np
import psutil

from benchmarks import bare_client
from benchmarks.subjects import beam
from betawatch_state.store import Store
from tests.rig import COMMAND, ENVIRONMENT, ROOT, Mosquitto, unused_port, wait_for

READINGS, ASSESSMENT = "betawatch/assets/beam/readings", "betawatch/assets/beam/assessment"
TRUTH = (0.19, 0.03, 0.028, 0.0045)
START = 1.5e9  # Seconds; a reading comes every ten from then on.


class Bench:
    """A broker, a site, and a client that plays the sensors and the operator."""

    def __init__(self, stack: ExitStack, protocol: str = "5") -> None:
        self._protocol = protocol
        self.folder = Path(stack.enter_context(TemporaryDirectory()))
        self.broker, self.web = Mosquitto(self.folder), f"127.0.0.1:{unused_port()}"
        self.broker.start()
        stack.callback(self.broker.stop)
        self.store, self.site = self.folder / "betawatch.db", self.folder / "site.toml"
        self.site.write_text(
            f'mqtt.url = "{self.broker.url}"\nmqtt.protocol = "{protocol}"\n'
            f'web.listen = "{self.web}"\n'
            + (ROOT / "tests/cases/beam.toml").read_text()
            + '[assets.beam.alerts.risk]\nmetric = "pf.q90"\nabove = 0.25\n'
        )
        self.sent, self._rng, self._beam = 0, np.random.default_rng(0), beam()
        self._heard: SimpleQueue[tuple[float, bytes]] = SimpleQueue()
        self._client = client = bare_client.connect(self.broker.port)
        client.on_message = lambda _c, _d, m: self._heard.put((time.perf_counter(), m.payload))
        client.subscribe([(ASSESSMENT, 1), ("bare/out", 1)])
        client.loop_start()
        stack.callback(client.disconnect)

    def values(self, count: int) -> list[tuple[float, float, float]]:
        """Return the next observations' times, and their two values."""
        drawn, times = self._beam.simulate(self._rng, count, *TRUTH), np.arange(count) + self.sent
        self.sent += count
        return np.column_stack([START + 10 * times, drawn["b"], drawn["h"]]).tolist()  # type: ignore[no-any-return]

    def messages(self, count: int) -> list[str]:
        return [
            json.dumps({"time": str(datetime.fromtimestamp(t, UTC)), "values": {"b": b, "h": h}})
            for t, b, h in self.values(count)
        ]

    def send(self, count: int) -> None:
        for start in range(0, count, 5000):
            messages = self.messages(min(count - start, 5000))
            receipts = [self._client.publish(READINGS, each, qos=1) for each in messages]
            receipts[-1].wait_for_publish()

    def settle(self) -> None:
        """Wait for the final assessment of all that has been sent."""
        wanted = {"readings": 2 * self.sent, "quality": "ok"}.items()
        while not wanted <= json.loads(self._heard.get(timeout=1800)[1]).items():
            pass

    def round_trip(self, topic: str, payload: str) -> float:
        """Return the seconds until the next answer, after a pause as between real readings."""
        time.sleep(0.02)
        while not self._heard.empty():
            self._heard.get()
        start = time.perf_counter()
        self._client.publish(topic, payload, qos=1)
        return self._heard.get(timeout=1800)[0] - start

    def latency(self, count: int = 300) -> float:
        return median(self.round_trip(READINGS, each) for each in self.messages(count))

    @contextmanager
    def agent(self) -> Iterator[psutil.Process]:
        while not self._heard.empty():
            self._heard.get()
        with (self.folder / "agent.log").open("a") as log:
            process = subprocess.Popen([*COMMAND, "run", self.site], stderr=log, env=ENVIRONMENT)
        try:
            yield psutil.Process(process.pid)
        finally:
            process.terminate()
            process.wait()

    def bare(self, job: str, last: object) -> "subprocess.Popen[bytes]":
        words = [sys.executable, bare_client.__file__, job, str(self.broker.port), self._protocol]
        return subprocess.Popen([*words, str(last)], stdout=subprocess.PIPE)


def backlog_rates(protocol: str, count: int = 100_000) -> tuple[float, float]:
    """Return the messages a second of the agent and of a bare subscriber, on the same queue."""
    with ExitStack() as stack:
        bench = Bench(stack, protocol)
        bench.bare("count", 0).communicate()
        with bench.agent():
            bench.settle()
            bench.send(1000)
            bench.settle()
        bench.bare("count", 1000).communicate()
        bench.send(count)
        bare = float(bench.bare("count", count).communicate()[0])
        with bench.agent(), closing(sqlite3.connect(bench.store)) as store:

            def stored() -> int:
                return int(store.execute("select max(id) / 2 - 1000 from readings").fetchone()[0])

            first, start = wait_for(stored), time.perf_counter()
            wait_for(lambda: stored() == count, 600)
            return (count - first) / (time.perf_counter() - start), count / bare


def latencies() -> tuple[float, float]:
    """Return the median seconds to an assessment, and to a bare client's echo."""
    with ExitStack() as stack:
        bench = Bench(stack)
        with bench.agent():
            bench.settle()
            bench.send(1000)
            bench.settle()
            own = bench.latency()
        with bench.bare("echo", bench.folder / "bare.db") as echo:
            assert echo.stdout is not None
            echo.stdout.readline()
            bare = median(bench.round_trip("bare/in", each) for each in bench.messages(300))
            echo.terminate()
        return own, bare


def with_history(readings: int) -> tuple[float, float]:
    """Return the median seconds of an update, and of a restart up to its first new assessment."""
    with ExitStack() as stack:
        bench, restarts = Bench(stack), []
        Store(bench.store).close()
        with closing(sqlite3.connect(bench.store)) as store:
            while (done := 2 * bench.sent) < readings:
                rows = [
                    (done + 2 * n + i, done + 2 * n + 1, name, round(t * 1e6), x)
                    for n, (t, b, h) in enumerate(bench.values(min(readings // 2, 100_000)))
                    for i, name, x in ((1, "b", b), (2, "h", h))
                ]
                sql = "insert into readings values (?1, 'beam', ?2, ?3, ?4, ?5, null, ?4, null)"
                with store:
                    store.executemany(sql, rows)
        with bench.agent():
            bench.settle()
            update = bench.latency()
        for _ in range(3):
            bench.send(1)
            start = time.perf_counter()
            with bench.agent():
                bench.settle()
                restarts.append(time.perf_counter() - start)
        return update, median(restarts)


def footprint(messages: int = 1_000_000) -> tuple[list[float], float]:
    """Return the megabytes at each tenth of a stream, and the share of a core once it is idle."""
    with ExitStack() as stack:
        bench, sizes = Bench(stack), []
        agent = stack.enter_context(bench.agent())
        bench.settle()
        for _ in range(10):
            for _ in range(5):
                bench.send(messages // 50)
                bench.settle()
            for page in ("", "assets/beam", "metrics"):
                urlopen(f"http://{bench.web}/{page}").read()
            time.sleep(7)  # for a worker to become idle
            family = [agent, *agent.children(recursive=True)]
            sizes.append(sum(each.memory_info().rss for each in family) / 1e6)
        return sizes, agent.cpu_percent(30) / 100
