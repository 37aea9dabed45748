"""Brings an asset's running statistics up to date with its stored readings."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from betawatch import Model, Monitor
from betawatch.evidence.evidence import Evidence
from state.store import Store

log = logging.getLogger(__name__)


def restore(store: Store, name: str, model: Model) -> tuple[Evidence, int]:
    """Return the model's checkpoint and the last reading in it, or else a fresh start."""
    fresh = Evidence(model)
    if checkpoint := store.checkpoints.load(name, fresh.fingerprint):
        try:
            return Evidence.loads(model, checkpoint.text), checkpoint.last_reading
        except (ValueError, LookupError, TypeError) as error:
            log.warning("%s: reading all history, as the checkpoint is unusable: %s", name, error)
    return fresh, 0


def feed(
    monitor: Monitor, model: Model, store: Store, name: str, *, after: int = 0
) -> Iterator[tuple[int, int]]:
    """Add the readings after a given one. Yield each batch's last reading and its rows."""
    for batch in store.readings.batches(name, after=after):
        # Readings of a channel that has left the model stay in the store, unused.
        if model.channels:
            monitor.add(
                {
                    channel: np.array([each.values.get(channel, math.nan) for each in batch])
                    for channel in model.channels
                }
            )
        yield batch[-1].last_reading, len(batch)
