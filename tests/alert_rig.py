"""The agent's alerts on a store, with a clock and assessments that the test supplies."""

import json
import tomllib
from datetime import UTC, datetime

from betawatch import Assessment
from betawatch.durations import parse_duration
from betawatch_adapters.observations import Observation
from betawatch_agent.alerts import (
    Acknowledge,
    Evaluation,
    Recorder,
    Shelve,
    Unshelve,
    alert_history,
    current_alerts,
)
from betawatch_agent.site.settings import Site
from tests.rig import BAR

START = datetime(2026, 3, 1, tzinfo=UTC)
PASSED = {"model_check": {"verdict": "passed"}}


def make_site(tables, model=BAR):
    return Site(**tomllib.loads(model + tables))


def assessment(mean, quality="ok", **fields):
    known = {"asset": "bar", "time": START, "readings": 4, "parameters": {}, "notes": []}
    return Assessment(**known | {"pf": {"mean": mean}, "quality": quality} | fields)


def failed(**occasions):
    """Return the fields of an assessment that has so many of each kind of finding."""
    findings = [
        {"channel": "S", "kind": kind, "occasions": n, "summary": f"It found {kind} {n}."}
        for kind, n in (occasions or {"outlier": 1}).items()
    ]
    return {"model_check": {"verdict": "failed", "findings": findings}}


class AlertRig:
    def __init__(self, store, tables, model=BAR):
        self.store, self.now, self._model = store, START, model
        self.restart(tables)

    def restart(self, tables=None, model=None):
        self._model = model or self._model
        if tables is not None:
            self.site = make_site(tables, self._model)
        self._recorder = Recorder(self.site.alert_config(), self.store)
        self._recorder.start(self.now)

    def assess(self, mean, quality="ok", counted=None, **fields):
        self._recorder.record(assessment(mean, quality, **fields), self.now, counted)

    def check_disk(self, *, low):
        self._recorder.report("agent:disk", Evaluation(low, 1, "It has 1 MB free."), self.now)

    def receive(self, *values, time=None):
        observations = [Observation({"S": value}, time) for value in values]
        self.store.readings.append("bar", observations, received=self.now)

    def read(self, *values, time=None):
        self.receive(*values, time=time)
        self.tick()

    def wait(self, duration):
        self.now += parse_duration(duration)
        self.tick()

    def tick(self):
        for asset in self.store.alerts.unread():
            self._recorder.read(asset, self.now)
        for asset in self.store.alerts.due(self.now):
            self._recorder.tick(asset, self.now)

    def acknowledge(self, name="risk", **keys):
        self._recorder.act("bar", name, Acknowledge(by="duty engineer", **keys), self.now)

    def shelve(self, duration, name="risk"):
        action = Shelve(until=self.now + parse_duration(duration), by="duty engineer")
        self._recorder.act("bar", name, action, self.now)

    def unshelve(self, name="risk"):
        self._recorder.act("bar", name, Unshelve(by="duty engineer"), self.now)

    def alert(self, name="risk"):
        return current_alerts(self.store, "bar").get(name)

    def status(self, name="risk"):
        return (alert := self.alert(name)) and alert.status

    def events(self, name="risk"):
        return " ".join(e.event for e in reversed(alert_history(self.store)) if e.alert == name)

    def messages(self, route):
        """Take what is waiting for a route."""
        found = []
        while waiting := self.store.notifications.next(route):
            self.store.notifications.delivered(waiting[0])
            found.append(json.loads(waiting[1]))
        return found

    def heard(self, route):
        return " ".join(message["event"] for message in self.messages(route))
