"""Every alert that an asset can have."""

from collections.abc import Iterable, Iterator, Mapping
from urllib.parse import quote

from betawatch import Model
from betawatch_agent.alerts.built_in import BuiltIn
from betawatch_agent.alerts.channel_watch import ChannelWatch
from betawatch_agent.alerts.rules import Rule
from betawatch_agent.alerts.watches import (
    AgentWatch,
    ChangeWatch,
    MetricWatch,
    QualityWatch,
    SensorWatch,
    Watch,
)


def watches(
    asset: str, model: Model, rules: Mapping[str, Rule], built_in: BuiltIn
) -> Iterator[Watch]:
    """Built-in names have a colon, which a rule's name cannot have."""
    for name, rule in rules.items():
        if rule.metric:
            yield MetricWatch(asset, name, rule, rule.metric)
        else:
            channel = model.channels[rule.channel]
            yield ChannelWatch(asset, name, rule, f"readings.{rule.channel}", channel)
    for each in model.channels:
        yield SensorWatch(asset, f"sensor:{each}", built_in.sensor, f"channels.{each}.fault", each)
        yield ChangeWatch(
            asset, f"change:{each}", built_in.change, f"channels.{each}.changed", each
        )
    for each in ("unreliable", "provisional"):
        yield QualityWatch(asset, f"assessment:{each}", getattr(built_in, each), "quality", each)


def agent_watches(
    asset: str, built_in: BuiltIn, routes: Iterable[str], *, backups: bool
) -> Iterator[Watch]:
    """An asset carries these, so that they are shown, published and operated like any other."""
    for each in ("disk", "broker", *["backup"] * backups):
        yield AgentWatch(asset, f"agent:{each}", getattr(built_in, each), f"agent.{each}")
    for each in routes:
        yield AgentWatch(asset, route_alert(each), built_in.route, f"routes.{each}")


def route_alert(route: str) -> str:
    """Unlike a route's name, an alert's must fit into a topic."""
    return f"route:{quote(route, safe='')}"
