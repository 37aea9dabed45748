"""The ``[mqtt]`` table: which broker, and how to log in."""

from typing import Literal, Self
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from betawatch.settings import Invalid, Settings

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class MqttSettings(Settings):
    url: SecretStr  # It may hold a password.
    username: str | None = None
    password: SecretStr | None = None
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    client_id: str | None = Field(None, min_length=1)
    keepalive: int = Field(30, strict=True, ge=1, le=65535)

    @field_validator("protocol", mode="before")
    @classmethod
    def _allow_a_bare_five(cls, protocol: object) -> object:
        return "5" if protocol == 5 else protocol

    @model_validator(mode="after")
    def _check_url(self) -> Self:
        try:
            parts = self._parts
            usable = parts.scheme in _PORTS and self.host.encode("idna") and parts.port != 0
        except ValueError:  # Its text may quote the password.
            usable = False
        if not usable or parts.path.strip("/") or parts.query or parts.fragment:
            raise Invalid('should look like "mqtt://host:1883" or "mqtts://host:8883".', "url")
        if self.password is not None and self.login is None:
            raise Invalid("a password needs a username.", "password")
        return self

    @property
    def host(self) -> str:
        return self._parts.hostname or ""

    @property
    def port(self) -> int:
        return self._parts.port or _PORTS[self._parts.scheme]

    @property
    def tls(self) -> bool:
        return self._parts.scheme == "mqtts"

    @property
    def address(self) -> str:
        """The URL without the login, for logs."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self._parts.scheme}://{host}:{self.port}"

    @property
    def login(self) -> tuple[str, str | None] | None:
        username = self.username or unquote(self._parts.username or "")
        in_url = unquote(self._parts.password or "") or None
        password = self.password.get_secret_value() if self.password else in_url
        return (username, password) if username else None

    @property
    def _parts(self) -> SplitResult:
        return urlsplit(self.url.get_secret_value().strip())
