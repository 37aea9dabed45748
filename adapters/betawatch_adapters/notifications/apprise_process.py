"""A script that reads ``[url, message or null]``, and prints ``[service, trouble or null]``."""

import io
import json
import logging
from typing import Any

from apprise import Apprise, AppriseAsset

_TYPES = {"info": "info", "warning": "warning", "critical": "failure"}


def deliver(url: str, message: dict[str, Any] | None) -> tuple[str | None, str | None]:
    sender = AppriseAsset(app_id="betawatch", app_desc="betawatch", image_url_mask="")
    service = Apprise.instantiate(url, asset=sender)
    if service is None:
        return None, None
    name = str(service.service_name)
    if message is None:
        return name, None
    logging.basicConfig(stream=(log := io.StringIO()), format="%(message)s")
    sent = Apprise(service, asset=sender).notify(
        title=message["title"],
        body=message["text"],
        body_format="text",  # Without it, a note's "<b>" would be markup in an e-mail.
        notify_type=_TYPES[message["severity"]] if message["state"] == "firing" else "success",
    )
    return name, None if sent else log.getvalue() or "it gave no reason."


if __name__ == "__main__":
    print(json.dumps(deliver(*json.loads(input()))))
