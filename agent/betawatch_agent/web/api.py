"""The JSON API. The pages act through it too."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, StringConstraints

from betawatch.durations import Duration
from betawatch_agent.alerts import (
    AGENT,
    Acknowledge,
    Action,
    Alert,
    Alerting,
    Shelve,
    Unshelve,
    alert_history,
)
from betawatch_agent.ingest.corrections import ChangeSelection
from betawatch_agent.ingest.message_schema import ReadingsMessage
from betawatch_agent.web.asset_summary import AssetSummary
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.site_view import SiteView
from betawatch_state.overview import Point, Reading

Count = Annotated[int, Query(ge=1, le=10_000)]
RowId = Annotated[int, Field(ge=1, lt=2**62)]
Words = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=2000)]


class Signed(BaseModel):
    model_config = ConfigDict(extra="forbid")

    by: Words = Field(default="dashboard", description="Who acts. A user's login takes its place.")

    def author(self, request: Request) -> str:
        return str(request.user.name or self.by)


class Remark(Signed):
    note: str = ""


class Acknowledgement(Remark):
    id: str | None = Field(None, description="Refuse if the alert has fired again since this id.")


class Shelving(Remark):
    duration: Duration = Field(alias="for")


class Retraction(Signed):
    reason: Words


class Confirmation(Signed):
    reason: Words
    since: AwareDatetime | None = Field(None, description="Refuse if another change is waiting.")


class AgentSummary(BaseModel):
    """The agent, and each of its own alerts that has a state."""

    name: str
    alerts: list[Alert]


class Refusal(BaseModel):
    detail: str


def api(site_view: SiteView, alerting: Alerting, inspections: Inspections) -> APIRouter:
    site = site_view.site
    router = APIRouter(prefix="/api", responses={"4XX": {"model": Refusal}})
    one = APIRouter(prefix="/assets/{asset}", dependencies=[Depends(site_view.summary)])

    def with_agent_alerts(summary: AssetSummary) -> AssetSummary:
        """Unlike its page, the first asset repeats the agent's own alerts, as its topics do."""
        if (asset := summary.asset) != site.first_asset:
            return summary
        alerts = [each.under(asset) for each in (*summary.alerts, *site_view.agent_alerts())]
        alerts.sort(key=lambda each: each.alert)
        return AssetSummary(
            asset=asset, assessment=summary.assessment, alerts=alerts, rules=summary.rules
        )

    @router.get("/assets")
    def list_assets() -> list[AssetSummary]:
        """Every asset, the most urgent first."""
        return sorted(map(with_agent_alerts, site_view.summaries()), key=lambda x: x.urgency)

    @router.get("/alerts")
    def list_alerts() -> list[Alert]:
        """The alerts that are firing, unacknowledged or shelved, the most urgent first."""
        return [each.under(site.first_asset) for each in site_view.open_alerts()]

    @router.get("/agent")
    def get_agent() -> AgentSummary:
        return AgentSummary(name=site.name, alerts=site_view.agent_alerts())

    @one.get("")
    def get_asset(asset: str) -> AssetSummary:
        return with_agent_alerts(site_view.summary(asset))

    @one.get("/history")
    def get_history(
        asset: str, since: AwareDatetime | None = None, count: Count = 500
    ) -> list[Point]:
        """Pf over time in about `count` steps, and where it changed an alert, oldest first."""
        return site_view.store.overview.history(asset, since, count)

    @one.get("/readings")
    def list_readings(
        asset: str, channel: str | None = None, before: RowId | None = None, count: Count = 100
    ) -> list[Reading]:
        """The newest first. For the next page, give the last one's id as `before`."""
        return site_view.store.overview.readings(asset, channel=channel, before=before, count=count)

    @one.post("/readings")
    def add_readings(
        asset: str, message: ReadingsMessage, request: Request
    ) -> dict[Literal["new"], int]:
        """Store one observation, and say how many of its readings are new."""
        observation = inspections.read(asset, message)
        return {"new": inspections.save(asset, observation, by=Signed().author(request))}

    @one.post("/readings/{reading}/retract", status_code=204)
    def retract(asset: str, reading: RowId, body: Retraction, request: Request) -> None:
        if not site_view.store.overview.has_reading(asset, reading):
            raise HTTPException(404, f"{asset} has no reading {reading}.")
        inspections.retract(asset, reading, by=body.author(request), reason=body.reason)

    @one.post("/channels/{channel}/confirm", status_code=204)
    def confirm(asset: str, channel: str, body: Confirmation, request: Request) -> None:
        """Say that the channel's change towards safety is real, so its history can go."""
        which = ChangeSelection(channel=channel, since=body.since)
        inspections.confirm(asset, which, by=body.author(request), reason=body.reason)

    def named_asset(asset: str) -> str:
        return asset

    one.include_router(_alert_routes(site_view, alerting, named_asset, ""))
    router.include_router(
        _alert_routes(site_view, alerting, lambda: AGENT, "agent_"), prefix="/agent"
    )
    router.include_router(one)
    return router


def _alert_routes(
    site_view: SiteView, alerting: Alerting, find_owner: Callable[..., str], id_prefix: str
) -> APIRouter:
    """Return the routes that an asset and the agent both have."""
    router = APIRouter(generate_unique_id_function=lambda route: id_prefix + route.name)
    owner = Depends(find_owner)

    def act(asset: str, alert: str, action: Action) -> Alert:
        """Answer under the asset that was named, as its topics do."""
        return alerting.act(asset, alert, action).under(asset)

    @router.get("/events")
    def list_events(count: Count = 100, asset: str = owner) -> list[Alert]:
        """The alerts as they were after each event, the newest first."""
        owners = site_view.site.alert_owners(asset)
        return [each.under(asset) for each in alert_history(site_view.store, *owners, count=count)]

    @router.post("/alerts/{alert}/acknowledge")
    def acknowledge(
        alert: str, body: Acknowledgement, request: Request, asset: str = owner
    ) -> Alert:
        return act(asset, alert, Acknowledge(by=body.author(request), note=body.note, id=body.id))

    @router.post("/alerts/{alert}/shelve")
    def shelve(alert: str, body: Shelving, request: Request, asset: str = owner) -> Alert:
        until = datetime.now(UTC) + body.duration
        return act(asset, alert, Shelve(by=body.author(request), note=body.note, until=until))

    @router.post("/alerts/{alert}/unshelve")
    def unshelve(alert: str, body: Remark, request: Request, asset: str = owner) -> Alert:
        return act(asset, alert, Unshelve(by=body.author(request), note=body.note))

    return router
