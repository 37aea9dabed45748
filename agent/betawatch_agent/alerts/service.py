"""Alerts in the running agent: it records each assessment, and does what falls due in between."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from threading import Event
from typing import Self

from betawatch import Assessment
from betawatch.errors import ReadingError
from betawatch_agent.alerts.actions import Action, parse_action
from betawatch_agent.alerts.alert import AGENT, Alert, AlertError, Evaluation
from betawatch_agent.alerts.conditions import AgentCondition, Condition
from betawatch_agent.alerts.notifications import Notifier
from betawatch_agent.alerts.recorder import BATCH, AlertConfig, Recorder
from betawatch_state.checkpoints import Position
from betawatch_state.database import StoreError
from betawatch_state.store import Store

log = logging.getLogger(__name__)

RETRIED_WITHIN = 60  # Seconds. A refused write that is not tried again by then has been given up.


class Alerting:
    """Call ``tick`` every second or so. A method that writes may raise ``StoreError``."""

    def __init__(
        self, config: AlertConfig, store: Store, on_change: Callable[[str], object]
    ) -> None:
        """``on_change`` is given each asset, or ``AGENT``, for which the outbox has something."""
        self._config, self._store, self._on_change = config, store, on_change
        self._recorder, self._notifier = Recorder(config, store), Notifier(config.routes, store)
        self._last_event = store.alerts.newest()
        self._refused: dict[str, tuple[float, str]] = {}
        # Of the agent's own alerts: since when each has held, and what was last committed.
        self._since: dict[str, float] = {}
        self._reported: dict[str, bool] = {}
        self._in_memory: tuple[Recorder, Notifier] | None = None
        self._stack = ExitStack()
        self.rounds = 0
        """Grows while ``tick`` makes progress."""

    def __enter__(self) -> Self:
        _log(self._recorder.start(datetime.now(UTC)))
        self._stack.enter_context(self._notifier)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @property
    def trouble(self) -> str | None:
        """Why an assessment or a self check cannot be committed, while that is being tried."""
        lately = time.monotonic() - RETRIED_WITHIN
        return next((why for when, why in self._refused.copy().values() if when > lately), None)

    def record(self, assessment: Assessment, counted: Position | None = None) -> None:
        """Commit an assessment of the store as far as ``counted``, with the alerts it changes."""
        with self._committing(assessment.asset):
            events = self._recorder.record(assessment, datetime.now(UTC), counted)
            self._pass_on(assessment.asset, events)

    def report(self, name: str, evaluation: Evaluation) -> None:
        """Take a self check. It writes only if the outcome has changed."""
        lasted = self._has_lasted(self._config.conditions[AGENT][name], evaluation)
        if lasted and self._reported.get(name) != evaluation.holds:
            self._reported.pop(name, None)
            with self._committing(name):
                if events := self._recorder.report(name, evaluation, datetime.now(UTC)):
                    self._pass_on(AGENT, events)
            self._reported[name] = evaluation.holds

    def report_store(self, evaluation: Evaluation) -> None:
        """Take the check of the store itself, whose alert can only be kept in memory."""
        condition = AgentCondition(AGENT, "agent:store", self._config.settings.store, "agent.store")
        if not self._has_lasted(condition, evaluation):
            return
        if evaluation.holds and self._in_memory is None:
            config = replace(self._config, conditions={AGENT: {condition.name: condition}})
            notifier = self._stack.enter_context(Notifier(config.routes, memory := Store(None)))
            self._in_memory = Recorder(config, memory), notifier
        if self._in_memory:
            recorder, notifier = self._in_memory
            _log(recorder.report(condition.name, evaluation, datetime.now(UTC)))
            notifier.wake()

    def act(self, asset: str, name: str, action: Action) -> Alert:
        """Do what an operator asks and return the alert as it then is, or raise ``AlertError``."""
        events = self._recorder.act(asset, name, action, datetime.now(UTC))
        self._pass_on(events[-1].asset, events)
        return next(each for each in reversed(events) if each.alert == name)

    def obey(self, asset: str, name: str, verb: str, payload: bytes) -> None:
        """Carry out an action that has come over MQTT, or raise ``ReadingError``."""
        try:
            self.act(asset, name, parse_action(verb, payload))
        except AlertError as error:
            raise ReadingError(str(error)) from None

    def look_again(self) -> None:
        """Pass on the events that another process has written to the store."""
        assets, self._last_event = self._store.alerts.changed(after=self._last_event)
        for asset in assets:
            self._pass_on(asset, [])

    def tick(self, closing: Event) -> None:
        """Show new readings to the rules on channels, and do what time has made due.

        Each round takes one batch of each asset, so a large import delays no other alert.
        """
        alerts, has_backlog = self._store.alerts, True
        while has_backlog:
            self.rounds, has_backlog = self.rounds + 1, False
            for asset, ahead in alerts.unread().items():
                if closing.is_set():
                    return
                has_backlog |= ahead > BATCH
                if events := self._recorder.read(asset, datetime.now(UTC)):
                    self._pass_on(asset, events)
            self._notifier.wake()
            for asset in alerts.due(datetime.now(UTC)):
                self._pass_on(asset, self._recorder.tick(asset, datetime.now(UTC)))

    def _has_lasted(self, condition: Condition, evaluation: Evaluation) -> bool:
        """Count "for" by the monotonic clock: setting the time at boot must page nobody."""
        if not evaluation.holds:
            self._since.pop(condition.name, None)
            return True
        since = self._since.setdefault(condition.name, now := time.monotonic())
        return timedelta(seconds=now - since) >= (condition.options.delay or timedelta(0))

    @contextmanager
    def _committing(self, subject: str) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._refused[subject] = time.monotonic(), str(error)
            raise
        self._refused.pop(subject, None)

    def _pass_on(self, asset: str, events: list[Alert]) -> None:
        self._on_change(asset)
        self._notifier.wake()
        _log(events)


def _log(events: Iterable[Alert]) -> None:
    for alert in events:
        log.log(logging.WARNING if alert.firing else logging.INFO, "%s", alert.describe_event())
