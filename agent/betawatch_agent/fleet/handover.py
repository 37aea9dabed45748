"""A running shard's part in moving assets. It never assesses one without its history.

1. The asset's new shard stores its readings, and says so on the topics of readings.
2. The old shard goes on. When that notice arrives, it has every reading that the new one missed.
3. ``betawatch move`` carries the history across, and drops the readings that both have.
"""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from datetime import UTC, datetime

from pydantic import TypeAdapter, ValidationError

from betawatch import Assessment
from betawatch.errors import ReadingError
from betawatch_adapters import topics
from betawatch_adapters.mqtt.link import Message
from betawatch_agent.fleet.listener import Fleet, Member, Roster
from betawatch_agent.site.settings import Site, listing
from betawatch_state.custody import Custody, identity
from betawatch_state.store import Store

log = logging.getLogger(__name__)

ROSTER_TIMEOUT = 30  # Seconds for the broker to say who has which history.
NOTICE_INTERVAL = 10  # Seconds between two notices to the old shards.
# NATS sends what an earlier connection left unacknowledged out of turn, by default after 30 s.
REDELIVERY = 35
_NAMES = TypeAdapter(list[str])

_NO_ROSTER = (
    "The broker has not said whether another shard has this asset's history. "
    "May this agent read and publish its roster?"
)
_ELSEWHERE = (
    'Its history is with {}. New readings are stored here. Bring the history with "betawatch '
    'move" or, if it is lost, start afresh with "betawatch reset".'
)


class Handover:
    """Outside a fleet it does nothing. Enter its ``fleet``, and ``poll`` it from one thread."""

    def __init__(
        self,
        site: Site,
        store: Store,
        *,
        record: Callable[[Assessment], object],
        wake: Callable[[str], object],
        publish: Callable[[str, str], Future[str | None]],
    ) -> None:
        """``wake`` hears of each asset that may now be assessed.

        ``publish`` sends without retaining, and only while the session is subscribed.
        """
        self._wake = wake
        self._site, self._store, self._record, self._publish = site, store, record, publish
        self._custody, self._identity = Custody(store.sources), identity(store.session)
        self._awaited = self._custody.notes("awaited")
        self._explained: dict[str, str] = {}
        self._started, self._next_notice = time.monotonic(), 0.0
        mqtt = site.mqtt if site.share else None
        self.fleet = Fleet(mqtt, site.name, self._identity) if mqtt else None
        self.commands = {topics.MOVES_FILTER: self._take_notice} if self.fleet else {}
        self._own = {name for name in site.assets if not site.share or site.share.owns(name)}
        self._leaving = site.assets.keys() - self._own
        self._connected = math.inf
        if self.fleet:
            # Before the first reading is stored, which would pass for a history.
            new = [name for name in self._own if not store.assessments.latest(name)]
            self._await({name: None for name in new if name not in self._awaited})
            self._custody.forget(self._own, "covered", "ready")  # Their moves were cancelled.
        self._former = self._custody.notes("former")

    def admits(self, asset: str) -> bool:
        """Say whether an asset may be assessed."""
        return asset not in self._awaited

    def went_online(self) -> None:
        self._connected = time.monotonic()

    def poll(self) -> None:
        holders = self._find_holders(self.fleet) if self.fleet else {}
        has_timed_out = time.monotonic() > self._started + ROSTER_TIMEOUT
        for asset in self._own & self._awaited.keys():
            if (holder := holders.get(asset)) and holder.state == "online":
                # The holder's figures are right. Ours, made without the history, must be replaced.
                if self._store.assessments.latest(asset):
                    self._explain(asset)
            elif self._starts_afresh(asset):
                self._abandon_history(asset, holder)
            elif self._awaited[asset]["holder"] or has_timed_out:
                self._explain(asset)
        if self.fleet:
            self._announce(self.fleet)
        if self.fleet and self._leaving:
            self._release(self.fleet)

    def _find_holders(self, fleet: Fleet) -> dict[str, Member]:
        """Note which assets have their history elsewhere, and return the agents that hold it."""
        is_complete, holders = fleet.is_complete, {}
        for member in fleet.members():
            if member.roster.store != self._identity:
                for asset in member.roster.assets & self._own:
                    # A shard that has not run since it gave an asset up still lists it.
                    if member.roster.store not in self._former.get(asset, ()):
                        holders[asset] = member
            elif member.name != fleet.name:
                fleet.erase(member.name)  # It is this agent, under an earlier name.
        found = {asset: f"the agent {member.name}" for asset, member in holders.items()}
        fresh = []
        for asset in self._own - found.keys():
            if asset in self._awaited and self._awaited[asset]["holder"] is None:
                before = fleet.read(topics.assessment(asset), Assessment)
                if before and before.readings:
                    found[asset] = "another agent"
                elif is_complete:
                    fresh.append(asset)
        self._await(found)
        self._admit(fresh)
        return holders

    def _starts_afresh(self, asset: str) -> bool:
        start = self._store.corrections.start(asset)
        return start is not None and start.timestamp() >= self._awaited[asset]["since"]

    def _abandon_history(self, asset: str, holder: Member | None) -> None:
        if holder:
            former = [*self._former.get(asset, ()), holder.roster.store]
            self._custody.note("former", {asset: former})
            self._former[asset] = former
        self._admit([asset])

    def _explain(self, asset: str) -> None:
        where = self._awaited[asset]["holder"]
        note = _ELSEWHERE.format(where) if where else _NO_ROSTER
        if self._explained.get(asset) != note:
            model, now = self._site.assets[asset].compiled, datetime.now(UTC)
            self._record(Assessment.unavailable(model, ("unreliable", note), asset=asset, time=now))
            self._explained[asset] = note

    def _announce(self, fleet: Fleet) -> None:
        site = self._site
        awaited = [x for x in self._own & self._awaited.keys() if self._awaited[x]["holder"]]
        roster = Roster.model_construct(
            store=self._identity,
            shard=str(site.share and site.share.shard),
            url=site.web.address if site.web.enabled else None,
            assets=frozenset(site.assets.keys() - self._awaited.keys()),
            awaited=frozenset(awaited),
        )
        fleet.announce(roster)
        # The status says that the broker has granted every subscription.
        if awaited and fleet.state(site.name) == "online" and time.monotonic() >= self._next_notice:
            names = _NAMES.dump_json(awaited).decode()
            receipts = [self._publish(topic, names) for topic in topics.MOVES]
            if not any(each.done() and each.result() for each in receipts):
                self._next_notice = time.monotonic() + NOTICE_INTERVAL

    def _await(self, holders: dict[str, str] | dict[str, None]) -> None:
        changed = {}
        for asset, holder in holders.items():
            note = self._awaited.get(asset, {"since": time.time(), "holder": ""})
            if note["holder"] != holder:
                changed[asset] = note | {"holder": holder}
        if changed:
            with self._store.transaction():
                self._custody.note("awaited", changed)
            self._awaited, self._next_notice = self._awaited | changed, 0.0
        if elsewhere := sorted(asset for asset in changed if holders[asset]):
            names = listing(elsewhere)
            log.warning('Waiting for "betawatch move" to bring the history of %s.', names)

    def _admit(self, assets: list[str]) -> None:
        if assets:
            with self._store.transaction():
                self._custody.forget(assets, "awaited")
            self._awaited = {key: self._awaited[key] for key in self._awaited.keys() - assets}
        for asset in assets:
            self._wake(asset)

    def _take_notice(self, message: Message) -> None:
        """Note that another shard stores some assets' readings from this point in the queue on."""
        try:
            assets = self._leaving & {*_NAMES.validate_json(message.payload)}
        except ValidationError:
            raise ReadingError("this topic is for the agents' own lists of assets.") from None
        before = self._custody.notes("covered") if assets else {}
        new = (each for each in assets if message.topic not in before.get(each, ()))
        self._custody.note("covered", {x: [*before.get(x, ()), message.topic] for x in new})

    def _release(self, fleet: Fleet) -> None:
        """Mark the assets of which no reading is left with the broker for this shard alone."""
        if fleet.state(fleet.name) != "online" or time.monotonic() < self._connected + REDELIVERY:
            return
        covered, done = self._custody.notes("covered"), self._custody.notes("ready")
        waiting = sorted(self._leaving - done.keys())
        if ready := [each for each in waiting if {*covered.get(each, ())} >= {*topics.MOVES}]:
            self._custody.note("ready", dict.fromkeys(ready, True))
            log.warning('Ready for "betawatch move out": %s.', listing(ready))
