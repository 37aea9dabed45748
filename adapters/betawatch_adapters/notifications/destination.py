"""Where a route leads. Its URL is a secret, so no error here quotes it."""

from typing import Self

from pydantic import model_validator

from betawatch.settings import Invalid, Settings
from betawatch_adapters.notifications import services, webhook
from betawatch_adapters.secret import Secret


class Destination(Settings):
    url: Secret | None = None  # Apprise's
    webhook: Secret | None = None

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if (self.url is None) == (self.webhook is None):
            raise Invalid('give one of "url", for an Apprise service, and "webhook".')
        return self

    def verify(self) -> str:
        """Return the kind of service without connecting to it, or raise ``BetawatchError``."""
        return (services.verify if self.url else webhook.verify)(self._address())

    def send(self, message: str) -> None:
        """Deliver JSON that has a "title" and a "text", or raise ``BetawatchError``."""
        (services.send if self.url else webhook.send)(self._address(), message)

    def _address(self) -> str:
        secret = self.url or self.webhook
        return secret.reveal() if secret else ""
