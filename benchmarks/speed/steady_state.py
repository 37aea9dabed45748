"""The CPU time and the bytes written at one message a second, against the release."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from copy import deepcopy
from tempfile import gettempdir

from benchmarks.speed import loggers
from benchmarks.speed.gateway import Gateway
from benchmarks.speed.loggers import Logger
from benchmarks.speed.processes import Usage, usage
from benchmarks.speed.table import Row, duration
from benchmarks.speed.versions import CURRENT, release

WARM_UP = 10  # Messages. The first plots and the workers' idle time pass meanwhile.


def rows(quick: bool) -> Iterator[Row]:
    hours, messages = (1, 20) if quick else (6, 180)
    deck, old_deck, beam, old_beam = _per_message(3600 * hours, messages)
    for name, own, old, aims in (
        ("the deck's 24 channels", deck, old_deck, ("0.1", "0.2")),
        ("the beam", beam, old_beam, ("", "")),
    ):
        what = f"CPU for a message of {name}, at one a second, against 0.1.0"
        yield Row(what, duration(own.cpu), duration(old.cpu), f"{own.cpu / old.cpu:.3f}", aims[0])
        what, ratio = "Bytes written for the same", f"{own.written / old.written:.3f}"
        yield Row(what, _written(own), _written(old), ratio, aims[1])


def _written(each: Usage) -> str:
    return f"{each.written / 1e3:.0f} kB, or {each.written * 86_400 / 1e9:.1f} GB a day"


def _per_message(history: int, messages: int) -> list[Usage]:
    """Run the deck and the beam in both versions at once, so that all meet the same machine."""
    with ExitStack() as stack:
        sites, agents = [], []
        for case in (loggers.deck(history), loggers.beam(history)):
            for version in (CURRENT, release()):
                logger = deepcopy(case)  # Both get the very same readings.
                gateway = stack.enter_context(Gateway(logger.site, version))
                gateway.prefill(logger, history)
                agents.append(stack.enter_context(gateway.agent()))
                sites.append((gateway, logger))
        for gateway, logger in sites:
            gateway.settle(logger)
        now = int(time.time())
        for gateway, logger in sites:  # Catch up with the wall clock.
            gateway.send(logger.asset, logger.messages(now - logger.clock))
            gateway.settle(logger)
        _stream(sites, WARM_UP)
        before = [usage(each) for each in agents]
        _stream(sites, messages)
        after = [usage(each) for each in agents]
    if not all(each.written for each in after):
        sys.exit(
            f"Linux counts no bytes written in {gettempdir()}. Set TMPDIR to a folder on a disk."
        )
    return [
        Usage((end.cpu - start.cpu) / messages, (end.written - start.written) / messages)
        for start, end in zip(before, after, strict=True)
    ]


def _stream(sites: list[tuple[Gateway, Logger]], messages: int) -> None:
    """Send each a message a second, in turn, and wait until the last is assessed."""
    due = time.monotonic()
    for gateway, logger in sites * messages:
        gateway.send(logger.asset, logger.messages(1))
        due += 1 / len(sites)
        time.sleep(max(due - time.monotonic(), 0))
    for gateway, logger in sites:
        gateway.settle(logger)
