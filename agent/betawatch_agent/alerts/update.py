"""One asset's alerts as they change, with the events and the notices that follow."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from betawatch import Assessment
from betawatch.model.values import Value
from betawatch_agent.alerts import lifecycle, routing
from betawatch_agent.alerts.actions import Action
from betawatch_agent.alerts.alert import Alert
from betawatch_agent.alerts.channel_watch import ChannelWatch
from betawatch_agent.alerts.routing import Notice, Route
from betawatch_agent.alerts.standing import AlertState
from betawatch_agent.alerts.watches import SensorWatch, Watch


@dataclass
class Update:
    routes: Mapping[str, Route]
    standings: dict[str, AlertState]
    events: list[Alert] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    def judge(self, watch: Watch, assessment: Assessment, now: datetime) -> None:
        for finding in watch.judge(assessment, self.standings[watch.name]):
            self.settle(watch, lifecycle.observe(self.standings[watch.name], finding, now), now)
        if isinstance(watch, SensorWatch) and (sensor := assessment.channels.get(watch.channel)):
            self.standings[watch.name] = replace(
                self.standings[watch.name], excluded=sensor.excluded
            )

    def read(
        self, watch: ChannelWatch, values: Mapping[str, Value], time: datetime, now: datetime
    ) -> None:
        if (value := values.get(watch.terms.channel)) is not None:
            before = self.standings[watch.name]
            if (after := watch.read(before, value, time, now)) is not before or after.firing:
                self.settle(watch, after, now)

    def act(self, watch: Watch, action: Action, now: datetime) -> None:
        acted = action.apply(watch, self.standings[watch.name], now)
        self.settle(watch, self.announce(acted), now)

    def settle(self, watch: Watch, standing: AlertState, now: datetime) -> None:
        """Make every transition and every call that is due."""
        while after := lifecycle.step(watch, standing, now):
            standing = self.announce(after)
        self.standings[watch.name], notices = routing.call(self.routes, standing, now)
        self.notices += notices
        for _, alert in notices:
            if alert.event == "escalated":
                self.events.append(alert)
                self.standings[watch.name] = replace(self.standings[watch.name], alert=alert)

    def announce(self, standing: AlertState) -> AlertState:
        """Note the event that has just led to this standing."""
        if standing.alert:
            self.events.append(standing.alert)
            standing, notices = routing.follow_up(standing, standing.alert)
            self.notices += [notice for notice in notices if notice.route in self.routes]
        return standing

    def due(self, watch: Watch) -> datetime | None:
        """Return when time alone will next have an effect."""
        standing = self.standings[watch.name]
        waits = [*lifecycle.waits(watch, standing), *routing.waits(self.routes, standing).values()]
        return min((wait.end for wait in waits), default=None)
