"""The ``[broker]`` table: where the embedded broker listens, and for whom."""

import ssl
from ipaddress import ip_address
from typing import Self

from pydantic import Field, SecretStr, field_validator, model_validator

from betawatch.settings import Invalid, Settings
from betawatch_adapters.mqtt.settings import MqttSettings, bracketed
from betawatch_adapters.secret import Secret, SitePath
from betawatch_adapters.topics import Level

LOOPBACK = "127.0.0.1"
ADMINISTRATOR = "betawatch"
_NO_CHECK_TIME = 0x200000  # OpenSSL's flag, which Python does not name.


class BrokerSettings(Settings):
    host: str = LOOPBACK
    port: int = Field(1883, strict=True, ge=1, le=65535)
    password: Secret | None = None  # of the administrator, as whom the agent logs in
    users: dict[Level, Secret] = Field(default_factory=dict)
    certificate: SitePath | None = None
    key: SitePath | None = None

    @field_validator("host")
    @classmethod
    def _check_host(cls, host: str) -> str:
        try:
            return str(ip_address(host))
        except ValueError:
            raise ValueError('should be an address of this machine, or "0.0.0.0".') from None

    @model_validator(mode="after")
    def _check_access(self) -> Self:
        if self.password is None and not self.is_local:
            raise Invalid('to serve a network, set "password", and add [broker.users].', "host")
        if self.password is None and self.users:
            raise Invalid('the agent needs a login too: set "password" in [broker].', "users")
        if ADMINISTRATOR in self.users:
            raise Invalid("this is the agent's own name.", "users", ADMINISTRATOR)
        if (self.certificate is None) != (self.key is None):
            raise Invalid('give both "certificate" and "key", or neither.')
        return self

    @property
    def is_local(self) -> bool:
        return ip_address(self.host).is_loopback

    @property
    def mqtt(self) -> MqttSettings:
        """How the agent and its commands reach it."""
        host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(self.host, self.host)
        scheme = "mqtts" if self.certificate else "mqtt"
        return _OwnBroker(
            url=SecretStr(f"{scheme}://{bracketed(host)}:{self.port}"),
            protocol="3.1.1",
            username=self.password and ADMINISTRATOR,
            password=self.password,
            ca=self.certificate,
        )


class _OwnBroker(MqttSettings):
    def tls_context(self) -> ssl.SSLContext | None:
        """Trust the broker's own certificate, whatever name it has and whatever the clock says."""
        if context := super().tls_context():
            context.check_hostname = False
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN | _NO_CHECK_TIME
        return context
