"""Three NATS nodes on loopback, run from the configuration that we ship, behind one address."""

import json
import os
import random
import secrets
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Self
from urllib.request import ProxyHandler, build_opener

from betawatch_adapters.broker.embedded import _program
from tests.rig import ROOT, unused_port, wait_for

HOST = "127.0.0.1"


class Node:
    def __init__(self, folder: Path) -> None:
        self.folder, self.name = folder, folder.name
        self.ports = {shipped: unused_port() for shipped in (1883, 6222, 8222)}

    def start(self, environment: dict[str, str]) -> None:
        self.folder.mkdir()
        text = (ROOT / "deploy/nats-cluster.conf").read_text("utf-8")
        for shipped, port in self.ports.items():
            text = text.replace(str(shipped), str(port))
        (self.folder / "nats.conf").write_text(text, "utf-8")
        own = {"NATS_NAME": self.name, "NATS_HOST": HOST, "NATS_STORE": f'"{self.folder}"'}
        command = [_program(), "-c", "nats.conf", "-l", "nats.log"]
        self.process = subprocess.Popen(
            command, cwd=self.folder, env=os.environ | environment | own
        )

    def ask(self, path: str) -> dict:
        with suppress(OSError):
            url = f"http://{HOST}:{self.ports[8222]}/{path}"
            return json.load(build_opener(ProxyHandler({})).open(url, timeout=5))
        return {}

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class Cluster:
    """``port`` leads to any node that answers, as a load balancer or a host with three would."""

    def __init__(self, folder: Path) -> None:
        self.nodes = [Node(folder / f"node-{number}") for number in (1, 2, 3)]
        self.login = "betawatch", secrets.token_hex()
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]

    def __enter__(self) -> Self:
        secret = secrets.token_hex()
        routes = [f"nats://route:{secret}@{HOST}:{node.ports[6222]}" for node in self.nodes]
        shared = {"PASSWORD": self.login[1], "ROUTE_PASSWORD": secret, "ROUTES": routes}
        for node in self.nodes:
            node.start({f"NATS_{key}": json.dumps(value) for key, value in shared.items()})
        try:
            wait_for(
                lambda: (
                    time.sleep(0.2)
                    or all(x.ask("healthz").get("status") == "ok" for x in self.nodes)
                )
            )
        except BaseException:
            self.__exit__()
            raise
        Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        for node in self.nodes:
            node.kill()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def leader(self) -> Node:
        """Return the node that leads the stream in which MQTT messages wait."""
        [account] = self.nodes[0].ask("jsz?streams=true")["account_details"]
        [stream] = (each for each in account["stream_detail"] if each["name"] == "$MQTT_msgs")
        return next(node for node in self.nodes if node.name == stream["cluster"]["leader"])

    def _accept(self) -> None:
        first = random.randrange(3)
        with suppress(OSError):
            while client := self._listener.accept()[0]:
                first = (first + 1) % 3  # In turn, so that every node has clients.
                Thread(target=self._join, args=(client, first), daemon=True).start()

    def _join(self, client: socket.socket, first: int) -> None:
        with client:
            for node in self.nodes[first:] + self.nodes[:first]:
                with (
                    suppress(OSError),
                    socket.create_connection((HOST, node.ports[1883])) as server,
                ):
                    Thread(target=_relay, args=(server, client), daemon=True).start()
                    return _relay(client, server)
        return None


def _relay(source: socket.socket, target: socket.socket) -> None:
    with suppress(OSError):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(2**16):
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_RDWR)
