"""The dashboard and the API of the running agent, started and stopped with it."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

from fastapi.responses import JSONResponse

from adapters.web.application import application
from adapters.web.guard import Guard
from adapters.web.server import Server, WebError, listen
from agent.alerting import Alerting
from agent.site import Site
from agent.web.api import api
from agent.web.board import Board
from agent.web.inspections import Inspections
from agent.web.monitoring import monitoring
from agent.web.pages import pages
from agent.workers import Workers
from state.database import StoreError
from state.store import Store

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
    ) -> None:
        self._site, self._alerting, self._health = site, alerting, health
        self._inspections = Inspections(site, store, workers, reassess)
        self._board: Board | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        try:
            if self._site.web.enabled:
                with ExitStack() as stack:
                    self._start(stack)
                    self._stack = stack.pop_all()
        except WebError as error:
            # Several agents may share a machine, and only one can have the default port.
            if "listen" in self._site.web.model_fields_set:
                raise
            log.warning("%s", error)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def changed(self, asset: str) -> None:
        """Hear, on any thread, that an asset's assessment or alerts have been recorded."""
        if self._board:
            self._board.changed(asset)

    def _start(self, stack: ExitStack) -> None:
        site, inspections = self._site, self._inspections
        listener = stack.enter_context(listen(site.web))
        self._board = board = Board(site, stack.enter_context(Store(site.store.path)), self._health)
        routers = api(board, self._alerting, inspections), pages(board, inspections)
        app = application(*routers, monitoring(board), logins=bool(site.web.users))
        app.add_exception_handler(StoreError, lambda _, e: JSONResponse({"detail": str(e)}, 503))
        stack.enter_context(Server(Guard(app, site.web), listener))
        log.info("The dashboard is at %s/", site.web.address)
