"""A persistent MQTT session at QoS 1, in which the receiver decides when to acknowledge.

Each connection has a paho client of its own. A late acknowledgement thus goes to the dead
connection that it belongs to, and never discards a new message that has the same packet id.
"""

import logging
import random
import socket
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from threading import Event, Lock, Thread, Timer
from typing import Any, NamedTuple, Self

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from betawatch_adapters.mqtt.bulk import BulkClient
from betawatch_adapters.mqtt.settings import MqttSettings

log = logging.getLogger(__name__)

WINDOW = 1000  # Unacknowledged messages; the larger the window, the more share a commit.
NEVER_EXPIRE = 0xFFFFFFFF
NOT_CONNECTED = "not connected"
FIRST_DELAY, LONGEST_DELAY = 0.2, 30.0


class Message(NamedTuple):
    topic: str
    payload: bytes
    acknowledge: Callable[..., object]
    """With ``more=True``, it waits to go out with the next."""
    retained: bool = False
    repeat: bool = False
    """It is a copy of a message that is handed over too, and only needs acknowledging."""


@dataclass(frozen=True)
class Subscription:
    """The client id, the topic filters, and the callbacks of a session."""

    client_id: str
    status_topic: str | None
    """A short-lived client, such as a command, has none, and leaves no session behind."""
    filters: Sequence[str]
    on_message: Callable[[Message], object]
    on_online: Callable[[], object] = lambda: None
    old_filters: Sequence[str] = ()
    trust_queue: bool = False
    """The broker queues every QoS 1 message, so a resumed session needs no retained copy of one.
    NATS would deliver that copy ahead of a long queue, and thus ahead of its original."""
    qos: int = 1
    """At 0 the broker keeps no queue, which suits a client that wants only the latest."""
    objection: Callable[[Event], str | None] = lambda _closing: None
    """Is asked before each attempt. Once it gives a reason, no more are made."""


class _Connection(BulkClient):
    """One attempt to connect, and the connection's life if it succeeds."""

    def __init__(
        self, settings: MqttSettings, subscription: Subscription, owed: dict[int, int], *, v5: bool
    ) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2,
            subscription.client_id,
            clean_session=None if v5 else subscription.status_topic is None,
            protocol=paho.MQTTv5 if v5 else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        self.settings, self.subscription, self.v5 = settings, subscription, v5
        self.accepted = self.resumed = self.online = False
        self.ended = Event()
        self.cause = ""
        # The hash of each unacknowledged message, by packet id: ours, and earlier connections'.
        self.owed: dict[int, int] = {}
        self.owed_before = owed
        self._receipts: dict[int, Future[str | None]] = {}
        self._receipts_lock = Lock()
        self.on_socket_open = self._opened
        self.on_connect = self._connected
        self.on_subscribe = self._subscribed
        self.on_publish = self._published
        self.on_disconnect = self._disconnected

    def open(self) -> None:
        settings = self.settings
        if status := self.subscription.status_topic:
            self.will_set(status, "offline", qos=1, retain=True)
        options: dict[str, Any] = {}
        if self.v5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = NEVER_EXPIRE if status else 0
            properties.ReceiveMaximum = WINDOW
            options = {"clean_start": not status, "properties": properties}
        try:
            if login := settings.login:
                self.username_pw_set(*login)
            if context := settings.tls_context():
                self.tls_set_context(context)
            self.connect(settings.host, settings.port, settings.keepalive, **options)
            self.loop_start()
        except Exception as error:  # Whatever it is, the link must go on trying.
            self._end(getattr(error, "strerror", None) or str(error))

    def loop_forever(self, *args: Any, **keys: Any) -> MQTTErrorCode:
        # Left alone, paho's thread would die of an exception while still looking connected.
        try:
            return super().loop_forever(*args, **keys)
        except Exception:
            log.exception("The MQTT connection failed")
            return MQTTErrorCode.MQTT_ERR_UNKNOWN
        finally:
            if isinstance(sock := self.socket(), socket.socket):
                sock.close()
            self._end("the connection was lost")

    def send(self, topic: str, payload: str, *, retain: bool) -> Future[str | None]:
        packet = self.publish(topic, payload, qos=1, retain=retain).mid
        receipt = self._receipt(packet)
        if self.ended.is_set():
            self._end(self.cause)
        return receipt

    def _receipt(self, packet: int) -> Future[str | None]:
        # The sender and the PUBACK race to get here. The second takes what the first left.
        with self._receipts_lock:
            return self._receipts.pop(packet, None) or self._receipts.setdefault(packet, Future())

    def _end(self, cause: str) -> None:
        self.online = False
        self.cause = self.cause or cause
        self.ended.set()
        with self._receipts_lock:
            for receipt in self._receipts.values():
                if not receipt.done():
                    receipt.set_result(NOT_CONNECTED)

    def _opened(self, _client: Any, _data: Any, sock: Any) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _connected(self, _client: Any, _data: Any, flags: Any, code: ReasonCode, _: Any) -> None:
        if code.is_failure:
            self.cause = f"the broker refused us ({code})"
            return
        self.accepted, self.resumed = True, flags.session_present
        if self.subscription.old_filters:
            self.unsubscribe(list(self.subscription.old_filters))
        self._subscribe()

    def _subscribe(self) -> None:
        if self.subscription.filters:
            self.subscribe([(each, self.subscription.qos) for each in self.subscription.filters])
        else:
            self._subscribed(self, None, 0, [], None)

    def _subscribed(self, _client: Any, _data: Any, _mid: int, codes: Any, _: Any) -> None:
        for each, code in zip(self.subscription.filters, codes, strict=True):
            if code.is_failure:
                log.error("The broker refused %s (%s): its readings cannot arrive.", each, code)
            elif code.value < self.subscription.qos:
                log.warning("The broker grants only QoS 0 on %s: readings can be lost.", each)
        if any(code.is_failure for code in codes):  # A cluster refuses while it elects a leader.
            retry = Timer(LONGEST_DELAY, self._subscribe)
            retry.daemon = True
            retry.start()
        self.online = True
        if (status := self.subscription.status_topic) and not any(x.is_failure for x in codes):
            self.send(status, "online", retain=True)
        if status:
            version = "5" if self.v5 else "3.1.1"
            log.info("Connected to %s (MQTT %s).", self.settings.address, version)
        self.subscription.on_online()

    def received(
        self, topic: str, payload: bytes, packet: int, qos: int, *, dup: bool, retain: bool
    ) -> None:
        content = hash((topic, payload))
        if dup and self.owed.get(packet) == content:
            # NATS does this when a commit is slow. The first copy will be acknowledged.
            log.debug("Packet %d was sent again.", packet)
            return
        repeat = self.owed_before.pop(packet, None) == content and dup
        if qos:
            self.owed[packet] = content
            repeat |= retain and self.resumed and self.subscription.trust_queue
        acknowledge = partial(self._acknowledge, packet, qos)
        try:
            self.subscription.on_message(Message(topic, payload, acknowledge, retain, repeat))
        except Exception:
            self.owed.pop(packet, None)  # It was not handed over, so its return is no repeat.
            raise

    def _acknowledge(self, packet: int, qos: int, *, more: bool = False) -> None:
        if self.ended.is_set():
            return
        if qos:
            self.owed.pop(packet, None)
            self.hold_ack(packet)
        if not more:
            self.send_acks()

    def _published(self, _client: Any, _data: Any, packet: int, code: ReasonCode, _: Any) -> None:
        self._receipt(packet).set_result(str(code) if code.is_failure else None)

    def _disconnected(self, _client: Any, _data: Any, flags: Any, code: ReasonCode, _: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self.cause = f"the broker closed the connection ({code})"


class Link:
    """Keeps a connection up, with back-off, from ``with`` until the block ends."""

    def __init__(self, settings: MqttSettings, subscription: Subscription) -> None:
        self._settings, self._subscription = settings, subscription
        self._connection: _Connection | None = None
        self._closing = Event()
        self._cause = "it has not answered"
        self._thread = Thread(target=self._keep_connected, name="mqtt", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        # A polite disconnection cancels the will, so say it ourselves. Acknowledgements that
        # were queued earlier go out first.
        if status := self._subscription.status_topic:
            wait([self.publish(status, "offline")], timeout=3)
        if connection := self._connection:
            with suppress(OSError):
                connection.disconnect()
        self._thread.join(timeout=2)

    @property
    def online(self) -> bool:
        return self._connection is not None and self._connection.online

    @property
    def trouble(self) -> str | None:
        return None if self.online else self._cause

    def progress(self) -> bool | None:
        """For a watchdog: it is stuck only if it has given up."""
        return None if self._thread.is_alive() else False

    def publish(self, topic: str, payload: str, *, retain: bool = True) -> Future[str | None]:
        """Send at QoS 1. The result is None once the broker has it, or else says why not."""
        if (connection := self._connection) and connection.online:
            return connection.send(topic, payload, retain=retain)
        receipt: Future[str | None] = Future()
        receipt.set_result(NOT_CONNECTED)
        return receipt

    def echo(self, topic: str, payload: str) -> None:
        """Repeat a retained message for those who subscribed just as it was published.

        NATS gives them only the one before. It cannot be told from other MQTT 3.1.1 brokers.
        """
        if payload and (connection := self._connection) and not connection.v5:
            self.publish(topic, payload, retain=False)

    def _keep_connected(self) -> None:
        delay, brief_connections = FIRST_DELAY, 0
        while not self._closing.is_set():
            if objection := self._subscription.objection(self._closing):
                self._cause = objection
                log.error("Staying away from %s: %s.", self._settings.address, objection)
                self._closing.wait()
            started = time.monotonic()
            connection = self._connect(v5=self._settings.protocol != "3.1.1")
            # Brokers that lack MQTT 5 refuse it in various ways, or simply hang up.
            if not connection.accepted and self._settings.protocol == "auto":
                connection = self._connect(v5=False)
            if self._closing.is_set():
                return
            if connection.accepted and time.monotonic() - started > LONGEST_DELAY:
                delay, brief_connections = FIRST_DELAY, 0
            brief_connections += connection.accepted
            hint = ""
            if connection.accepted and brief_connections > 2:
                hint = f' Does another client use the id "{self._subscription.client_id}"?'
            address, self._cause = self._settings.address, connection.cause.rstrip(".")
            log.warning("%s: %s. Trying again in %.1f s.%s", address, self._cause, delay, hint)
            self._closing.wait(delay * random.uniform(0.8, 1.0))
            delay = min(2 * delay, LONGEST_DELAY)

    def _connect(self, *, v5: bool) -> _Connection:
        """Return when the connection has ended."""
        owed = (last.owed_before | last.owed) if (last := self._connection) else {}
        connection = self._connection = _Connection(self._settings, self._subscription, owed, v5=v5)
        if not self._closing.is_set():
            connection.open()
            connection.ended.wait()
        return connection
