"""An asset's stored readings, such that assessing them elsewhere gives the agent's answer."""

from collections.abc import Iterator, Sequence

from betawatch_adapters.observations import Observation
from betawatch_state.corrections import Correction
from betawatch_state.store import Store


def stored_observations(
    store: Store, asset: str, corrections: Sequence[Correction]
) -> Iterator[Observation]:
    """Yield them in order of arrival, less what the corrections set aside."""
    retracted = {each.reading for each in corrections}
    since = next((each.since for each in reversed(corrections) if each.since), None)
    for batch in store.readings.batches(asset):
        for values, time, sender_id, last in batch:
            # An observation's readings are stored in a row.
            numbered = enumerate(values.items(), start=last - len(values) + 1)
            kept = dict(pair for number, pair in numbered if number not in retracted)
            if kept and (since is None or time >= since):
                yield Observation(kept, time, sender_id)
