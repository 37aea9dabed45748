"""Puts the pages, the API and the guard together, and serves them."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi.responses import JSONResponse

from betawatch_adapters.web.application import application
from betawatch_adapters.web.guard import Guard
from betawatch_adapters.web.server import Server, listen
from betawatch_agent.alerts.service import Alerting
from betawatch_agent.web.api import api
from betawatch_agent.web.board import Board
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.monitoring import monitoring
from betawatch_agent.web.pages import pages
from betawatch_state.database import StoreError


@contextmanager
def serving(board: Board, alerting: Alerting, inspections: Inspections) -> Iterator[None]:
    settings = board.site.web
    routers = api(board, alerting, inspections), pages(board, inspections), monitoring(board)
    app = application(*routers, logins=bool(settings.users))
    app.add_exception_handler(
        StoreError, lambda _, error: JSONResponse({"detail": str(error)}, 503)
    )
    with listen(settings) as listener, Server(Guard(app, settings), listener):
        yield
