"""A cable, a disk and a clock that can be made to fail, and that only the agent under test has."""

import socket
import struct
import subprocess
from contextlib import suppress
from pathlib import Path
from threading import Thread

from tests.rig import program, unused_port


class Cable:
    """Relays connections on loopback from its own ``port`` to another."""

    def __init__(self, target):
        self.port, self._target = unused_port(), target
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._sockets, self._stalled = [], set()
        Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def cut(self):
        sockets, self._sockets = self._sockets, []
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def stall(self):
        """Let the present connections swallow everything, and never tell either end."""
        self._stalled.update(self._sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    near.close()
                    continue
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**16):
                if source not in self._stalled:
                    sink.sendall(data)
        if source not in self._stalled:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)


class Disk:
    """A small tmpfs on ``folder``. Without the right to mount one, it is the folder as it is."""

    def __init__(self, folder, megabytes=128):
        self.folder = folder
        folder.mkdir()
        command = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
        try:
            self.can_fill = subprocess.run(command, capture_output=True).returncode == 0
        except FileNotFoundError:
            self.can_fill = False

    def close(self):
        if self.can_fill:
            subprocess.run(["umount", "--lazy", self.folder], check=True)

    def fill(self):
        assert self.can_fill
        with suppress(OSError), (self.folder / "ballast").open("ab", buffering=0) as file:
            while True:
                file.write(bytes(2**20))

    def free(self):
        (self.folder / "ballast").unlink()


class Clock:
    """The wall clock of the processes that are started with ``environment``."""

    def __init__(self, folder):
        library, self._file = folder / "clock.so", folder / "shift"
        source = Path(__file__).with_name("clock.c")
        subprocess.run([program("cc"), "-shared", "-fPIC", "-o", library, source], check=True)
        self._file.write_bytes(bytes(8))
        self.environment = {"LD_PRELOAD": str(library), "CLOCK_SHIFT": str(self._file)}

    def shift(self, seconds):
        with self._file.open("r+b") as file:
            file.write(struct.pack("q", round(seconds)))
