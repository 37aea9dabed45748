"""The ``[mqtt]`` table: which broker, and how to log in."""

import ssl
from typing import Literal, Self
from urllib.parse import SplitResult, unquote, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from betawatch.errors import BetawatchError, ModelError
from betawatch.settings import Invalid, Settings
from betawatch_adapters.secret import Secret, SitePath

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class MqttSettings(Settings):
    url: SecretStr  # It may hold a password.
    username: str | None = None
    password: Secret | None = None
    ca: SitePath | None = None  # to trust in place of the system's
    certificate: SitePath | None = None
    key: SitePath | None = None
    key_password: Secret | None = None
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
        if self.password is not None and not (self.username or parts.username):
            raise Invalid("a password needs a username.", "password")
        for key in ("ca", "certificate"):
            if getattr(self, key) and not self.tls:
                raise Invalid('needs a url that begins with "mqtts://".', key)
        for key in ("key", "key_password"):
            if getattr(self, key) and not self.certificate:
                raise Invalid('needs a "certificate".', key)
        return self

    def verify(self) -> None:
        """Read the secrets and the certificates, or raise ``ModelError``."""
        try:
            _ = self.login, self.tls_context()
        except BetawatchError as error:
            raise ModelError(f"mqtt: {error}") from None

    def tls_context(self) -> ssl.SSLContext | None:
        """Read the files anew, since they may have been renewed."""
        if not self.tls:
            return None
        files = str(self.ca)
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.certificate:
                files = " or ".join(str(each) for each in (self.certificate, self.key) if each)
                # With no password at all, OpenSSL would ask at the terminal.
                password = self.key_password.reveal() if self.key_password else ""
                context.load_cert_chain(self.certificate, self.key, password)
        except ssl.SSLError:
            cause = "it is not in PEM form, or the key or its password does not fit"
            raise ModelError(f"{files}: {cause}.") from None
        except OSError as error:
            raise ModelError(f"{files}: {error.strerror}.") from None
        return context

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
        return f"{self._parts.scheme}://{bracketed(self.host)}:{self.port}"

    @property
    def login(self) -> tuple[str, str | None] | None:
        username = self.username or unquote(self._parts.username or "")
        in_url = unquote(self._parts.password or "") or None
        password = self.password.reveal() if self.password else in_url
        return (username, password) if username else None

    @property
    def _parts(self) -> SplitResult:
        return urlsplit(self.url.get_secret_value().strip())


def bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host
