"""Commits what happens to alerts together with the messages about it, all or nothing.

Their state is in the store alone, so the agent and a command beside it cannot disagree.
Each method returns the events that it has caused.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from itertools import islice
from operator import attrgetter

from pydantic import TypeAdapter

from betawatch import Assessment
from betawatch.settings import suggest
from betawatch_adapters import topics
from betawatch_adapters.observations import quote
from betawatch_agent.alerts import Alert, AlertError
from betawatch_agent.alerts.actions import Action
from betawatch_agent.alerts.catalogue import agent_watches, watches
from betawatch_agent.alerts.channel_watch import ChannelWatch
from betawatch_agent.alerts.dispatch import dispatch
from betawatch_agent.alerts.lifecycle import observe
from betawatch_agent.alerts.standing import AlertState, Finding
from betawatch_agent.alerts.update import Update
from betawatch_agent.alerts.watches import Watch
from betawatch_agent.site.settings import Site
from betawatch_state.store import Store

_STANDING = TypeAdapter(AlertState)


def current_alerts(store: Store, asset: str) -> dict[str, Alert]:
    """Return those that have a state: a built-in alert has none until it first fires."""
    texts = store.alerts.current(asset)
    return {name: Alert.model_validate_json(text) for name, text in texts.items()}


def alert_history(store: Store, asset: str | None = None, count: int | None = None) -> list[Alert]:
    """Return the alerts of one asset or of all as they were after each event, the newest first."""
    return [Alert.model_validate_json(text) for text in store.alerts.history(asset, count)]


def site_watches(site: Site) -> Iterator[Watch]:
    for name, asset in site.assets.items():
        yield from watches(name, asset, asset.alerts, site.alerting)
    yield from own_watches(site)


def own_watches(site: Site) -> Iterator[Watch]:
    """Yield the agent's own alerts, which the site's first asset carries."""
    for first in islice(site.assets, 1):
        yield from agent_watches(first, site.alerting, site.routes, backups=bool(site.store.backup))


class Recorder:
    def __init__(self, site: Site, store: Store) -> None:
        self._site, self._store = site, store
        self._watches: dict[str, dict[str, Watch]] = {name: {} for name in site.assets}
        for each in site_watches(site):
            self._watches[each.asset][each.name] = each

    def start(self, now: datetime) -> list[Alert]:
        """Bring the store in line with the site file, which may have been edited."""
        store, events = self._store, []
        kept = {topics.assessment(asset) for asset in self._watches}
        kept |= {topics.alert(asset, name) for asset, own in self._watches.items() for name in own}
        with store.transaction():
            for asset in store.alerts.assets():
                events += self._adopt(asset, now)
            # Nobody would keep the other retained messages true.
            store.outbox.retire_all_but(kept)
            reading = [asset for asset in self._watches if self._channel_watches(asset)]
            store.alerts.follow_only(reading)
            for asset in reading:
                events += self._read_again(asset, now, lambda standing: not standing.finding)
        return events

    def record(self, assessment: Assessment, now: datetime) -> list[Alert]:
        asset, text = assessment.asset, assessment.model_dump_json()
        with self._updating(asset, now) as update:
            for watch in self._watches[asset].values():
                update.judge(watch, assessment, now)
            self._store.assessments.add(asset, now, text)
            self._store.outbox.put_assessment(topics.assessment(asset), asset)
        return update.events

    def read(self, asset: str, now: datetime, *, replay: bool = False) -> list[Alert]:
        """Show the rules on raw channels the readings that they have yet to see.

        In a ``replay``, each reading is taken to arrive at its own time.
        """
        store, own, events = self._store, self._channel_watches(asset), []
        last, correction = store.alerts.followed(asset)
        for batch in store.readings.batches(asset, after=last, retracted=False):
            with self._updating(asset, now) as update:
                store.alerts.follow(asset, last := batch[-1].last_reading, correction)
                for each in sorted(batch, key=attrgetter("time")):
                    for watch in own:
                        update.read(watch, each.values, each.time, each.time if replay else now)
            events += update.events
        if (corrected := store.corrections.last(asset)) != correction:
            events += self._read_again(asset, now, lambda standing: standing.holds)
            store.alerts.follow(asset, last, corrected)
        return events

    def find(self, watch: Watch, finding: Finding, now: datetime) -> list[Alert]:
        """Take a finding of one of the agent's own alerts."""
        with self._updating(watch.asset, now) as update:
            standing = update.standings[watch.name]
            if finding.holds or standing.holds:
                update.settle(watch, observe(standing, finding, now), now)
        return update.events

    def tick(self, asset: str, now: datetime) -> list[Alert]:
        """Do what the passing of time has made due."""
        with self._updating(asset, now) as update:
            for name, watch in self._watches[asset].items():
                update.settle(watch, update.standings[name], now)
        return update.events

    def act(self, asset: str, name: str, action: Action, now: datetime) -> list[Alert]:
        """Do what an operator asks, or raise ``AlertError``."""
        if (own := self._watches.get(asset)) is None:
            raise AlertError(
                f"The site has no asset {quote(asset)}.{suggest(asset, self._watches)}"
            )
        if name not in own:
            raise AlertError(f"{asset} has no alert {quote(name)}.{suggest(name, own)}")
        with self._updating(asset, now) as update:
            update.act(own[name], action, now)
        return update.events

    def _channel_watches(self, asset: str) -> list[ChannelWatch]:
        return [each for each in self._watches[asset].values() if isinstance(each, ChannelWatch)]

    def _read_again(
        self, asset: str, now: datetime, needs_it: Callable[[AlertState], bool]
    ) -> list[Alert]:
        with self._updating(asset, now) as update:
            start = self._store.corrections.start(asset)
            for watch in self._channel_watches(asset):
                if needs_it(standing := update.standings[watch.name]):
                    latest = self._store.alerts.latest_readings(asset, watch.terms.channel, start)
                    update.settle(watch, watch.read_again(standing, latest, now), now)
        return update.events

    def _adopt(self, asset: str, now: datetime) -> list[Alert]:
        update = Update(self._site.routes, {})
        for name, text in self._store.alerts.standings(asset).items():
            standing = _STANDING.validate_json(text)
            if watch := self._watches.get(asset, {}).get(name):
                update.standings[name] = watch.adopt(standing)
                self._save(update, asset, name, now)
            else:
                self._store.alerts.forget(asset, name)
                removed = standing.alert and standing.alert.after("removed", now)
                update.announce(replace(standing, alert=removed))
        dispatch(self._site, self._store, update)
        return update.events

    @contextmanager
    def _updating(self, asset: str, now: datetime) -> Iterator[Update]:
        with self._store.transaction():
            texts = self._store.alerts.standings(asset)
            before = {
                name: _STANDING.validate_json(text) if (text := texts.get(name)) else watch.fresh
                for name, watch in self._watches[asset].items()
            }
            yield (update := Update(self._site.routes, before.copy()))
            for name in before:
                if update.standings[name] != before[name]:
                    self._save(update, asset, name, now)
            dispatch(self._site, self._store, update)

    def _save(self, update: Update, asset: str, name: str, now: datetime) -> None:
        text = _STANDING.dump_json(update.standings[name]).decode()
        self._store.alerts.stand(asset, name, text, now, update.due(self._watches[asset][name]))
