"""An asset's stored readings, such that assessing them elsewhere gives the agent's answer."""

from collections.abc import Iterator

from betawatch_adapters.observations import Observation
from betawatch_state.store import Store


def stored_observations(store: Store, asset: str, *, every: bool = False) -> Iterator[Observation]:
    """Yield them in order of arrival: ``every`` one, or those that no correction sets aside."""
    since = None if every else store.corrections.start(asset)
    for batch in store.readings.batches(asset, retracted=every):
        for values, time, sender_id, _ in batch:
            if values and (since is None or time >= since):
                yield Observation(values, time, sender_id)
