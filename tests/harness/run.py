"""Strikes a gateway with faults, in an order and at moments drawn from a seed."""

import time
from collections import defaultdict
from typing import NamedTuple

from tests.harness.faults import fill_disk, pause
from tests.harness.gateway import Gateway


class Outcome(NamedTuple):
    recoveries: dict[str, list[float]]  # Seconds from each fault's end until all was right again.
    readings: int
    alerts: int
    gap: float  # in β, from an undisturbed run


def run(folder, broker, faults, seed):
    """Raise ``AssertionError`` as soon as anything is lost, repeated or wrong."""
    recoveries = defaultdict(list)
    with Gateway(folder, broker, seed, len(faults)) as gateway:
        for fault in gateway.random.sample(faults, len(faults)):
            if fault is fill_disk and not gateway.disk.can_fill:
                continue
            print(f"{time.strftime('%X')} {broker}: {fault.__name__}", flush=True)
            gateway.sensor.flowing = True
            pause(gateway, 0.3)
            gateway.climb()
            pause(gateway, 0.05)
            fault(gateway)
            ended = time.monotonic()
            gateway.check()
            recoveries[fault.__name__].append(time.monotonic() - ended)
        readings = sum(each.total() for each in gateway.sensor.sent.values())
        return Outcome(recoveries, readings, *gateway.finish())
