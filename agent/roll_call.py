"""Keeps an agent from taking over the MQTT session of one that is running.

Two agents with one client id, as after a store has been copied, would evict each other, and each
would assess the half of the readings that it got. So a newcomer first calls, under another id.
"""

import hashlib
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Event

from adapters.mqtt import Link, Message, Subscription
from adapters.mqtt_settings import MqttSettings
from state.database import StoreError
from state.store import Store

PATIENCE = 3.0  # Seconds for an answer.


class RollCall:
    def __init__(
        self, mqtt: MqttSettings, store: Store, path: Path, publish: Callable[[str, str], object]
    ) -> None:
        self._mqtt, self._store, self._publish = mqtt, store, publish
        self.client_id = mqtt.client_id or store.session.client_id()
        # Whoever knows the id can take the session, so the topics do not show it.
        digest = hashlib.sha256(self.client_id.encode()).hexdigest()[:16]
        self.topic, self._reply = (f"betawatch/agents/{digest}/{x}" for x in ("call", "answer"))
        self._home = f"{_boot()} {path.resolve()} {digest}"
        home = store.session.home()
        if home is None and mqtt.client_id is None:  # The id has just been drawn.
            store.session.settle(home := self._home)
        self._is_needed = home != self._home

    def answer(self, _call: Message) -> None:
        self._publish(self._reply, "here")

    def objection(self, closing: Event) -> str | None:
        """Return why the session must be left alone, if so. It waits for the broker."""
        if not self._is_needed:
            return None
        online, answered = Event(), Event()
        name = f"betawatchcall{secrets.token_hex(4)}"
        visit = Subscription(name, None, [self._reply], lambda _: answered.set(), online.set)
        with Link(self._mqtt, visit) as link:
            while not (online.wait(0.2) and link.online):
                if closing.wait(0.2):
                    return None
            link.publish(self.topic, "?", retain=False)
            if answered.wait(PATIENCE):
                return (
                    f'another agent is running with the client id "{self.client_id}". Is this '
                    "store a copy? Stop one of the two, or set [mqtt] client_id, and restart"
                )
        with suppress(StoreError):
            self._store.session.settle(self._home)
        return None


def _boot() -> str:
    """Return what differs even between two gateways with clones of one disk."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()
