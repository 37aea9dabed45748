"""Delays that should not grow with the stored history: a long one against a short one."""

import json
import time
from collections.abc import Callable, Iterator
from statistics import median

from benchmarks.speed import latency, loggers
from benchmarks.speed.gateway import Gateway
from benchmarks.speed.loggers import Logger
from benchmarks.speed.table import Row, power_of_ten, times_as_long

UPDATES = 300
CORRECTIONS = 5  # of each kind
RESTARTS = 3


def of_the_beam(quick: bool) -> Iterator[Row]:
    return _rows("on the beam", loggers.beam, 2, quick)


def of_an_ordered_channel(quick: bool) -> Iterator[Row]:
    return _rows("on a channel with `memory` and `correlation_time`", loggers.footbridge, 1, quick)


def _rows(where: str, case: Callable[[int], Logger], channels: int, quick: bool) -> Iterator[Row]:
    many, few = (10**5, 10**4) if quick else (10**7, 10**5)
    long, short = (_delays(case, readings // channels) for readings in (many, few))
    sizes = f"with {power_of_ten(many)} stored readings, against {power_of_ten(few)}"
    for what in long:
        yield times_as_long(f"{what} {where}, {sizes}", long[what], short[what], "2")


def _delays(case: Callable[[int], Logger], observations: int) -> dict[str, float]:
    """Return the median seconds up to the ``ok`` assessment that counts each event."""
    logger = case(observations + UPDATES + RESTARTS)
    with Gateway(logger.site) as gateway:
        gateway.prefill(logger, observations)
        with gateway.agent():
            gateway.settle(logger)
            update = median(latency.to_assessment(gateway, logger) for _ in range(UPDATES))
            late = median(_late_reading(gateway, logger, n) for n in range(CORRECTIONS))
            retraction = median(_retraction(gateway, logger, n) for n in range(CORRECTIONS))
        return {
            "A new reading": update,
            "A reading an hour late": late,
            "Retracting a reading of a minute ago": retraction,
            "A restart": median(_restart(gateway, logger) for _ in range(RESTARTS)),
        }


def _late_reading(gateway: Gateway, logger: Logger, number: int) -> float:
    message = logger.late_message(3600.5 + number)  # between two that are stored
    channels = len(json.loads(message)["values"])
    return _until_counted(gateway, logger.asset, "readings", message, channels)


def _retraction(gateway: Gateway, logger: Logger, number: int) -> float:
    channel = next(iter(gateway.assessments[logger.asset]["channels"]))
    reading = {"channel": channel, "time": loggers.iso(logger.clock - 60 - number)}
    message = json.dumps({"retract": reading, "by": "benchmark", "reason": "To time it."})
    return _until_counted(gateway, logger.asset, "corrections", message, -1)


def _until_counted(gateway: Gateway, asset: str, topic: str, message: str, change: int) -> float:
    expected = gateway.assessments[asset]["readings"] + change
    time.sleep(0.5)  # for what the last one left to do after its assessment
    start = time.perf_counter()
    gateway.send(asset, [message], topic)
    end = gateway.wait(asset, lambda assessment: assessment["readings"] == expected)
    if (assessment := gateway.assessments[asset])["quality"] != "ok":
        raise RuntimeError(f"The assessment that counts {message} is not ok: {assessment['notes']}")
    return end - start


def _restart(gateway: Gateway, logger: Logger) -> float:
    gateway.send(logger.asset, logger.messages(1))
    start = time.perf_counter()
    with gateway.agent():
        return gateway.settle(logger) - start
