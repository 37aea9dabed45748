"""Puts the pages, the API and the guard together, and serves them."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi.responses import JSONResponse

from betawatch_adapters.web.application import application
from betawatch_adapters.web.guard import Guard
from betawatch_adapters.web.server import Server, listen
from betawatch_agent.alerts import Alerting
from betawatch_agent.web.api import api
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.monitoring import monitoring
from betawatch_agent.web.pages import pages
from betawatch_agent.web.site_view import SiteView
from betawatch_state.database import StoreError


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
