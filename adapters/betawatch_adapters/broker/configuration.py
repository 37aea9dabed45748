"""The embedded broker's configuration, in the language of NATS."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from betawatch.errors import BetawatchError, ModelError
from betawatch_adapters.broker.settings import ADMINISTRATOR, LOOPBACK, BrokerSettings
from betawatch_adapters.formats.content import MAX_BYTES
from betawatch_adapters.mqtt.settings import bracketed
from betawatch_adapters.text_files import read_text

ACK_WAIT = "5s"

# The defaults would listen on every interface, sync every two minutes, and leave a message
# unacknowledged for 30 s before sending it again.
_SERVER = """\
server_name: betawatch
listen: "{loopback}:-1"
logtime: false
max_payload: {max_payload}
jetstream {{ store_dir: {folder}, sync_interval: always }}
mqtt {{ listen: "{host}:{port}", ack_wait: "{ack_wait}"{tls} }}
"""

# A user may send readings on any topic, and listen. It may neither speak for the agent, nor
# correct or silence it, nor reach the broker's own streams.
_FORBIDDEN = [
    *(f"betawatch.assets.*.{each}" for each in ("assessment", "alerts.>", "corrections")),
    *("betawatch.agents.>", "$JS.>", "$MQTT.>", "$SYS.>"),
]
_RIGHTS = {"publish": {"deny": _FORBIDDEN}, "subscribe": ["betawatch.>", "$MQTT.sub.>"]}


class Configuration(NamedTuple):
    text: str
    environment: dict[str, str]
    """The passwords, which thus stay off the disk."""


def configure(settings: BrokerSettings, folder: Path) -> Configuration:
    """Read the secrets that it needs, or raise ``ModelError``."""
    try:
        logins, environment = _logins(settings)
        text = _SERVER.format(
            loopback=LOOPBACK,
            host=bracketed(settings.host),
            port=settings.port,
            ack_wait=ACK_WAIT,
            folder=_quoted(folder),
            # Above the agent's limit, so that the sender of a long message is told why.
            max_payload=2 * MAX_BYTES,
            tls=_tls(settings),
        )
    except BetawatchError as error:
        raise ModelError(f"broker: {error}") from None
    return Configuration(text + logins, environment)


def _logins(settings: BrokerSettings) -> tuple[str, dict[str, str]]:
    if settings.password is None:
        return "", {}
    users: list[str] = []
    environment = {}
    for name, secret in {ADMINISTRATOR: settings.password, **settings.users}.items():
        if not (password := secret.reveal()):
            raise ModelError(f"the password of {name} is empty.")
        variable = f"BETAWATCH_BROKER_LOGIN_{len(users)}"
        # NATS parses a variable's value, so every byte is escaped.
        escaped = "".join(f"\\x{byte:02x}" for byte in password.encode())
        environment[variable] = f'"{escaped}"'
        rights = "" if name == ADMINISTRATOR else f", permissions: {json.dumps(_RIGHTS)}"
        users.append(f"  {{ user: {_quoted(name)}, password: ${variable}{rights} }}\n")
    return f"authorization {{ users: [\n{''.join(users)}] }}\n", environment


def _tls(settings: BrokerSettings) -> str:
    if not (settings.certificate and settings.key):
        return ""
    # The digest makes a renewed certificate another configuration.
    digest = hashlib.sha256(read_text(settings.certificate).encode()).hexdigest()[:16]
    files = f"cert_file: {_quoted(settings.certificate)}, key_file: {_quoted(settings.key)}"
    return f"\n  tls {{ {files}, timeout: 10 }}  # {digest}\n"


def _quoted(text: object) -> str:
    return json.dumps(str(text), ensure_ascii=False)
