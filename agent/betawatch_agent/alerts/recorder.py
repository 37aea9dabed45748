"""Commits what happens to alerts together with the messages about it, all or nothing.

Every transaction starts from the stored states, so the agent and a command cannot disagree.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import islice
from operator import attrgetter

from pydantic import TypeAdapter

from betawatch import Assessment
from betawatch.settings import suggest
from betawatch_adapters import topics
from betawatch_adapters.observations import quote
from betawatch_adapters.web.settings import WebSettings
from betawatch_agent.alerts.actions import Action
from betawatch_agent.alerts.alert import (
    AGENT,
    SEVERITIES,
    Alert,
    AlertError,
    AlertState,
    Evaluation,
    Unchecked,
    why_held,
)
from betawatch_agent.alerts.conditions import (
    ChannelCondition,
    Condition,
    MetricCondition,
)
from betawatch_agent.alerts.lifecycle import Changes
from betawatch_agent.alerts.notifications import compose
from betawatch_agent.alerts.rules import AlertingSettings, Route
from betawatch_state.checkpoints import Position
from betawatch_state.database import StoreError
from betawatch_state.readings import StoredObservation
from betawatch_state.store import Store

BATCH = 2000  # Readings that the rules on channels see at a time: 20 to 50 ms of work.
# The longest that an all-clear waits for its reading to be checked: the figures may never return.
CHECK_WAIT = timedelta(hours=1)

_STATE = TypeAdapter(AlertState)
_parse_state = lru_cache(1024)(_STATE.validate_json)  # Keyed on the text, so it is never stale.


@dataclass(frozen=True)
class AlertConfig:
    """All that alerts need to know of a site."""

    agent: str
    conditions: Mapping[str, Mapping[str, Condition]]  # by asset or ``AGENT``, and then by alert
    settings: AlertingSettings
    routes: Mapping[str, Route]
    zone: tzinfo
    web: WebSettings
    first_asset: str  # Its topics repeat the agent's own alerts, and an operator may name it.


def current_alerts(store: Store, *assets: str) -> dict[str, Alert]:
    """Return those that have a state, by name. A built-in alert has none until it first fires."""
    texts = sorted(each for asset in assets for each in store.alerts.current(asset).items())
    return {name: Alert.model_validate_json(text) for name, text in texts}


def alert_history(store: Store, *assets: str, count: int | None = None) -> list[Alert]:
    """Return the alerts of these assets, or of all, after each event, the newest first."""
    return [Alert.model_validate_json(text) for text in store.alerts.history(*assets, count=count)]


class Recorder:
    """Each public method returns the events that it has caused."""

    def __init__(self, config: AlertConfig, store: Store) -> None:
        self._config, self._conditions, self._store = config, config.conditions, store
        # The last stored reading that the model check has seen, by asset and rule on a channel.
        self._checked: defaultdict[str, dict[str, int]] = defaultdict(dict)

    def start(self, now: datetime) -> list[Alert]:
        """Bring the store in line with the site file, which may have been edited."""
        store, events = self._store, []
        kept = {topics.assessment(asset) for asset in self._conditions}
        kept |= {
            topics.alert(asset, name) for asset, own in self._conditions.items() for name in own
        }
        with store.transaction():
            for asset in store.alerts.assets():
                events += self._adopt(asset, now)
            # Their topics change with the agent's name, and with the first asset.
            for alert in current_alerts(store, AGENT).values():
                kept.update(self._publish(alert))
            # Nobody would keep the other retained messages true.
            store.outbox.retire_all_but(kept)
            reading = [asset for asset in self._conditions if self._channel_conditions(asset)]
            store.alerts.follow_only(reading)
            for asset in reading:
                events += self._read_again(asset, now, lambda state: not state.evaluation)
        return events

    def record(
        self, assessment: Assessment, now: datetime, counted: Position | None = None
    ) -> list[Alert]:
        """Take an assessment of the store as far as ``counted``, or else of all of it."""
        asset, text, store = assessment.asset, assessment.model_dump_json(), self._store
        counted = counted or Position(
            last_reading=store.history.last(asset), correction=store.corrections.last(asset)
        )
        try:
            with self._changing(asset, now) as changes:
                for name, condition in self._conditions[asset].items():
                    state = changes.states[name]
                    changes.states[name] = condition.with_corrections(assessment, counted, state)
                    changes.assess(condition, assessment, now)
                    changes.remember(condition, assessment, counted)
                for each in self._channel_conditions(asset):
                    if each.is_checked_by(assessment):
                        self._checked[asset][each.name] = counted.last_reading
                self._release_channel_rules(changes, asset, now)
                store.assessments.add(asset, now, text)
                store.outbox.put_assessment(topics.assessment(asset), asset)
        except StoreError:
            self._checked.pop(asset, None)  # What the check found is not on record.
            raise
        return changes.events

    def read(
        self, asset: str, now: datetime, *, replay: bool = False, is_checked: bool = False
    ) -> list[Alert]:
        """Show the rules on channels one batch of the readings that they have yet to see.

        A ``replay`` shows them all, and each is taken to arrive at its own time. It may know that
        they pass the model check before it records the assessment that says so.
        """
        store, own, events = self._store, self._channel_conditions(asset), []
        if is_checked:
            self._checked[asset] = dict.fromkeys((x.name for x in own), store.history.last(asset))
        last, correction = store.alerts.followed(asset)
        batches = store.readings.batches(asset, after=last, size=BATCH, retracted=False)
        for batch in islice(batches, None if replay else 1):
            with self._changing(asset, now) as changes:
                store.alerts.follow(asset, last := batch[-1].last_reading, correction)
                for each in sorted(batch, key=attrgetter("time")):
                    for condition in own:
                        self._read(changes, condition, each, each.time if replay else now, now)
            events += changes.events
        corrected = store.corrections.last(asset)
        # To find the latest readings that were seen is slow while many more have yet to be.
        if corrected != correction and store.alerts.unread().get(asset, 0) <= BATCH:
            # A rule that is part of the way through its "for" would have to start again.
            events += self._read_again(asset, now, lambda state: state.holds or not state.excursion)
            store.alerts.follow(asset, last, corrected)
        return events

    def report(self, name: str, evaluation: Evaluation, now: datetime) -> list[Alert]:
        """Take an evaluation of one of the agent's own alerts."""
        with self._changing(AGENT, now) as changes:
            state = changes.states[name]
            if evaluation.holds or state.holds:
                state = state.observe(evaluation, now)
            changes.advance(self._conditions[AGENT][name], state, now)
        return changes.events

    def tick(self, asset: str, now: datetime) -> list[Alert]:
        """Do what the passing of time has made due."""
        with self._changing(asset, now) as changes:
            self._advance(changes, asset, self._conditions[asset].values(), now)
        return changes.events

    def act(self, asset: str, name: str, action: Action, now: datetime) -> list[Alert]:
        """Do what an operator asks, or raise ``AlertError``."""
        if asset == self._config.first_asset and name in self._conditions[AGENT]:
            asset = AGENT
        if (own := self._conditions.get(asset)) is None:
            hint = suggest(asset, self._conditions)
            raise AlertError(f"The site has no asset {quote(asset)}.{hint}")
        if name not in own:
            owner = asset or "The agent"
            raise AlertError(f"{owner} has no alert {quote(name)}.{suggest(name, own)}")
        with self._changing(asset, now) as changes:
            doubts, acted = changes.doubts, action.apply(own[name], changes.states[name], now)
            changes.advance(own[name], changes.announce(acted), now)
            if doubts and not changes.doubts:
                self._release_channel_rules(changes, asset, now)
                # Figures that still count a retracted reading clear nothing. New ones will follow.
                if doubts[0].correction == self._store.corrections.last(asset):
                    self._release_metric_rules(changes, asset, now)
        return changes.events

    def _release_metric_rules(self, changes: Changes, asset: str, now: datetime) -> None:
        """Show them the latest assessment again, now that it may clear them."""
        if latest := self._latest(asset):
            for each in self._conditions[asset].values():
                state = changes.states[each.name]
                if isinstance(each, MetricCondition) and each.adopt(state).holds:
                    with suppress(AttributeError):  # The figure is new to the site file.
                        changes.assess(each, latest, now)

    def _release_channel_rules(self, changes: Changes, asset: str, now: datetime) -> None:
        clearing = [
            x for x in self._channel_conditions(asset) if changes.states[x.name].is_clearing
        ]
        for each in clearing:
            state = changes.states[each.name]
            if state.unchecked and self._is_checked(each, state.unchecked.reading):
                changes.states[each.name] = replace(state, unchecked=None)
        if clearing:
            self._advance(changes, asset, clearing, now)

    def _advance(
        self, changes: Changes, asset: str, conditions: Iterable[Condition], now: datetime
    ) -> None:
        # A reading that a rule has yet to see may cancel its pending all-clear.
        has_unread = asset in self._store.alerts.unread()
        for each in conditions:
            state = changes.states[each.name]
            if not (has_unread and isinstance(each, ChannelCondition) and state.is_clearing):
                changes.advance(each, state, now)

    def _read(
        self,
        changes: Changes,
        condition: ChannelCondition,
        observation: StoredObservation,
        arrival: datetime,
        now: datetime,
    ) -> None:
        if (value := observation.values.get(condition.options.channel)) is not None:
            before = changes.states[condition.name]
            after = condition.read(before, value, observation.time, arrival)
            if after.evaluation is not before.evaluation:
                after = self._awaiting_check(condition, after, observation.last_reading, now)
            if after is not before or after.firing:
                changes.advance(condition, after, arrival)

    def _awaiting_check(
        self, condition: Condition, state: AlertState, reading: int, now: datetime
    ) -> AlertState:
        """Make an all-clear wait until the model check has seen the stored reading behind it."""
        is_unchecked = state.expects_check and not self._is_checked(condition, reading)
        waits = state.is_clearing and is_unchecked
        return replace(state, unchecked=Unchecked(reading, now + CHECK_WAIT) if waits else None)

    def _is_checked(self, condition: Condition, reading: int) -> bool:
        return reading <= self._checked[condition.asset].get(condition.name, 0)

    def _latest(self, asset: str) -> Assessment | None:
        texts = self._store.assessments.latest(asset)
        return Assessment.model_validate_json(texts[0]) if texts else None

    def _channel_conditions(self, asset: str) -> list[ChannelCondition]:
        return [x for x in self._conditions[asset].values() if isinstance(x, ChannelCondition)]

    def _read_again(
        self, asset: str, now: datetime, needs_it: Callable[[AlertState], bool]
    ) -> list[Alert]:
        with self._changing(asset, now) as changes:
            start = self._store.corrections.start(asset)
            for each in self._channel_conditions(asset):
                if needs_it(state := changes.states[each.name]):
                    latest = self._store.alerts.latest_readings(asset, each.options.channel, start)
                    state = each.read_again(state, latest, now)
                    last, _ = self._store.alerts.followed(asset)
                    changes.advance(each, self._awaiting_check(each, state, last, now), now)
        return changes.events

    def _adopt(self, asset: str, now: datetime) -> list[Alert]:
        changes, conditions = Changes(self._config.routes, {}), self._conditions.get(asset, {})
        for name, text in self._store.alerts.states(asset).items():
            state = _parse_state(text)
            if condition := conditions.get(name):
                changes.states[name] = condition.adopt(state)
            else:
                self._store.alerts.forget(asset, name)
                removed = state.alert and state.alert.after("removed", now)
                changes.announce(replace(state, alert=removed))
        for name in changes.states:
            self._save(changes, conditions[name], now)
        self._dispatch(changes)
        return changes.events

    @contextmanager
    def _changing(self, asset: str, now: datetime) -> Iterator[Changes]:
        conditions = self._conditions[asset]
        with self._store.transaction():
            texts = self._store.alerts.states(asset)
            before = {
                name: _parse_state(text) if (text := texts.get(name)) else condition.initial
                for name, condition in conditions.items()
            }
            yield (changes := Changes(self._config.routes, before.copy()))
            for name, state in changes.states.items():
                # When an all-clear is due depends on the model alerts too.
                if (state is not before[name] and state != before[name]) or state.is_clearing:
                    self._save(changes, conditions[name], now)
            self._dispatch(changes)

    def _save(self, changes: Changes, condition: Condition, now: datetime) -> None:
        text = _STATE.dump_json(changes.states[condition.name], by_alias=True).decode()
        self._store.alerts.save(condition.asset, condition.name, text, now, changes.due(condition))

    def _dispatch(self, changes: Changes) -> None:
        """Write the events to the history and the outbox, and queue the notifications."""
        for alert in changes.events:
            self._store.alerts.add(alert.asset, alert.alert, alert.model_dump_json())
            if alert.event != "removed":
                self._publish(alert)
            if alert.event in ("fired", "cleared"):
                self._store.assessments.pin_latest(alert.asset)
        for route, alert in changes.notifications:
            self._notify(route, alert)

    def _publish(self, alert: Alert) -> list[str]:
        """Put it in the outbox, and return its topics."""
        messages = {}
        if alert.asset == AGENT:
            messages[topics.agent_alert(self._config.agent, alert.alert)] = alert
        if asset := alert.asset or self._config.first_asset:
            messages[topics.alert(asset, alert.alert)] = alert.under(asset)
        for topic, message in messages.items():
            self._store.outbox.put(topic, message.model_dump_json())
        return [*messages]

    def _notify(self, route: str, alert: Alert) -> None:
        config, store, subject = self._config, self._store, f"{alert.asset}/{alert.alert}"
        if alert.event == "reminder" and store.notifications.has(route, subject):
            return  # They would pile up for a route that is down.
        latest = self._latest(alert.asset)
        link = config.web.link(alert.asset) if config.web.enabled else None
        held = why_held(alert, current_alerts(store, alert.asset).values(), latest)
        message = compose(alert, config.agent, latest, link, config.zone, held)
        text = message.under(alert.asset or config.first_asset or AGENT).model_dump_json()
        store.notifications.put(route, subject, SEVERITIES.index(alert.severity), text)
