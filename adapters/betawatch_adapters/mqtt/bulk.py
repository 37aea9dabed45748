"""A paho client that reads and acknowledges many messages with one system call.

paho makes six calls for each message. Every one hands Python's lock to another thread, which halves
the rate at which a backlog is stored. This leans on two of its private methods, hence the pin.
"""

import struct
from io import BytesIO

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode

_CHUNK = 2**16


class BulkClient(paho.Client):
    """It serves one connection, and one thread acknowledges."""

    _unread, _left, _may_read_ahead = BytesIO(), 0, False
    _held: bytes = b""

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        # One chunk a turn, so that a flood cannot keep acknowledgements and pings from going out.
        self._may_read_ahead = True
        while not (code := super().loop_read()) and self._left:
            pass
        return code

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._left:
            if not self._may_read_ahead:
                return super()._sock_recv(bufsize)
            chunk = super()._sock_recv(_CHUNK)
            self._unread, self._left, self._may_read_ahead = BytesIO(chunk), len(chunk), False
        data = self._unread.read(bufsize)
        self._left -= len(data)
        return data

    def hold_ack(self, packet: int) -> None:
        """Acknowledge a message of QoS 1 at the next ``send_acks``."""
        self._held += struct.pack("!BBH", paho.PUBACK, 2, packet)

    def send_acks(self) -> None:
        if held := self._held:
            self._held = b""
            self._packet_queue(paho.PUBACK, held, 0, 1)
