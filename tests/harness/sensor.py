"""The other end of the broker: it sends readings without pause, and listens to the agent."""

import json
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from threading import Event, RLock, Thread

from paho.mqtt import client as paho

from tests.rig import wait_for

START = datetime(2025, 1, 1, tzinfo=UTC)


class Sensor:
    """Like a real one, it sends a message again until the broker has acknowledged it."""

    def __init__(self, port, seed):
        self.sent = {"bar": Counter(), "stairs": Counter()}  # of each asset's times and values
        self.messages, self.assessments, self.alerts = [], {}, set()
        self._random, self._lock, self._closing = random.Random(seed), RLock(), Event()
        self._published = self._acknowledged = self._settled = self._count = 0
        self.flowing = False
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, "sensor", clean_session=False
        )
        filters = [(f"betawatch/assets/+/{each}", 1) for each in ("assessment", "alerts/+")]
        client.on_connect = lambda *_: client.subscribe(filters)
        client.on_message, client.on_publish = self._hear, self._note
        client.reconnect_delay_set(0.1, 0.3)
        client.connect_async("127.0.0.1", port, keepalive=5)
        client.loop_start()
        Thread(target=self._flow, daemon=True).start()

    def __str__(self):
        counts = {asset: each["readings"] for asset, each in self.assessments.items()}
        return (
            f"{self._acknowledged} of {self._published} messages acknowledged, with "
            f"{[each.total() for each in self.sent.values()]} readings; heard of {counts}"
        )

    def close(self):
        self._closing.set()
        self._client.disconnect()
        self._client.loop_stop()

    def send(self, asset, *values):
        with self._lock:
            observations = [self._observe(asset, value) for value in values]
            self.messages.append((f"{asset}/readings", json.dumps(observations)))
            self._publish(*self.messages[-1])

    def settle(self):
        """Stop sending, and wait until the broker has taken responsibility for everything."""
        with self._lock:
            self.flowing = False
        wait_for(lambda: self._acknowledged == self._published)
        self._settled = len(self.messages)

    def _observe(self, asset, value):
        self._count += 1
        time = START + timedelta(seconds=self._count)
        self.sent[asset][time, value] += 1
        name = {"id": self._count} if self._random.random() < 0.5 else {}
        return {"time": time.isoformat(), "values": {"S": value}} | name

    def _flow(self):
        draw = self._random
        while not self._closing.wait(draw.expovariate(40)):
            with self._lock:
                if not self.flowing or self._published - self._acknowledged > 200:
                    continue
                # It repeats only what has been seen in the store, or a loss could be hidden.
                if self._settled and draw.random() < 0.1:
                    self._publish(*self.messages[draw.randrange(self._settled)])
                else:
                    size = draw.choice([1, 1, 1, 9])
                    self.send("bar", *(round(draw.gauss(38.5, 7), 2) for _ in range(size)))

    def _publish(self, topic, payload):
        self._published += 1
        self._client.publish(f"betawatch/assets/{topic}", payload, qos=1)

    def _note(self, *_):
        self._acknowledged += 1

    def _hear(self, _client, _data, message):
        content = json.loads(message.payload or "{}")
        if "quality" in content:
            self.assessments[content["asset"]] = content
        elif content:
            self.alerts.add((content["alert"], content["id"], content["state"]))
