"""A paho client that takes a backlog quickly: many messages to one system call.

paho makes six calls for each message, and each hands Python's lock to another thread. So this reads
and acknowledges in chunks, through two of paho's private methods, hence the pinned version.
paho also builds several objects for each message, which costs as much as storing it. So the
messages of QoS 1 that lie whole in a chunk are taken out here. paho handles every other packet.
"""

import struct
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode

_CHUNK = 2**16
_DUP, _QOS_1, _RETAIN = 0b1000, 0b0010, 0b0001  # Flags in a PUBLISH packet's first byte.


class BulkClient(paho.Client):
    """It serves one connection, and one thread acknowledges."""

    _chunk, _position, _may_read_ahead = b"", 0, False
    _held: bytes = b""

    def __init__(self, *args: Any, **keys: Any) -> None:
        super().__init__(*args, **keys)
        self.on_message = self._from_paho

    def received(
        self, topic: str, payload: bytes, packet: int, qos: int, *, dup: bool, retain: bool
    ) -> None:
        raise NotImplementedError

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        # One chunk a turn, so that a flood cannot keep acknowledgements and pings from going out.
        self._may_read_ahead = True
        # If paho leaves part of the chunk, it has stopped between two packets.
        while not (code := super().loop_read()) and self._position < len(self._chunk):
            self._take_messages()
        return code

    def hold_ack(self, packet: int) -> None:
        """Acknowledge a message of QoS 1 at the next ``send_acks``."""
        self._held += struct.pack("!BBH", paho.PUBACK, 2, packet)

    def send_acks(self) -> None:
        if held := self._held:
            self._held = b""
            self._packet_queue(paho.PUBACK, held, 0, 1)

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._position == len(self._chunk):
            if not self._may_read_ahead:
                return super()._sock_recv(bufsize)
            self._chunk, self._position = super()._sock_recv(_CHUNK), 0
            self._may_read_ahead = False
        data = self._chunk[self._position : self._position + bufsize]
        self._position += len(data)
        return data

    def _from_paho(self, _client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = "(not UTF-8)"
        flags = {"dup": message.dup, "retain": message.retain}
        self.received(topic, bytes(message.payload), message.mid, message.qos, **flags)

    def _take_messages(self) -> None:
        """Take PUBLISH packets (MQTT 5, section 3.3) until one is unusual or incomplete."""
        chunk, has_properties = self._chunk, self.protocol == paho.MQTTv5
        while True:
            try:
                first = chunk[self._position]
                length, start = _variable_integer(chunk, self._position + 1)
                end = start + length
                if first & ~(_DUP | _RETAIN) != paho.PUBLISH | _QOS_1 or end > len(chunk):
                    return
                topic_end = start + 2 + (chunk[start] << 8 | chunk[start + 1])
                topic = chunk[start + 2 : topic_end].decode()
                packet, body = chunk[topic_end] << 8 | chunk[topic_end + 1], topic_end + 2
                if has_properties:  # None of them matters to us.
                    body = sum(_variable_integer(chunk, body))
            except (IndexError, UnicodeDecodeError):
                return
            if body > end or not topic:
                return
            self._position = end
            dup, retain = bool(first & _DUP), bool(first & _RETAIN)
            self.received(topic, chunk[body:end], packet, 1, dup=dup, retain=retain)


def _variable_integer(data: bytes, position: int) -> tuple[int, int]:
    """Return MQTT's number of seven bits to the byte, and the position after it."""
    value = shift = 0
    while (byte := data[position]) > 127:
        value, shift, position = value | (byte & 127) << shift, shift + 7, position + 1
    return value | byte << shift, position + 1
