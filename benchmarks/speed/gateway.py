"""A real agent with its dashboard, beside a real Mosquitto, and a client that talks to it."""

import json
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from itertools import count, repeat
from pathlib import Path
from queue import Empty, SimpleQueue
from tempfile import TemporaryDirectory
from typing import Any
from urllib.request import urlopen
from warnings import warn

import numpy as np
import psutil

from benchmarks.speed import bare_client
from benchmarks.speed.loggers import Logger
from benchmarks.speed.versions import CURRENT, Version, release
from tests.rig import Mosquitto, unused_port

Assessment = dict[str, Any]
PATIENCE = 1800  # Seconds. It only keeps a failure from hanging.


class Gateway(ExitStack):
    """Use it in a ``with`` block, whose end stops the broker and removes the folder."""

    def __init__(self, site: str, version: Version = CURRENT, protocol: str = "5") -> None:
        super().__init__()
        self._version, self._protocol = version, protocol
        self.folder = Path(self.enter_context(TemporaryDirectory()))
        self._broker, self._web = Mosquitto(self.folder), f"127.0.0.1:{unused_port()}"
        self._broker.start()
        self.callback(self._broker.stop)
        self.store, self._site = self.folder / "betawatch.db", self.folder / "site.toml"
        self._log = self.folder / "agent.log"
        self._site.write_text(
            f'mqtt.url = "{self._broker.url}"\nmqtt.protocol = "{protocol}"\n'
            f'web.listen = "{self._web}"\n{site}',
            "utf-8",
        )
        self.assessments: dict[str, Assessment] = {}  # the latest that a wait has seen, by asset
        self._process: subprocess.Popen[bytes] | None = None
        self._heard: SimpleQueue[tuple[float, bytes]] = SimpleQueue()
        self._client = client = bare_client.connect(self._broker.port)
        client.on_message = lambda _c, _d, m: self._heard.put((time.perf_counter(), m.payload))
        client.subscribe([("betawatch/assets/+/assessment", 1), ("bare/out", 1)])
        client.loop_start()
        self.callback(client.disconnect)

    @contextmanager
    def agent(self) -> Iterator[psutil.Process]:
        self._process = process = self._version.start("run", self._site, log=self._log)
        try:
            yield psutil.Process(process.pid)
        finally:
            process.terminate()
            process.wait()
            self._process = None

    def bare(self, job: str, last: object) -> "subprocess.Popen[bytes]":
        words = [sys.executable, bare_client.__file__, job, str(self._broker.port), self._protocol]
        return subprocess.Popen([*words, str(last)], stdout=subprocess.PIPE)

    def import_file(self, file: Path, asset: str, version: Version | None = None) -> None:
        words = "import", self._site, file, "--asset", asset
        if (version or self._version).start(*words, log=self._log).wait():
            raise self._failure(f"{file.name} was not imported")

    def prefill(self, logger: Logger, observations: int) -> None:
        """Store this history in the release's format, which all versions open."""
        times, columns = logger.observe(1)
        first = {"time": int(times[0])} | {name: float(x[0]) for name, x in columns.items()}
        (file := self.folder / "first.jsonl").write_text(json.dumps(first) + "\n")
        self.import_file(file, logger.asset, release())
        width = len(columns)
        sql = """insert into readings (id, asset, observation, channel, time, value, received)
                 values (?, ?, ?, ?, ?5, ?, ?5)"""
        with closing(sqlite3.connect(self.store)) as store:
            for done in range(1, observations, 50_000):
                times, columns = logger.observe(min(observations - done, 50_000))
                rows = zip(
                    count(done * width + 1),
                    repeat(logger.asset),
                    ((done + np.arange(len(times))) * width + 1).repeat(width).tolist(),
                    list(columns) * len(times),
                    (times * 10**6).repeat(width).tolist(),
                    np.column_stack(list(columns.values())).ravel().tolist(),
                )
                with store:
                    store.executemany(sql, rows)

    def publish(self, topic: str, payloads: list[str]) -> None:
        for start in range(0, len(payloads), 5000):  # Far fewer than MQTT has message ids.
            receipts = [
                self._client.publish(topic, x, qos=1) for x in payloads[start : start + 5000]
            ]
            receipts[-1].wait_for_publish()

    def send(self, asset: str, payloads: list[str], topic: str = "readings") -> None:
        self.publish(f"betawatch/assets/{asset}/{topic}", payloads)

    def fetch(self, *pages: str) -> None:
        for page in pages:
            with urlopen(f"http://{self._web}/{page}") as response:
                response.read()

    def hear(self) -> tuple[float, bytes]:
        """Return the next message from the agent or the bare client, and when it came."""
        for _ in range(PATIENCE):
            try:
                return self._heard.get(timeout=1)
            except Empty:
                if self._process and self._process.poll() is not None:
                    raise self._failure("The agent has ended") from None
        raise self._failure("The awaited message never came")

    def wait(self, asset: str, condition: Callable[[Assessment], bool]) -> float:
        """Wait for a final assessment that meets the condition, and return when it came."""
        came, latest = time.perf_counter(), self.assessments.get(asset)
        while not (latest and latest["quality"] != "provisional" and condition(latest)):
            came, payload = self.hear()
            assessment = json.loads(payload)
            self.assessments[assessment["asset"]] = assessment
            latest = self.assessments.get(asset)
        if latest["quality"] != "ok":
            warn(f"{asset} is {latest['quality']} in {self._version.folder}", stacklevel=1)
        return came

    def settle(self, logger: Logger) -> float:
        """Wait until the logger's latest observation is assessed, and return when that was."""

        def has_latest(assessment: Assessment) -> bool:
            times = [each.get("last_time") for each in assessment["channels"].values()]
            return all(
                t and datetime.fromisoformat(t).timestamp() >= logger.clock - 1 for t in times
            )

        return self.wait(logger.asset, has_latest)

    def _failure(self, what: str) -> RuntimeError:
        log = self._log.read_text("utf-8") if self._log.exists() else ""
        return RuntimeError(f"{what}. The log ends:\n{log[-2000:]}")
