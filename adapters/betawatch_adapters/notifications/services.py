"""E-mail, SMS, chat and the rest, through Apprise.

Apprise runs in a process that lasts for one message. The agent is spared its 37 MB, and a
service that hangs can be stopped.
"""

import json
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

from betawatch_adapters.notifications.errors import DeliveryError

TIMEOUT = 60.0  # Seconds.


def verify(url: str) -> str:
    return _call_apprise(url, None)


def send(url: str, message: str) -> None:
    _call_apprise(url, json.loads(message))


def _call_apprise(url: str, message: object) -> str:
    try:
        done = subprocess.run(
            [sys.executable, "-P", Path(__file__).with_name("apprise_process.py")],
            input=json.dumps([url, message]),  # Anyone could read an argument.
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )
        service, trouble = json.loads(done.stdout)
    except subprocess.TimeoutExpired:
        raise DeliveryError("the service did not answer in time.") from None
    except (OSError, ValueError):
        raise DeliveryError("Apprise could not be run, or crashed.") from None
    if service is None:
        raise DeliveryError("Apprise does not know this kind of URL, or a part of it is missing.")
    if trouble is not None:
        raise DeliveryError(f"{service} failed: {conceal(url, trouble)}")
    return str(service)


def conceal(url: str, text: str) -> str:
    """Blank every word of the URL in a text, since any of them may be a password or a token."""
    words = set(re.findall(r"[^\W_]+", f"{url} {unquote(url)}".lower()))
    text = re.sub(r"[^\W_]+", lambda word: "…" if word[0].lower() in words else word[0], text)
    return " ".join(re.sub(r"…([^\w\s]*…)+", "…", text).split())[:300]
