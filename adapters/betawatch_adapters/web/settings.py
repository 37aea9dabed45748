"""The ``[web]`` table: where the dashboard listens, how people reach it, and who may."""

import re
import socket
from ipaddress import ip_address
from typing import Annotated, Literal, Self
from urllib.parse import quote

from pydantic import AfterValidator, Field, field_validator, model_validator

from betawatch.errors import BetawatchError, ModelError
from betawatch.settings import Invalid, Settings
from betawatch_adapters.secret import Secret

SHORTEST_PASSWORD = 8


def _check_name(name: str) -> str:
    if not name or ":" in name or not name.isprintable():
        raise ValueError("a user's name is printable text with no colon.")
    return name


class User(Settings):
    password: Secret
    rights: Literal["read", "operate"] = "read"


class WebSettings(Settings):
    enabled: bool = Field(True, strict=True)
    listen: str = "127.0.0.1:8080"
    url: str | None = None
    users: dict[Annotated[str, AfterValidator(_check_name)], User] = Field(default_factory=dict)

    @field_validator("listen")
    @classmethod
    def _check_address(cls, listen: str) -> str:
        match = re.fullmatch(r"([A-Za-z0-9.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})", listen)
        if not match or int(match[2]) > 65535:
            raise ValueError('should look like "127.0.0.1:8080".')
        return listen

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if not re.fullmatch(r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(:[0-9]+)?(/[\w./~-]*)?", url):
            raise ValueError('should look like "https://gateway.example.org".')
        return url.rstrip("/")

    @model_validator(mode="after")
    def _need_users_beyond_loopback(self) -> Self:
        if self.enabled and not self.users and not _is_loopback(self.host):
            raise Invalid(
                "other machines can reach this address, so it needs credentials. Add a "
                '[web.users.NAME] table with a password, or listen on "127.0.0.1".',
                "listen",
            )
        return self

    @property
    def host(self) -> str:
        return self.listen.rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.listen.rpartition(":")[2])

    @property
    def address(self) -> str:
        """The dashboard's front page, with no closing slash."""
        if self.host in ("0.0.0.0", "::"):
            return self.url or f"http://{socket.gethostname()}:{self.port}"
        return self.url or f"http://{self.listen}"

    def password(self, user: str) -> str:
        try:
            if len(password := self.users[user].password.reveal()) < SHORTEST_PASSWORD:
                raise ModelError(f"should have at least {SHORTEST_PASSWORD} characters.")
        except BetawatchError as error:
            raise ModelError(f"web.users.{user}.password: {error}") from None
        return password

    def link(self, asset: str) -> str:
        """Return the address of an asset's page or, for the agent's own alerts, of their list."""
        return f"{self.address}/assets/{quote(asset)}" if asset else f"{self.address}/alerts"


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
