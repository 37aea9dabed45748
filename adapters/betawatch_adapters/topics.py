"""The names of the MQTT topics."""

from typing import Annotated

from pydantic import AfterValidator


def _one_level(name: str) -> str:
    if not name[:1].isalnum() or not all(each.isalnum() or each in "_-." for each in name):
        raise ValueError(
            "this name is part of an MQTT topic. Begin it with a letter or digit, "
            'and use only those, "_", "-" and ".".'
        )
    return name


Level = Annotated[str, AfterValidator(_one_level)]


def readings(asset: str) -> str:
    return f"betawatch/assets/{asset}/readings"


def readings_filter(asset: str) -> str:
    """Return one filter for both kinds of reading: two that overlapped would deliver twice."""
    return f"{readings(asset)}/#"


def parse_readings(topic: str) -> tuple[str, str | None] | None:
    """Return the asset and the channel, if any, that a topic of readings names."""
    match topic.split("/", 4):
        case ["betawatch", "assets", asset, "readings"]:
            return asset, None
        case ["betawatch", "assets", asset, "readings", channel]:
            return asset, channel
    return None


def assessment(asset: str) -> str:
    return f"betawatch/assets/{asset}/assessment"


def alert(asset: str, name: str) -> str:
    return f"betawatch/assets/{asset}/alerts/{name}"


def agent_alert(agent: str, name: str) -> str:
    return f"betawatch/agents/{agent}/alerts/{name}"


ACTIONS = alert("+", "+") + "/+"


def parse_action(topic: str) -> tuple[str, str, str]:
    """Return the asset or agent, the alert and the verb of a topic below an alert's."""
    _, _, asset, _, name, verb = topic.split("/")
    return asset, name, verb


def status(agent: str) -> str:
    return f"betawatch/agents/{agent}/status"


def heartbeat(agent: str) -> str:
    return f"betawatch/agents/{agent}/heartbeat"


CORRECTIONS = "betawatch/assets/+/corrections"


def roster(agent: str) -> str:
    return f"betawatch/agents/{agent}/roster"


FLEET: tuple[str, ...] = (roster("+"), status("+"), heartbeat("+"), assessment("+"))
FLEET += (alert("+", "+"), agent_alert("+", "+"))

# They pass for an asset's, which no name with a leading "_" is, so that a message on them queues
# behind the readings. NATS keeps a queue for each of the two kinds of topic.
MOVES = (readings("_moves"), f"{readings('_moves')}/channels")
MOVES_FILTER = readings_filter("_moves")
