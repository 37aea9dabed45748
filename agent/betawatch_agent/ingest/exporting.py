"""An asset's stored readings, such that assessing them elsewhere gives the agent's answer."""

from collections.abc import Iterator, Mapping
from datetime import datetime

from betawatch_adapters.observations import Observation
from betawatch_state.store import Store


def stored_observations(
    store: Store, asset: str, starts: Mapping[str, datetime], *, every: bool = False
) -> Iterator[Observation]:
    """Yield them in order of arrival: ``every`` one, or those that no correction sets aside.

    ``starts`` has the channels that count only from a confirmed change.
    """
    since = None if every else store.corrections.start(asset)
    for batch in store.readings.batches(asset, retracted=every):
        for values, time, sender_id, _ in batch:
            if starts and not every:
                values = {name: x for name, x in values.items() if time >= starts.get(name, time)}
            if values and (since is None or time >= since):
                yield Observation(values, time, sender_id)
