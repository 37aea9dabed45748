"""Posts a message as JSON."""

from contextlib import suppress
from urllib.parse import urlsplit

from betawatch_adapters.notifications.errors import DeliveryError

TIMEOUT = 20.0  # Seconds.


def verify(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return "Webhook"
    raise DeliveryError('a webhook should look like "https://host/path".')


def send(url: str, message: str) -> None:
    import requests  # Only a site with a webhook pays for it.

    verify(url)
    try:
        # A redirect would turn the POST into a GET, and the message would be lost with a 200.
        with requests.post(
            url,
            message.encode(),
            headers={"Content-Type": "application/json"},
            timeout=TIMEOUT,
            allow_redirects=False,
            stream=True,
        ) as response:
            status = response.status_code
    except requests.Timeout:
        raise DeliveryError("the server did not answer in time.") from None
    except requests.exceptions.SSLError:
        raise DeliveryError("no secure connection: is the certificate trusted?") from None
    except (OSError, ValueError):
        raise DeliveryError("the server could not be reached.") from None
    if not 200 <= status < 300:
        raise DeliveryError(f"the server answered with HTTP status {status}.")
