"""Plays files of readings again: into a scratch store, or over MQTT as if they were live."""

import json
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from datetime import datetime
from itertools import count, groupby
from pathlib import Path

from betawatch.errors import BetawatchError
from betawatch_adapters import topics
from betawatch_adapters.formats.content import MAX_BYTES, MAX_READINGS
from betawatch_adapters.mqtt.link import Link
from betawatch_adapters.observations import format_time
from betawatch_adapters.wiring import AS_STORED
from betawatch_agent.ingest.importing import OnProgress, Policy, StagedFile, absences, stage
from betawatch_agent.site.settings import Asset
from betawatch_state.staging import StagedObservation
from betawatch_state.store import Store

IN_FLIGHT = 100


def load_files(
    store: Store,
    assets: Mapping[str, Asset],
    paths: Sequence[Path],
    policy: Policy | None = None,
    on_progress: OnProgress = lambda *_: None,
    *,
    received: datetime | None = None,
) -> list[str]:
    """Store each file as one message. Return a sentence about each thing that was left out.

    Rows that have no time are dated as ``received``, or else now.
    """
    notes = []
    for path in paths:
        with stage(path, assets, policy or Policy(), on_progress) as file:
            _, repeated = file.save(store, on_progress, recognise=False, received=received)
            notes += [*file.notes, *absences(file, assets)]
            if received and any(each.untimed for each in file.tallies):
                notes.append(f"{path}: rows with no time count, as of {format_time(received)}.")
            notes += [
                f"{path}: {number} of {name}'s readings came before, and count once."
                for name, number in repeated.items()
            ]
    return notes


def publish(
    file: StagedFile, assets: Mapping[str, Asset], link: Link, speed: float, on_progress: OnProgress
) -> None:
    """Send the readings in order of time, ``speed`` times as fast as they were taken."""
    total, sent, started = sum(each.readings for each in file.tallies), 0, time.monotonic()
    receipts: deque[Future[str | None]] = deque()
    for second, asset, observations in _messages(file):
        time.sleep(max(0, started + second / speed - time.monotonic()))
        payload = json.dumps([_item(each, assets[asset]) for each in observations])
        readings = sum(len(each.values) for each in observations)
        if len(payload) > MAX_BYTES or readings > MAX_READINGS:
            raise BetawatchError(
                f"The replay stopped after {sent:,} readings: the next {readings:,} share a time, "
                'and are too many for a message. Use "betawatch import".'
            )
        receipts.append(link.publish(topics.readings(asset), payload, retain=False))
        sent += readings
        while receipts and (receipts[0].done() or len(receipts) > IN_FLIGHT or sent == total):
            if cause := receipts.popleft().result():
                raise BetawatchError(f"The replay stopped after some {sent:,} readings: {cause}.")
        on_progress("Publishing", sent / total)


def _messages(file: StagedFile) -> Iterator[tuple[float, str, list[StagedObservation]]]:
    """Rows of one time share a message, so that equal ones count. Untimed ones are 1 s apart."""
    first = min((each.first for each in file.tallies if each.first), default=None)
    ticks = count()
    pairs = file.staging.in_time_order()
    for (asset, moment), group in groupby(pairs, lambda pair: (pair[0], pair[1].time)):
        if moment and first:
            yield (moment - first).total_seconds(), asset, [each for _, each in group]
        else:
            yield from ((next(ticks), asset, [each]) for _, each in group)


def _item(observation: StagedObservation, asset: Asset) -> dict[str, object]:
    values, moment, sender_id = observation
    item = {
        "id": sender_id,
        "time": moment and format_time(moment),
        "values": values,
        "unit": AS_STORED if any(asset.channels[name].rescales for name in values) else None,
    }
    return {key: value for key, value in item.items() if value}
