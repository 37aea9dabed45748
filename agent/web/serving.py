"""Puts the pages, the API and the guard together, and serves them."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi.responses import JSONResponse

from adapters.web.application import application
from adapters.web.guard import Guard
from adapters.web.server import Server, listen
from agent.alerting.desk import Alerting
from agent.web.api import api
from agent.web.board import Board
from agent.web.inspections import Inspections
from agent.web.monitoring import monitoring
from agent.web.pages import pages
from state.database import StoreError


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
