"""The delay from a reading to its assessment, and that of the command's help."""

import subprocess
import time
from collections.abc import Iterator
from statistics import median

from benchmarks.speed import loggers
from benchmarks.speed.gateway import Gateway
from benchmarks.speed.loggers import Logger
from benchmarks.speed.table import Row, times_as_long
from tests.rig import COMMAND, ENVIRONMENT

PAUSE = 0.02  # Seconds before each message, so that it finds the agent idle, as a real one would.


def of_a_reading(quick: bool) -> Iterator[Row]:
    count, logger = 30 if quick else 300, loggers.beam(2000)
    with Gateway(logger.site) as gateway, gateway.agent():
        gateway.wait(logger.asset, bool)
        gateway.send(logger.asset, logger.messages(1000))
        gateway.settle(logger)
        own = median(to_assessment(gateway, logger) for _ in range(count))
    with Gateway(logger.site) as gateway, gateway.bare("echo", gateway.folder / "bare.db") as echo:
        assert echo.stdout is not None
        echo.stdout.readline()
        bare = median(_to_echo(gateway, each) for each in logger.messages(count))
        echo.terminate()
    what = "Reading to published assessment, against a client that commits and echoes"
    yield times_as_long(what, own, bare, "5")


def to_assessment(gateway: Gateway, logger: Logger) -> float:
    message = logger.messages(1)
    time.sleep(PAUSE)
    start = time.perf_counter()
    gateway.send(logger.asset, message)
    return gateway.settle(logger) - start


def _to_echo(gateway: Gateway, message: str) -> float:
    time.sleep(PAUSE)
    start = time.perf_counter()
    gateway.publish("bare/in", [message])
    return gateway.hear()[0] - start


def of_the_command(quick: bool) -> Iterator[Row]:
    def run(*words: str) -> float:
        start = time.perf_counter()
        subprocess.run(words, env=ENVIRONMENT, capture_output=True, check=True)
        return time.perf_counter() - start

    runs = range(3 if quick else 9)
    own = median(run(*COMMAND, "--help") for _ in runs)
    bare = median(run(COMMAND[0], "-c", "") for _ in runs)
    yield times_as_long("`betawatch --help`, against starting Python", own, bare)
