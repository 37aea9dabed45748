"""Recognises a file whose rows have neither id nor time, so that it can be imported twice.

Such a row is known only by all the values above it. A file repeats an earlier one if it has the
same values throughout, or has the same name and begins with all of that one's values.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import groupby
from operator import attrgetter

from betawatch.model.values import Value
from betawatch_state.staging import Part, StagedObservation
from betawatch_state.store import Store


class _RunningDigest:
    """The number and the digest of each channel's untimed values so far."""

    def __init__(self) -> None:
        self.counts = Counter[str]()
        self.digests: dict[str, str] = {}

    def add(self, channel: str, value: Value) -> None:
        self.counts[channel] += 1
        text = f"{self.digests.get(channel)} {value}"
        self.digests[channel] = hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


class Untimed:
    def __init__(self, store: Store, name: str) -> None:
        self._sources, self._name = store.sources, name.encode(errors="replace").decode()
        self._known: dict[str, Counter[str]] = defaultdict(Counter)
        self._running: dict[str, _RunningDigest] = defaultdict(_RunningDigest)

    def recognise(self, parts: Iterable[Part]) -> None:
        """Find how many of each channel's first values were stored before."""
        for asset, own in groupby(parts, attrgetter("asset")):
            imports, running = self._sources.imports(asset), _RunningDigest()
            reached = {pair: 0 for _, digests in imports for pair in digests.items()}
            for each in (x for part in own for x in part.observations if not (x.time or x.id)):
                for channel, value in each.values.items():
                    running.add(channel, value)
                    if (pair := (channel, running.digests[channel])) in reached:
                        reached[pair] = running.counts[channel]
            for name, digests in imports:
                lengths = Counter({pair[0]: reached[pair] for pair in digests.items()})
                if all(lengths.values()) and (name == self._name or digests == running.digests):
                    self._known[asset] |= lengths

    def admit(self, asset: str, observations: list[StagedObservation]) -> list[StagedObservation]:
        """Return them less what is known. Call it in the transaction that stores them."""
        running, known = self._running[asset], self._known[asset]
        admitted = []
        for each in observations:
            if not (each.time or each.id):
                for channel, value in each.values.items():
                    running.add(channel, value)
                fresh = {x: each.values[x] for x in each.values if running.counts[x] > known[x]}
                each = each._replace(values=fresh)
            admitted.append(each)
        if running.digests:
            self._sources.add_import(asset, self._name, running.digests)
        return admitted
