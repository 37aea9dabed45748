"""The whole fleet's retained messages, read on a connection apart from the shard's session."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Literal, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from betawatch_adapters import topics
from betawatch_adapters.mqtt.link import Link, Message, Subscription
from betawatch_adapters.mqtt.settings import MqttSettings
from betawatch_adapters.topics import Level
from betawatch_agent.alerts import Alert

HEARTBEAT_TIMEOUT = 150  # Seconds, in which an agent sends two heartbeats.

_Payload = TypeVar("_Payload", bound=BaseModel)


def _web_address(url: str | None) -> str | None:
    """Whoever can publish could otherwise put a script in a link."""
    return url if re.fullmatch(r"https?://[\w.:/~\[\]-]+", url or "") else None


class Roster(BaseModel):
    """A shard's retained list of its assets."""

    store: str
    """Tells its store from any other, whatever the agent is called."""
    shard: str = Field(max_length=9)
    url: Annotated[str | None, AfterValidator(_web_address)] = None
    assets: frozenset[Level]
    """Those whose history it has, and which it assesses."""
    awaited: frozenset[Level] = frozenset()
    """Those whose readings it stores while their history is elsewhere."""


class Member(NamedTuple):
    name: str
    roster: Roster
    state: Literal["online", "offline", "silent"]


class Fleet:
    def __init__(self, mqtt: MqttSettings, name: str, store: str) -> None:
        self.name = name
        self.changes = 0
        """Grows with every message."""
        self.is_complete = False
        """Whether all that the broker has retained is here."""
        self._payloads: dict[str, tuple[bytes, float]] = {}
        self._parsed: dict[str, tuple[bytes, BaseModel | None]] = {}
        self._agents: set[str] = set()
        # Always the same, so that it ends any session which a broker's dead node has left behind.
        client_id = f"betawatchfleet{store[:8]}"
        self._link = Link(
            mqtt, Subscription(client_id, None, topics.FLEET, self._receive, self._connected, qos=0)
        )

    def __enter__(self) -> Self:
        self._link.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._link.__exit__()

    def announce(self, roster: Roster) -> None:
        """Call it every second or so. It publishes until the broker returns the roster."""
        now = time.monotonic()
        if not self._link.online:
            self.is_complete = False
            # What is erased meanwhile would otherwise stay for ever.
            for topic, (_, heard) in self._payloads.copy().items():
                if heard < now:
                    self._payloads.pop(topic, None)
                    self.changes += 1
        elif not self.is_complete or roster != self.read(topics.roster(self.name), Roster):
            self._link.publish(topics.roster(self.name), roster.model_dump_json())

    def members(self) -> list[Member]:
        found = ((x, self.read(topics.roster(x), Roster)) for x in sorted(self._agents.copy()))
        return [Member(name, roster, self.state(name)) for name, roster in found if roster]

    def erase(self, agent: str) -> None:
        for topic in (topics.roster(agent), topics.status(agent)):
            self._link.publish(topic, "")

    def alerts(self) -> Iterator[tuple[str, Alert]]:
        """Yield each retained alert with its topic."""
        for topic in [*self._payloads]:
            if topic.count("/") == 4 and (alert := self.read(topic, Alert)):
                yield topic, alert

    def read(self, topic: str, form: type[_Payload]) -> _Payload | None:
        """Return a topic's last message, unless it is not of that form."""
        payload, _ = self._payloads.get(topic, (b"", 0))
        before, parsed = self._parsed.get(topic, (None, None))
        if before is not payload:
            parsed = None
            with suppress(ValidationError):
                parsed = form.model_validate_json(payload)
            self._parsed[topic] = payload, parsed
        return parsed if isinstance(parsed, form) else None

    def state(self, agent: str) -> Literal["online", "offline", "silent"]:
        status, since = self._payloads.get(topics.status(agent), (b"", 0))
        if status != b"online":
            return "offline"
        # A broker's node that dies sends no wills for its clients.
        _, beat = self._payloads.get(topics.heartbeat(agent), (b"", 0))
        return "online" if time.monotonic() - max(since, beat) < HEARTBEAT_TIMEOUT else "silent"

    def _connected(self) -> None:
        self.is_complete = False

    def _receive(self, message: Message) -> None:
        message.acknowledge()
        topic = message.topic
        if message.payload:
            self._payloads[topic] = message.payload, time.monotonic()
        else:
            self._payloads.pop(topic, None)
        if topic == topics.roster(agent := topic.split("/")[2]):
            self._agents.add(agent)
            # The broker sends what it has retained first, so the echo of our own ends that.
            self.is_complete |= agent == self.name and not message.retained
        self.changes += 1
