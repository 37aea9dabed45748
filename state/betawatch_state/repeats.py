"""The test for repeats: which of the readings that were sent are new to the store.

1. An observation with an id was sent before if its id was.
2. Without an id, a value was sent before if its channel, time and value were. Equal rows in one
   message are separate readings, so of five with three stored, two are new.
3. With neither id nor time, all are new, unless the broker sends a retained message again.

Any number of messages, in any order of time, take a few searches in all.
The result is the same as if they had come one by one.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple, Protocol

from betawatch.model.values import Value
from betawatch_state.database import to_microseconds
from betawatch_state.packs import PackedTable
from betawatch_state.values import encode

Identity = tuple[str, str, int, float | str]
"""A reading's asset, channel, time and value, as they are stored."""


class Measured(Protocol):
    """An observation: values that were measured together."""

    @property
    def values(self) -> Mapping[str, Value]: ...
    @property
    def time(self) -> datetime | None: ...
    @property
    def id(self) -> str | None: ...


class Sent(NamedTuple):
    """What one message, or one part of a file, has for one asset."""

    asset: str
    observations: Sequence[Measured]
    received: datetime
    digest: int | None = None
    """Of the message, if a time in it depends on its arrival."""
    retained: bool = False
    earlier: Mapping[Identity, int] = {}
    """How many equal rows the file's earlier parts had."""


@dataclass(slots=True)
class Incoming:
    """An observation in its stored form. The test takes repeats out of its ``values``."""

    message: int  # its place among the messages
    asset: str
    time: int
    sender_id: str | None
    values: dict[str, float | str]
    is_timed: bool
    reuses_id: bool = False  # Its id came before, with other values.


class Repeats(PackedTable):
    def remove(self, messages: Sequence[Sent]) -> list[Incoming]:
        """Return their observations, less the repeats. Store them in the same transaction."""
        echoes = self._retained_again(messages)
        incoming = [
            Incoming(
                number,
                sent.asset,
                to_microseconds(each.time or sent.received),
                each.id,
                {channel: encode(value) for channel, value in each.values.items()},
                each.time is not None,
            )
            for number, sent in enumerate(messages)
            if number not in echoes
            for each in sent.observations
        ]
        self._remove_by_id([each for each in incoming if each.sender_id is not None])
        self._remove_by_value(incoming, messages)
        return incoming

    def _retained_again(self, messages: Sequence[Sent]) -> set[int]:
        """Rule 3: return the places of the retained messages that have come before."""
        # Unindexed, to keep appends cheap: only retained messages ask, and theirs is recent.
        sql = "select 1 from readings where asset = ? and digest = ? order by id desc limit 1"
        seen, found = set(), set()
        for number, (asset, _, _, digest, retained, _) in enumerate(messages):
            if digest is None:
                continue
            if retained and (
                (asset, digest) in seen
                or self._database.execute(sql, asset, digest)
                or self._packs.by_keys(asset, {digest})
            ):
                found.add(number)
            seen.add((asset, digest))
        return found

    def _remove_by_id(self, named: list[Incoming]) -> None:
        """Rule 1."""
        known = self._stored_ids({(each.asset, str(each.sender_id)) for each in named})
        for each in named:
            own = each.values
            time, first = known.setdefault((each.asset, str(each.sender_id)), (each.time, own))
            if first is own:
                continue
            if own.items() > first.items():
                # A mended site file finds more channels in it. The id stays with the first part.
                each.values = {channel: own[channel] for channel in own if channel not in first}
                each.sender_id, each.time, each.is_timed = None, time, True
            else:
                each.values, each.reuses_id = {}, not own.items() <= first.items()

    def _remove_by_value(self, incoming: list[Incoming], messages: Sequence[Sent]) -> None:
        """Rule 2."""
        tested = [each for each in incoming if each.is_timed and each.sender_id is None]
        if not (doubtful := _identities(tested)):
            return
        held = self._stored_copies(doubtful)
        keys = _identities(incoming)
        if not held and len(set(keys)) == len(keys):
            return  # No reading equals another, here or in the store.
        for number, group in groupby(incoming, attrgetter("message")):
            own, copies = [*group], Counter(messages[number].earlier)
            for each in own:
                for key in _identities([each]) if each.is_timed and each.sender_id is None else ():
                    copies[key] += 1
                    if copies[key] <= held[key]:
                        del each.values[key[1]]
            held.update(_identities(own))

    def _stored_ids(
        self, ids: set[tuple[str, str]]
    ) -> dict[tuple[str, str], tuple[int, dict[str, float | str]]]:
        """Return the time and the values of those that are stored, by asset and id."""
        sql = """select asset, sender_id, time, channel, value
                 from ({}) cross join readings indexed by readings_by_sender
                 on asset = column1 and sender_id = column2"""
        rows = self._database.execute_over(sql, [*ids])
        for asset in self._packs.horizons({asset for asset, _ in ids}):
            packed = self._packs.by_keys(asset, {key for owner, key in ids if owner == asset})
            rows += [(asset, x.sender_id, x.time, x.channel, x.value) for x in packed]
        known: dict[tuple[str, str], tuple[int, dict[str, float | str]]] = {}
        for asset, sender_id, time, channel, value in rows:
            known.setdefault((asset, sender_id), (time, {}))[1][channel] = value
        return known

    def _stored_copies(self, keys: list[Identity]) -> Counter[Identity]:
        """Return how often each reading is stored, for those that are."""
        assets, channels, times, _ = zip(*keys, strict=True)
        period = min(times), max(times)
        # Only channels that have any reading in the period need a search for each value.
        sql = """select column1, column2 from ({}) where exists (
                     select 1 from readings_by_channel where asset = column1 and channel = column2
                     and time between column3 and column4)"""
        pairs = set(zip(assets, channels, strict=True))
        occupied = set(self._database.execute_over(sql, [(*pair, *period) for pair in pairs]))
        # Not through the view: to count there, SQLite would read all of it.
        same = "asset = column1 and channel = column2 and time = column3 and value = column4"
        sql = f"""select *, (select count(*) from readings where pending = 0 and {same})
                          + (select count(*) from pending_readings where {same}) from ({{}})"""
        doubtful = {key for key in keys if key[:2] in occupied} if occupied else ()
        found = self._database.execute_over(sql, [*doubtful])
        held = Counter({row[:4]: row[4] for row in found if row[4]})
        old: dict[str, set[Identity]] = defaultdict(set)
        horizons = self._packs.horizons(set(assets))
        for key in keys if horizons else ():
            if key[0] in horizons and key[2] <= horizons[key[0]]:
                old[key[0]].add(key)
        for asset, own in old.items():
            for pack in self._packs.at_times(asset, sorted(key[2] for key in own)):
                held.update({key: pack.copies[key[1:]] for key in own if key[1:] in pack.copies})
        return held


def _identities(incoming: list[Incoming]) -> list[Identity]:
    return [
        (each.asset, channel, each.time, value)
        for each in incoming
        for channel, value in each.values.items()
    ]
