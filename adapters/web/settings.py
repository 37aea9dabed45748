"""The ``[web]`` table: where the dashboard listens, and how people reach it."""

import re
import socket
from urllib.parse import quote

from pydantic import field_validator

from betawatch.settings import Settings


class WebSettings(Settings):
    listen: str = "127.0.0.1:8080"
    url: str | None = None

    @field_validator("listen")
    @classmethod
    def _check_address(cls, listen: str) -> str:
        if not (match := re.fullmatch(r".+:([0-9]{1,5})", listen)) or int(match[1]) > 65535:
            raise ValueError('should look like "127.0.0.1:8080".')
        return listen

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./~-]*)?", url):
            raise ValueError('should look like "https://gateway.example.org".')
        return url.rstrip("/")

    @property
    def address(self) -> str:
        """The dashboard's front page, with no closing slash."""
        host, _, port = self.listen.rpartition(":")
        everywhere = host in ("0.0.0.0", "[::]")
        return self.url or f"http://{socket.gethostname() if everywhere else host}:{port}"

    def link(self, asset: str) -> str:
        """Return the address of an asset's page, as a notification gives it."""
        return f"{self.address}/assets/{quote(asset)}"
