"""Retracts readings, and starts an asset afresh, in somebody's name."""

from collections.abc import Collection
from datetime import UTC, datetime

from state.corrections import Correction
from state.store import Store


def retract(store: Store, asset: str, readings: Collection[int], *, by: str, reason: str) -> int:
    """Stop counting readings, given by their row ids. Return how many were still counted."""
    now = datetime.now(UTC)
    with store.transaction():
        new = set(readings) - {each.reading for each in store.corrections.of(asset)}
        store.corrections.add(asset, [Correction(i, None, now, by, reason) for i in sorted(new)])
    return len(new)
