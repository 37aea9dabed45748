"""The dashboard and the API of the running agent, started and stopped with it."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

from betawatch_agent.alerts import Alerting
from betawatch_agent.fleet.listener import Fleet
from betawatch_agent.site.settings import Site
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.site_view import SiteView
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store

log = logging.getLogger(__name__)


class Dashboard:
    def __init__(
        self,
        site: Site,
        store: Store,
        *,
        workers: Workers,
        alerting: Alerting,
        reassess: Callable[[str], object],
        health: Callable[[], dict[str, Any]],
        fleet: Fleet | None = None,
    ) -> None:
        self._site, self._alerting, self._health = site, alerting, health
        self._inspections = Inspections(site, store, workers, reassess)
        self._fleet = fleet
        self._site_view: SiteView | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self._site.web.enabled:
                self._start(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def changed(self, asset: str) -> None:
        """Hear, on any thread, that an asset's assessment or alerts have been recorded."""
        if self._site_view:
            self._site_view.changed(asset)

    def _start(self, stack: ExitStack) -> None:
        # Only an agent with a dashboard pays for its libraries.
        from betawatch_adapters.web.server import WebError
        from betawatch_agent.web.serving import serving

        site = self._site
        self._site_view = SiteView(
            site, stack.enter_context(Store(site.store.path)), self._health, self._fleet
        )
        try:
            stack.enter_context(serving(self._site_view, self._alerting, self._inspections))
            log.info("The dashboard is at %s/", site.web.address)
        except WebError as error:
            # Several agents may share a machine, and only one can have the default port.
            if "listen" in site.web.model_fields_set:
                raise
            log.warning("%s", error)
