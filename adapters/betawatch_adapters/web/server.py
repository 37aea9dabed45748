"""An HTTP server on a thread of its own."""

import asyncio
import socket
from concurrent.futures import Future
from threading import Thread
from typing import Self

import uvicorn
from starlette.types import ASGIApp

from betawatch.errors import BetawatchError
from betawatch_adapters.web.settings import WebSettings


class WebError(BetawatchError):
    """The dashboard cannot start."""


def listen(settings: WebSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise WebError(
            f"web.listen: the dashboard cannot listen on {settings.listen}: {cause}. "
            "Choose another address, or set web.enabled = false."
        ) from None


class Server(uvicorn.Server):
    def __init__(self, app: ASGIApp, listener: socket.socket) -> None:
        config = uvicorn.Config(
            app,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        super().__init__(config)
        self._stop: Future[None] = Future()
        self._thread = Thread(target=self.run, args=([listener],), name="web", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set_result(None)
        self._thread.join()

    async def main_loop(self) -> None:
        # The inherited loop wakes ten times a second, for years, to see whether to stop.
        await asyncio.wrap_future(self._stop)
