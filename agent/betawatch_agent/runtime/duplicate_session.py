"""Keeps an agent from taking over the MQTT session of one that is running.

Two agents with one client id, as after a store has been copied, would evict each other, and each
would assess the half of the readings that it got. So a starting agent first connects under
another id, and calls on a topic that only the session's holder answers.
"""

import hashlib
import math
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Event

from betawatch_adapters.mqtt.link import Link, Message, Subscription
from betawatch_adapters.mqtt.settings import MqttSettings
from betawatch_state.database import StoreError
from betawatch_state.store import Store

CALLS = 3  # Unanswered calls, a second apart, after which the session counts as free,
CALLS_IF_ONLINE = 30  # or so many, if the status of the store's last agent is "online".
EVICTION_WINDOW = 60.0  # Seconds in which a lost connection may be an eviction, and needs a call.


class DuplicateSession:
    def __init__(
        self,
        mqtt: MqttSettings,
        store: Store,
        path: Path,
        status: str,
        publish: Callable[[str, str], object],
    ) -> None:
        self._mqtt, self._store, self._publish = mqtt, store, publish
        self.client_id = mqtt.client_id or store.session.client_id()
        # Whoever knows the id can take the session, so the topics do not show it.
        digest = hashlib.sha256(self.client_id.encode()).hexdigest()[:16]
        self.topic, self._reply = (f"betawatch/agents/{digest}/{x}" for x in ("call", "answer"))
        self._home = f"{_boot_id()} {path.resolve()} {digest} {status}"
        home = store.session.home()
        if home is None and mqtt.client_id is None:  # The id has just been drawn.
            store.session.settle(home := self._home)
        self._last_status = home.split()[-1] if home else status
        self._needed_until = -math.inf if home == self._home else math.inf

    def answer(self, message: Message) -> None:
        """Answer at once if it is a call: the store may be busy."""
        if message.topic == self.topic:
            self._publish(self._reply, "here")

    def objection(self, closing: Event) -> str | None:
        """Return why the session must be left alone, if so. It waits for the broker."""
        if time.monotonic() > self._needed_until:
            return None
        if self._is_answered(closing):
            with suppress(StoreError):  # Its next start must call too.
                self._store.session.settle(f"refused {self._last_status}")
            return (
                f'another agent is running with the client id "{self.client_id}". Is this '
                "store a copy? Stop one of the two, or set [mqtt] client_id, and restart"
            )
        if not closing.is_set():
            self._needed_until = min(self._needed_until, time.monotonic() + EVICTION_WINDOW)
            with suppress(StoreError):
                self._store.session.settle(self._home)
        return None

    def _is_answered(self, closing: Event) -> bool:
        heard: dict[str, bytes] = {}

        def hear(message: Message) -> None:
            heard[message.topic] = message.payload
            message.acknowledge()

        name, calls = f"betawatchcall{secrets.token_hex(4)}", 0
        caller = Subscription(name, None, [self._reply, self._last_status], hear)
        with Link(self._mqtt, caller) as link:
            while calls < (CALLS_IF_ONLINE if heard.get(self._last_status) == b"online" else CALLS):
                if is_online := link.online:
                    link.publish(self.topic, "?", retain=False)
                    calls += 1
                if closing.wait(1 if is_online else 0.1) or self._reply in heard:
                    break
        return self._reply in heard


def _boot_id() -> str:
    """Return what differs even between two gateways with clones of one disk."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()
