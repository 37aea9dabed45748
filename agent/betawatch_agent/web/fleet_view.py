"""Every asset of the fleet, as the broker has it. Anyone who may publish can write there."""

from collections import defaultdict
from typing import NamedTuple

from betawatch import Assessment
from betawatch_adapters import topics
from betawatch_agent.alerts import Alert
from betawatch_agent.fleet.listener import Fleet, Member
from betawatch_agent.site.settings import Site
from betawatch_agent.web.asset_summary import AssetSummary, open_alerts


class FleetRow(NamedTuple):
    summary: AssetSummary
    holder: Member | None
    destination: Member | None
    """The agent to which it is being moved."""

    @property
    def names(self) -> str:
        """What a search looks through."""
        return f"{self.summary.asset} {self.holder.name if self.holder else ''}"

    @property
    def is_current(self) -> bool:
        return self.holder is not None and self.holder.state == "online"

    @property
    def status(self) -> str:
        """With its agent away it is stale, unless critical: old figures must not look normal."""
        status = self.summary.status
        if not self.is_current and status != "critical":
            return "stale"
        # The rules of an asset from another site file are known only by their alerts.
        return "normal" if status == "unwatched" and self.summary.alerts else status

    @property
    def urgency(self) -> tuple[object, ...]:
        return self.status != "critical", self.is_current, *self.summary.urgency


class FleetView:
    def __init__(self, site: Site, fleet: Fleet) -> None:
        self.is_complete = fleet.is_complete
        members = sorted(fleet.members(), key=lambda each: each.state == "online")
        holders = {asset: each for each in members for asset in each.roster.assets}
        destinations = {asset: each for each in members for asset in each.roster.awaited}
        known = site.share.assets if site.share else site.assets
        alerts = defaultdict(list)
        self._agent_alerts: dict[str, list[Alert]] = defaultdict(list)
        for topic, alert in fleet.alerts():
            # An agent's own alerts are repeated on its first asset's topics.
            if topic == topics.alert(alert.asset, alert.alert) and alert.kind != "agent":
                alerts[alert.asset].append(alert)
            elif topic == topics.agent_alert(agent := topic.split("/")[2], alert.alert):
                self._agent_alerts[agent].append(alert)
        rows = [
            FleetRow(
                AssetSummary(
                    asset=name,
                    assessment=_plausible(fleet.read(topics.assessment(name), Assessment)),
                    alerts=alerts[name],
                    rules=known[name].alerts if name in known else {},
                ),
                holders.get(name),
                destinations.get(name),
            )
            for name in sorted({*known, *holders, *destinations})
        ]
        self.rows = sorted(rows, key=lambda each: each.urgency)
        # One that has stopped for good is still on the broker, but others have its assets.
        needed = {each.name for each in (*holders.values(), *destinations.values())}
        shown = (each for each in members if each.state == "online" or each.name in needed)
        self.members = sorted(shown, key=lambda each: each.name)

    def alerts_of(self, member: Member) -> list[Alert]:
        return open_alerts(self._agent_alerts[member.name])


def _plausible(assessment: Assessment | None) -> Assessment | None:
    if assessment and assessment.time and assessment.time.tzinfo:
        figures = assessment.pf.model_dump().values()
        if all(each is None or (isinstance(each, float) and 0 <= each <= 1) for each in figures):
            return assessment
    return None
