"""The test for repeats: which of the readings that were sent are new to the store.

1. An observation with an id was sent before if its id was.
2. Without an id, a value was sent before if its channel, time and value were. Equal rows in one
   message are separate readings, so of five with three stored, two are new.
3. With neither id nor time, all are new, unless the broker sends a retained message again.

Any number of messages, in any order of time, take one search for their ids and one for their
values. The result is the same as if they had come one by one.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

from betawatch.model.values import Value
from betawatch_state.database import Database, Table, to_microseconds
from betawatch_state.packs import Packs
from betawatch_state.values import encode

Identity = tuple[str, str, int, float | str]
"""A reading's asset, channel, time and value, as they are stored."""
_Values = dict[str, float | str]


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


# An observation's values, its sender's id, and whether its values are to be tested (rule 2).
_Candidate = tuple[list[Identity], str | None, bool]


class Novel(NamedTuple):
    """What is new in one ``Sent``."""

    observations: list[_Candidate]
    reused_ids: list[str]


class Repeats(Table):
    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._packs = Packs(database)

    def remove(self, messages: Sequence[Sent]) -> list[Novel]:
        """Return each message less its repeats. Store them in the same transaction."""
        horizons = self._packs.horizons({each.asset for each in messages})
        known = self._stored_ids(messages, horizons)
        digests: set[tuple[str, int | None]] = set()
        novel = []
        for sent in messages:
            is_echo = sent.retained and self._has_come(sent, digests)
            novel.append(Novel([], []) if is_echo else _less_known_ids(sent, known))
            digests.add((sent.asset, sent.digest))
        tested = {
            key for each in novel for keys, _, test in each.observations if test for key in keys
        }
        held = self._stored_copies(tested, horizons)
        for sent, each in zip(messages, novel, strict=True):
            _drop_known_values(each.observations, held, sent.earlier)
        return novel

    def _has_come(self, sent: Sent, digests: set[tuple[str, int | None]]) -> bool:
        if sent.digest is None:
            return False
        # Unindexed, to keep appends cheap: only retained messages ask, and theirs is recent.
        sql = "select 1 from readings where asset = ? and digest = ? order by id desc limit 1"
        return bool(
            (sent.asset, sent.digest) in digests
            or self._database.execute(sql, sent.asset, sent.digest)
            or self._packs.by_keys(sent.asset, {sent.digest})
        )

    def _stored_ids(
        self, messages: Iterable[Sent], horizons: Mapping[str, int]
    ) -> dict[tuple[str, str], tuple[int, _Values]]:
        """Return the time and the values of each of their ids that is stored, by asset and id."""
        ids = {
            (x.asset, each.id) for x in messages for each in x.observations if each.id is not None
        }
        sql = """select asset, sender_id, time, channel, value
                 from ({}) cross join readings indexed by readings_by_sender
                 on asset = column1 and sender_id = column2"""
        rows = self._database.search(sql, [*ids])
        for asset in horizons:
            packed = self._packs.by_keys(asset, {key for owner, key in ids if owner == asset})
            rows += [(asset, x.sender_id, x.time, x.channel, x.value) for x in packed]
        known: dict[tuple[str, str], tuple[int, _Values]] = {}
        for asset, sender_id, time, channel, value in rows:
            known.setdefault((asset, sender_id), (time, {}))[1][channel] = value
        return known

    def _stored_copies(
        self, keys: set[Identity], horizons: Mapping[str, int]
    ) -> dict[Identity, int]:
        """Return how often each of these readings is stored."""
        sql = """select * from (select *, ({0} 0) + ({0} 1) as copies from ({{}})) where copies"""
        count = """select count(*) from readings where asset = column1 and channel = column2
                   and time = column3 and value = column4 and pending ="""
        held = dict.fromkeys(keys, 0)
        for row in self._database.search(sql.format(count), [*keys]):
            held[row[:4]] = row[4]
        old = defaultdict(list)
        for key in keys if horizons else ():
            if key[0] in horizons and key[2] <= horizons[key[0]]:
                old[key[0]].append(key)
        for asset, own in old.items():
            for pack in self._packs.at_times(asset, sorted(key[2] for key in own)):
                for key in own:
                    held[key] += pack.copies[key[1:]]
        return held


def _less_known_ids(sent: Sent, known: dict[tuple[str, str], tuple[int, _Values]]) -> Novel:
    """Apply rule 1, and add the new ids to those that are ``known``."""
    asset, novel = sent.asset, Novel([], [])
    for each in sent.observations:
        values = {channel: encode(value) for channel, value in each.values.items()}
        time, sender_id = to_microseconds(each.time or sent.received), each.id
        test = sender_id is None and each.time is not None
        if sender_id is not None:
            time, before = known.setdefault((asset, sender_id), (time, values))
            if before is not values:
                if not (values.items() >= before.items() or values.items() <= before.items()):
                    novel.reused_ids.append(sender_id)
                    continue
                # A mended site file may find more channels in it. The id stays with the first.
                values = {channel: x for channel, x in values.items() if channel not in before}
                sender_id, test = None, True
        keys = [(asset, channel, time, value) for channel, value in values.items()]
        novel.observations.append((keys, sender_id, test))
    return novel


def _drop_known_values(
    observations: list[_Candidate], held: dict[Identity, int], earlier: Mapping[Identity, int]
) -> None:
    """Apply rule 2 to one message, and add what is left to the copies that are ``held``."""
    copies = dict(earlier)
    for keys, _, test in observations:
        for key in keys.copy() if test else ():
            copies[key] = count = copies.get(key, 0) + 1
            if count <= held[key]:
                keys.remove(key)
    for keys, _, _ in observations:
        for key in keys:
            held[key] = held.get(key, 0) + 1
