"""What every request must pass: its Host, its origin and its credentials."""

import re
import socket
from base64 import b64decode
from hmac import compare_digest
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from betawatch_adapters.web.settings import WebSettings

OPEN = "/healthz"  # Supervisors have no password, and it tells no secret.
_HEADERS = {
    # Plotly writes styles inline. No script may be inline.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Visitor(NamedTuple):
    name: str | None  # None where there are no users
    may_operate: bool


class Guard:
    """Middleware that refuses a request, or passes it on with a ``Visitor`` as its ``user``."""

    def __init__(self, app: ASGIApp, settings: WebSettings) -> None:
        self._app, self._users = app, settings.users
        self._passwords = {name: settings.password(name).encode() for name in settings.users}
        self._public = urlsplit(settings.address.lower())
        self._names = {"localhost", socket.gethostname().lower(), self._public.hostname}
        self._names.add(settings.host.lower())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        app = self._app
        try:
            scope["user"] = self._admit(Request(scope))
        except HTTPException as refusal:
            app = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
        await app(scope, receive, send_with_headers)

    def _admit(self, request: Request) -> Visitor | None:
        self._check_host(request)
        if request.scope["path"] == OPEN:
            return None
        visitor = self._identify(request) if self._users else Visitor(None, may_operate=True)
        if request.method not in ("GET", "HEAD"):
            self._check_origin(request)
            if not visitor.may_operate:
                raise HTTPException(403, "You have the right to read, but not to operate.")
        return visitor

    def _check_host(self, request: Request) -> None:
        """Another site could point a name of its own at this machine, and so read the pages."""
        name = re.sub(r":[0-9]+$", "", request.headers.get("host", "")).strip("[]").lower()
        if name not in self._names and name != request.scope["server"][0]:
            raise HTTPException(400, "This agent does not go by that name. Set web.url to it.")

    def _check_origin(self, request: Request) -> None:
        """Browsers say which site a request comes from. Other clients send neither header."""
        headers = request.headers
        origin = headers.get("origin", f"://{headers['host']}").partition("://")[2]
        ours = origin in (headers["host"], self._public.netloc)
        if not ours or headers.get("sec-fetch-site", "same-origin") != "same-origin":
            raise HTTPException(403, "Refused, as this request came from another site's page.")

    def _identify(self, request: Request) -> Visitor:
        scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
        try:
            name, _, password = b64decode(encoded).decode().partition(":")
        except ValueError:
            name = password = ""
        user = self._users.get(name) if scheme.lower() == "basic" else None
        if user and compare_digest(password.encode(), self._passwords[name]):
            return Visitor(name, user.rights == "operate")
        challenge = {"WWW-Authenticate": 'Basic realm="betawatch", charset="UTF-8"'}
        raise HTTPException(401, "Log in with a name and a password from web.users.", challenge)
