"""Puts the pages, the API and the guard together, and serves them."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from fastapi.responses import JSONResponse

from betawatch_adapters.web.application import application
from betawatch_adapters.web.guard import Guard
from betawatch_adapters.web.server import Server, WebError, listen
from betawatch_agent.alerts import Alerting
from betawatch_agent.fleet.listener import Fleet
from betawatch_agent.site.settings import Site
from betawatch_agent.web.api import api
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.monitoring import monitoring
from betawatch_agent.web.pages import pages
from betawatch_agent.web.site_view import SiteView
from betawatch_state.database import StoreError
from betawatch_state.store import Store

log = logging.getLogger(__name__)


@contextmanager
def dashboard(
    site: Site,
    alerting: Alerting,
    inspections: Inspections,
    health: Callable[[], dict[str, Any]],
    fleet: Fleet | None,
) -> Iterator[SiteView]:
    with Store(site.store.path) as store, ExitStack() as stack:
        site_view = SiteView(site, store, health, fleet)
        try:
            stack.enter_context(serving(site_view, alerting, inspections))
            log.info("The dashboard is at %s/", site.web.address)
        except WebError as error:
            # Several agents may share a machine, and only one can have the default port.
            if "listen" in site.web.model_fields_set:
                raise
            log.warning("%s", error)
        yield site_view


@contextmanager
def serving(site_view: SiteView, alerting: Alerting, inspections: Inspections) -> Iterator[None]:
    settings = site_view.site.web
    routers = (
        api(site_view, alerting, inspections),
        pages(site_view, inspections),
        monitoring(site_view),
    )
    app = application(*routers, logins=bool(settings.users))
    app.add_exception_handler(
        StoreError, lambda _, error: JSONResponse({"detail": str(error)}, 503)
    )
    with listen(settings) as listener, Server(Guard(app, settings), listener):
        yield
