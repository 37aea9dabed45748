"""The least that an MQTT client can do, tuned as the agent is. It prints when it is subscribed.

``count PORT PROTOCOL N`` stores nothing, and prints the seconds from the first message to the Nth.
``echo PORT PROTOCOL FILE`` commits each message to SQLite with full sync, and sends it back.
"""

import socket
import sqlite3
import sys
import time
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties


def connect(port: int, name: str = "", protocol: str = "5") -> paho.Client:
    options: dict[str, Any] = {}
    if protocol == "5":
        client = paho.Client(CallbackAPIVersion.VERSION2, name, protocol=paho.MQTTv5)
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.ReceiveMaximum, properties.SessionExpiryInterval = 1000, 3600 if name else 0
        options = {"clean_start": not name, "properties": properties}
    else:
        client = paho.Client(CallbackAPIVersion.VERSION2, name, clean_session=not name)
    client.on_socket_open = _no_delay
    client.connect("127.0.0.1", port, **options)
    return client


def _no_delay(_client: Any, _data: Any, sock: Any) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def count(port: int, total: int, protocol: str) -> None:
    client, times = connect(port, "bare", protocol), []

    def note(*_: Any) -> None:
        times.append(time.perf_counter())
        if len(times) == total:
            print(times[-1] - times[0])
            client.disconnect()

    client.on_message = note
    client.on_subscribe = lambda *_: total or client.disconnect()
    client.subscribe("betawatch/assets/+/readings", 1)
    client.loop_forever()


def echo(port: int, file: str, protocol: str) -> None:
    client, store = connect(port, "", protocol), sqlite3.connect(file, isolation_level=None)
    store.executescript("pragma journal_mode = wal; pragma synchronous = full; create table t (x)")

    def commit(_client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        store.execute("insert into t values (?)", [message.payload])
        client.publish("bare/out", message.payload, qos=1, retain=True)

    client.on_message, client.on_subscribe = commit, lambda *_: print("subscribed", flush=True)
    client.subscribe("bare/in", 1)
    client.loop_forever()


if __name__ == "__main__":
    _, job, port, protocol, last = sys.argv
    count(int(port), int(last), protocol) if job == "count" else echo(int(port), last, protocol)
