"""A fleet on one machine: what many assets cost, and whether it outlives its broker's leader.

python -m benchmarks.fleet [ASSETS]          three shards on three NATS nodes
python -m benchmarks.fleet [ASSETS] --alone  one agent, for its start, memory and idle load
"""

import argparse
import json
import sqlite3
import subprocess
import sys
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.nats_cluster import Cluster
from betawatch_adapters import topics
from betawatch_adapters.mqtt.link import Link, Subscription
from betawatch_adapters.mqtt.settings import MqttSettings
from tests.fleets import fleet_text
from tests.rig import COMMAND, ENVIRONMENT, unused_port, wait_for

PATIENCE = 900  # Seconds.
WINDOW = 100  # Readings that may be unacknowledged at once.


@dataclass
class Outcome:
    acknowledged: int
    lost: int
    doubled: int
    pause: float
    """The longest time in which the broker acknowledged nothing, in seconds."""
    settled: float
    """Seconds from the last reading until every assessment had counted all of its own."""
    megabytes: list[int]


class Shards:
    def __init__(self, folder: Path, tables: str, assets: int, count: int) -> None:
        self.names = [f"bar-{number}" for number in range(assets)]
        self._folder, self._count = folder, count
        (folder / "site.toml").write_text(tables + fleet_text(dict.fromkeys(self.names)))

    @contextmanager
    def running(self) -> Iterator[list[psutil.Process]]:
        with ExitStack() as stack:
            agents = []
            for index in range(1, self._count + 1):
                shard = ["--shard", f"{index}/{self._count}"] if self._count > 1 else []
                log = stack.enter_context((self._folder / f"agent-{index}.log").open("a"))
                command = [*COMMAND, "run", self._folder / "site.toml", *shard]
                agents.append(subprocess.Popen(command, env=ENVIRONMENT, stderr=log))
                stack.enter_context(agents[-1])
                stack.callback(agents[-1].kill)
            yield [psutil.Process(each.pid) for each in agents]

    def query(self, sql: str) -> list[tuple]:
        rows = []
        for path in self._folder.glob("betawatch*.db"):
            with suppress(sqlite3.OperationalError), closing(sqlite3.connect(path)) as store:
                rows += store.execute(sql).fetchall()
        return rows

    def wait_until_assessed(self, readings: Counter[str]) -> None:
        sql = """select asset, json_extract(text, '$.readings') from assessments
                 where id in (select max(id) from assessments group by asset)
                 and json_extract(text, '$.quality') = 'ok'"""
        wanted = sorted((name, readings[name]) for name in self.names)
        wait_for(lambda: time.sleep(0.5) or sorted(self.query(sql)) == wanted, PATIENCE)


def send(link: Link, readings: list[tuple[str, str]], rate: float) -> Iterator[float]:
    """Send each (asset, id) until it is acknowledged, as a sensor does, and yield when it is."""
    waiting, window = deque(readings), deque()
    while waiting or window:
        if waiting and len(window) < WINDOW and link.online:
            name, number = reading = waiting.popleft()
            payload = json.dumps({"id": number, "values": {"S": 30 + int(number) % 97 / 10}})
            window.append((reading, link.publish(topics.readings(name), payload, retain=False)))
        while window and window[0][1].done():
            reading, receipt = window.popleft()
            if receipt.result() is None:
                yield time.monotonic()
            else:
                waiting.append(reading)
        time.sleep(1 / rate)


def kill_the_leader(folder: Path, assets: int, count: int, rate: float = 200) -> Outcome:
    """Send readings at a rate a second, and kill the leader for good after a third of them."""
    with Cluster(folder) as cluster:
        url = "mqtt://{}:{}@127.0.0.1:{}".format(*cluster.login, cluster.port)
        tables = f'[mqtt]\nurl = "{url}"\nprotocol = "3.1.1"\n[web]\nlisten = "127.0.0.1:0"\n'
        shards, times = Shards(folder, tables, assets, 3), []
        readings = [(shards.names[number % assets], str(number)) for number in range(count)]
        visit = Subscription("sensors", None, (), print)
        with (
            shards.running() as agents,
            Link(MqttSettings(url=url, protocol="3.1.1"), visit) as link,
        ):
            shards.wait_until_assessed(Counter())
            for acknowledged in send(link, readings, rate):
                times.append(acknowledged)
                if len(times) == count // 3:
                    cluster.leader().kill()

            def stored() -> Counter[tuple]:
                return Counter(shards.query("select asset, sender_id from readings"))

            with suppress(AssertionError):
                wait_for(lambda: time.sleep(0.5) or len(stored()) >= count, 120)
            found = stored()
            shards.wait_until_assessed(Counter(name for name, _ in found.elements()))
            return Outcome(
                acknowledged=len(times),
                lost=len({*readings} - found.keys()),
                doubled=found.total() - len(found),
                pause=max(b - a for a, b in pairwise(times)),
                settled=time.monotonic() - times[-1],
                megabytes=[each.memory_info().rss >> 20 for each in agents],
            )


def alone(folder: Path, assets: int) -> None:
    tables = f'[broker]\nport = {unused_port()}\n[web]\nlisten = "127.0.0.1:0"\n'
    shards, started = Shards(folder, tables, assets, 1), time.monotonic()
    with shards.running() as [agent]:

        def report(event: str) -> None:
            used, size = sum(agent.cpu_times()[:2]), agent.memory_info().rss >> 20
            print(
                f"{event} after {time.monotonic() - started:.0f} s: {used:.1f} s of CPU, {size} MB"
            )

        wait_for(lambda: "Connected to" in (folder / "agent-1.log").read_text(), PATIENCE)
        report("Storing readings")
        shards.wait_until_assessed(Counter())
        report(f"All {assets:,} assets assessed")
        wait_for(lambda: agent.cpu_percent(5) < 20, PATIENCE)
        print(f"Idle: {agent.cpu_percent(30):.1f}% of a core")
        report("Ended")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("assets", type=int, nargs="?", default=1000)
    parser.add_argument("--alone", action="store_true")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        if arguments.alone:
            return alone(Path(scratch), arguments.assets)
        it = kill_the_leader(Path(scratch), arguments.assets, 10_000)
    print(f"Readings: {it.acknowledged:,} acknowledged, {it.lost} lost, {it.doubled} stored twice")
    print(f"The broker paused for {it.pause:.1f} s")
    print(f"Every assessment was up to date {it.settled:.0f} s after the last reading")
    print(f"Memory of the shards: {', '.join(map(str, it.megabytes))} MB")
    return sys.exit(bool(it.lost or it.doubled))


if __name__ == "__main__":
    main()
