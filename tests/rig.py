"""Real brokers, agents and subscribers for the tests, all on loopback."""

import getpass
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from paho.mqtt import client as paho
from scipy.special import ndtr, ndtri

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "betawatch_agent"]
SOURCES = [ROOT, ROOT / "state", ROOT / "adapters", ROOT / "agent"]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, SOURCES)), "COLUMNS": "100"}

BAR = """
[assets.bar]
limit_state = "R - S"
[assets.bar.parameters]
mu_S = { distribution = "lognormal", mean = 35, std = 2 }
[assets.bar.variables]
R = { distribution = "normal", mean = 50, std = 5 }
S = { distribution = "normal", mean = "mu_S", std = 7 }
[assets.bar.channels]
S = { samples = "S" }
"""
RISK = """
[assets.bar.alerts.risk]
metric = "pf.mean"
above = 0.08
clear = 0.06
severity = "critical"
"""


def wait_for(condition, timeout=60):
    """Return the condition's first true value. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


def scattered(mean, count):
    """Return loads that fit the bar's model, with just this mean."""
    scores = np.random.default_rng(count).permutation(ndtri((np.arange(count) + 0.5) / count))
    return (mean + 7 * scores).round(2).tolist()


def beta_gap(first, second):
    """Return the distance between two probabilities on the β scale."""
    return abs(ndtri(first) - ndtri(second))


def assert_exact(assessment, values):
    """Compare with the bar's posterior, by quadrature over its one parameter."""
    mu = np.linspace(25, 50, 50_001)
    variance = np.log(1 + (2 / 35) ** 2)
    log_density = -np.log(mu) - (np.log(mu / 35) + variance / 2) ** 2 / (2 * variance)
    log_density -= len(values) * (mu - np.mean(values)) ** 2 / (2 * 7**2)
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    pf = ndtr((mu - 50) / 74**0.5)
    assert beta_gap(assessment["pf"]["mean"], weights @ pf) <= 0.01
    assert beta_gap(assessment["pf"]["q90"], np.interp(0.9, weights.cumsum(), pf)) <= 0.01


def lacking(reason):
    """Skip the test, except in CI, which must run them all."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def public_file(name):
    """Return the path of other people's data, which is not ours to distribute."""
    folder = os.environ.get("BETAWATCH_DATA")
    if not folder or not Path(folder, name).is_file():
        lacking(f"$BETAWATCH_DATA/{name} is missing: see docs/public-data.md")
    return Path(folder, name).resolve()


def program(name):
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if path is None:
        lacking(f"{name} is not installed")
    return path


def unused_port():
    """Return one below the ephemeral range, so that it stays free while a broker restarts."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    """Runs the configuration that we ship, on another port and in another folder."""

    def __init__(self, folder):
        self.folder, self.port = folder, unused_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._process = None

    def start(self, *extra_lines):
        shipped = (ROOT / "deploy/mosquitto.conf").read_text()
        text = shipped.replace("1883", str(self.port))
        text = text.replace("/var/lib/mosquitto", str(self.folder))
        configuration = self.folder / "mosquitto.conf"
        configuration.write_text("\n".join([text, f"user {getpass.getuser()}", *extra_lines, ""]))
        with (self.folder / "mosquitto.log").open("a") as log:
            self._process = subprocess.Popen(
                [program("mosquitto"), "-c", configuration], stderr=log
            )
        wait_for(lambda: is_listening(self.port))

    def stop(self, *, forget=False):
        if self._process:
            self._process.terminate()
            self._process.wait()
        if forget:
            (self.folder / "mosquitto.db").unlink(missing_ok=True)

    def restart(self, *extra_lines, forget=False):
        self.stop(forget=forget)
        self.start(*extra_lines)


class Client:
    """A plain paho client, as an integrator would write one. It hears all that the agent says."""

    def __init__(self, port, login=None, ca=None):
        self.messages = []
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        subscribed = []
        filters = ["agents/#", "assets/+/assessment", "assets/+/alerts/+"]
        client.on_connect = lambda *_: client.subscribe([(f"betawatch/{f}", 1) for f in filters])
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.on_message = lambda _client, _data, message: self.messages.append(message)
        if login:
            client.username_pw_set(*login)
        if ca:
            client.tls_set(str(ca))
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_for(lambda: subscribed)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, *payloads, retain=False):
        encoded = [p if isinstance(p, str | bytes) else json.dumps(p) for p in payloads]
        receipts = [self._client.publish(topic, each, qos=1, retain=retain) for each in encoded]
        wait_for(lambda: all(receipt.is_published() for receipt in receipts))

    def send(self, *payloads, to="bar/readings", retain=False):
        self.publish(f"betawatch/assets/{to}", *payloads, retain=retain)

    def heard(self, ending):
        return [each.payload.decode() for each in self.messages if each.topic.endswith(ending)]

    def wait_for_status(self, status):
        wait_for(lambda: self.heard("/status")[-1:] == [status])

    def latest(self, ending, **expected):
        """Wait until the topic's last message has these fields, and return it."""

        def matching():
            message = json.loads((self.heard(ending) or [""])[-1] or "{}")
            return expected.items() <= message.items() and message

        return wait_for(matching)

    def assessment(self, readings, asset="bar", quality="ok"):
        return self.latest(f"/{asset}/assessment", readings=readings, quality=quality)

    def alert(self, state, name="risk"):
        return self.latest(f"/alerts/{name}", state=state)


class AgentProcess:
    """``betawatch run`` in a process of its own."""

    def __init__(self, site, log, environment=None, *, command=COMMAND):
        self._log = log
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [*command, "run", "--verbose", site],
                stderr=output,
                env=ENVIRONMENT | (environment or {}),
            )

    @property
    def log(self):
        return self._log.read_text()

    def wait_for_log(self, text, times=1):
        wait_for(lambda: self.log.count(text) >= times or self.process.poll() is not None)
        assert self.log.count(text) >= times, self.log

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(timeout=60)

    def kill(self):
        self.stop(signal.SIGKILL)
