"""What thinning saves and costs: the store's size, and the time to read all of it again.

python -m benchmarks.thinning [READINGS]
"""

import random
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from betawatch_adapters.observations import Observation
from betawatch_state import backups
from betawatch_state.store import Store

START = datetime(2025, 1, 1, tzinfo=UTC)


def fill(store: Store, count: int, *, ids: bool) -> None:
    """One reading a minute with four digits, each received a little after its own time."""
    draw = random.Random(1)
    with store.transaction():
        for number in range(count):
            when = START + timedelta(minutes=number)
            values = {"S": round(draw.gauss(38, 7), 2)}
            observation = Observation(values, when, f"logger-{number}" if ids else None)
            received = when + timedelta(seconds=draw.random())
            store.readings.append("bar", [observation], received=received)


def measure(store: Store, path: Path, count: int) -> tuple[float, float]:
    """Return the bytes and the processor's microseconds for each reading."""
    backups.copy(path, copy := path.with_name("copy.db"))
    started = time.process_time()
    for _ in store.history.by_arrival("bar", None, 0, store.history.last("bar")):
        pass
    return copy.stat().st_size / count, 1e6 * (time.process_time() - started) / count


def main(count: int = 500_000) -> None:
    print("| Readings | Bytes each, whole | Thinned | µs each to read again, whole | Thinned |")
    print("|---|---|---|---|---|")
    for ids in (False, True):
        with TemporaryDirectory() as scratch, Store(path := Path(scratch, "a.db")) as store:
            fill(store, count, ids=ids)
            size, cost = measure(store, path, count)
            while store.packs.thin("bar", timedelta(0), datetime.now(UTC)):
                pass
            thinned, later = measure(store, path, count)
        kind = "With ids" if ids else "Without ids"
        print(f"| {kind} | {size:.0f} | {thinned:.0f} | {cost:.1f} | {later:.1f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
