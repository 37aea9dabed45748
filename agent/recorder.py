"""Commits what happens to alerts together with the messages about it, all or nothing.

Their state is in the store alone, so the agent and a command beside it cannot disagree.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime

from pydantic import TypeAdapter

from adapters import topics
from adapters.observations import quote
from agent.alerts import Alert, AlertError, lifecycle
from agent.alerts.actions import Action
from agent.alerts.standing import Standing
from agent.alerts.watches import SensorWatch, Watch, watches
from agent.site import Site
from betawatch import Assessment
from betawatch.settings import suggest
from state.store import Store

_STANDING = TypeAdapter(Standing)


def current_alerts(store: Store, asset: str) -> dict[str, Alert]:
    """Return those that have a state: a built-in alert has none until it first fires."""
    texts = store.alerts.current(asset)
    return {name: Alert.model_validate_json(text) for name, text in texts.items()}


def alert_history(store: Store, asset: str | None = None, count: int | None = None) -> list[Alert]:
    """Return the alerts of one asset or of all as they were after each event, the newest first."""
    return [Alert.model_validate_json(text) for text in store.alerts.history(asset, count)]


class Recorder:
    def __init__(self, site: Site, store: Store) -> None:
        self._store = store
        self.watches = {
            name: watches(name, asset, asset.alerts, site.alerting)
            for name, asset in site.assets.items()
        }

    def record(self, assessment: Assessment, now: datetime) -> list[Alert]:
        asset = assessment.asset
        events: list[Alert] = []
        with self._standings(asset, now) as standings:
            for name, watch in self.watches[asset].items():
                standing = standings[name]
                for finding in watch.judge(assessment, standing):
                    observed = lifecycle.observe(standing, finding, now)
                    standing = self._settle(watch, observed, now, events)
                if isinstance(watch, SensorWatch) and watch.channel in assessment.channels:
                    excluded = assessment.channels[watch.channel].excluded
                    standing = replace(standing, excluded=excluded)
                standings[name] = standing
            text = assessment.model_dump_json()
            self._store.assessments.add(asset, now, text, pinned=any(events))
            self._store.outbox.put(topics.assessment(asset), text, supersede=True)
        return events

    def tick(self, asset: str, now: datetime) -> list[Alert]:
        events: list[Alert] = []
        with self._standings(asset, now) as standings:
            for name, watch in self.watches[asset].items():
                standings[name] = self._settle(watch, standings[name], now, events)
        return events

    def act(self, asset: str, name: str, action: Action, now: datetime) -> list[Alert]:
        if asset not in self.watches:
            raise AlertError(f"The site has no asset {quote(asset)}.{suggest(asset, self.watches)}")
        if (watch := self.watches[asset].get(name)) is None:
            hint = suggest(name, self.watches[asset])
            raise AlertError(f"{asset} has no alert {quote(name)}.{hint}")
        events: list[Alert] = []
        with self._standings(asset, now) as standings:
            standing = action.apply(watch, standings[name], now)
            self._publish(standing, events)
            standings[name] = self._settle(watch, standing, now, events)
        return events

    def retire_removed(self, now: datetime) -> None:
        """Withdraw what has left the site file: nobody would keep its retained message true."""
        store = self._store
        kept = {topics.assessment(name) for name in self.watches}
        kept |= {
            topics.alert(asset, name) for asset in self.watches for name in self.watches[asset]
        }
        with store.transaction():
            store.outbox.retire_all_but(kept)
            for asset in store.alerts.assets():
                for name, text in store.alerts.standings(asset).items():
                    if topics.alert(asset, name) not in kept:
                        store.alerts.forget(asset, name)
                        if alert := _STANDING.validate_json(text).alert:
                            store.alerts.add(
                                asset, name, alert.after("removed", now).model_dump_json()
                            )

    def _settle(
        self, watch: Watch, standing: Standing, now: datetime, events: list[Alert]
    ) -> Standing:
        while after := lifecycle.step(watch, standing, now):
            self._publish(standing := after, events)
        return standing

    def _publish(self, standing: Standing, events: list[Alert]) -> None:
        if alert := standing.alert:
            self._store.alerts.add(alert.asset, alert.alert, text := alert.model_dump_json())
            self._store.outbox.put(topics.alert(alert.asset, alert.alert), text)
            events.append(alert)

    @contextmanager
    def _standings(self, asset: str, now: datetime) -> Iterator[dict[str, Standing]]:
        with self._store.transaction():
            texts = self._store.alerts.standings(asset)
            before = {
                name: _STANDING.validate_json(texts.get(name, "{}")) for name in self.watches[asset]
            }
            yield (standings := before.copy())
            for name, standing in standings.items():
                if standing != before[name]:
                    waits = lifecycle.waits(self.watches[asset][name], standing)
                    due = min((wait.end for wait in waits), default=None)
                    text = _STANDING.dump_json(standing).decode()
                    self._store.alerts.stand(asset, name, text, now, due)
