"""The alert that the store cannot be written. It lives in memory, having nowhere else to."""

from datetime import datetime
from typing import Self

from betawatch_agent.alerts import Alert
from betawatch_agent.alerts.dispatch import dispatch
from betawatch_agent.alerts.lifecycle import observe
from betawatch_agent.alerts.notifier import Notifier
from betawatch_agent.alerts.standing import Finding
from betawatch_agent.alerts.update import Update
from betawatch_agent.alerts.watches import AgentWatch
from betawatch_agent.site.settings import Site
from betawatch_state.store import Store


class StoreAlarm:
    def __init__(self, site: Site) -> None:
        self._site = site
        asset = next(iter(site.assets), "")
        self.watch = AgentWatch(asset, "agent:store", site.alerting.store, "agent.store")
        self._standing = self.watch.fresh
        self._queue: tuple[Store, Notifier] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._queue:
            self._queue[1].__exit__()

    def finding(self, trouble: str | None) -> Finding:
        news = f"cannot use its store, so its figures and alerts are out of date. {trouble}"
        news = news if trouble else "can use its store again."
        return Finding(bool(trouble), None, f"The agent {self._site.name} {news}")

    def report(self, finding: Finding, now: datetime) -> list[Alert]:
        update = Update(self._site.routes, {})
        update.settle(self.watch, observe(self._standing, finding, now), now)
        self._standing = update.standings[self.watch.name]
        if update.notices:
            if self._queue is None:
                memory = Store(None)
                self._queue = memory, Notifier(self._site.routes, memory).__enter__()
            dispatch(self._site, self._queue[0], update)
            self._queue[1].wake()
        return update.events
