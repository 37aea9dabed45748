"""How fast the agent stores a queue of messages, against a client that stores nothing."""

import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import closing

from benchmarks.speed import loggers
from benchmarks.speed.gateway import PATIENCE, Gateway
from benchmarks.speed.table import Row
from tests.rig import wait_for

EARLIER = 1000  # Messages that are stored and assessed before the agent goes away.


def rows(quick: bool) -> Iterator[Row]:
    for protocol, newest_first in (("5", False), ("3.1.1", False), ("3.1.1", True)):
        count, runs = (15_000, 1) if quick else (100_000, 3)
        rates = [_rates(protocol, count, newest_first=newest_first) for _ in range(runs)]
        own, bare = sorted(rates, key=lambda pair: pair[0] / pair[1])[runs // 2]
        print(*(f"{a / b:.2f}" for a, b in rates), file=sys.stderr)
        what = f"Durable ingest of a backlog on MQTT {protocol}, against paho storing nothing"
        what = "The same, newest first" if newest_first else what
        yield Row(
            what, f"{own:,.0f} a second", f"{bare:,.0f}", f"{own / bare:.2f} of its rate", "0.7"
        )


def _rates(protocol: str, count: int, *, newest_first: bool) -> tuple[float, float]:
    """Return the messages a second of the agent and of a bare subscriber, on the same queue."""
    logger = loggers.beam(EARLIER + count)
    with Gateway(logger.site, protocol=protocol) as gateway:
        with gateway.agent():
            gateway.wait(logger.asset, bool)
            gateway.send(logger.asset, logger.messages(EARLIER))
            gateway.settle(logger)
        gateway.bare("count", 0).communicate()  # The broker queues for it from now on.
        backlog = logger.messages(count)
        gateway.send(logger.asset, backlog[::-1] if newest_first else backlog)
        bare = float(gateway.bare("count", count).communicate()[0])
        with gateway.agent(), closing(sqlite3.connect(gateway.store)) as store:

            def stored() -> int:
                return (
                    int(store.execute("select max(id) / 2 from readings").fetchone()[0]) - EARLIER
                )

            first, start = wait_for(stored), time.perf_counter()
            wait_for(lambda: stored() == count, PATIENCE)
            return (count - first) / (time.perf_counter() - start), count / bare
