"""What a service of ``Type=notify`` says to systemd. Without systemd, it says nothing."""

import os
import socket
from contextlib import suppress


class Systemd:
    def __init__(self) -> None:
        # Removed from the environment, so that no child process can notify systemd.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def tell(self, *lines: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                text = "\n".join(" ".join(line.split()) for line in lines)
                sock.sendto(text.encode(errors="replace"), socket.MSG_DONTWAIT, self._address)
