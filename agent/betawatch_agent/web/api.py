"""The JSON API. The pages act through it too."""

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


class Unshelving(Remark):
    def action(self, request: Request) -> Action:
        return Unshelve(by=self.author(request), note=self.note)


class Acknowledgement(Remark):
    id: str | None = Field(None, description="Refuse if the alert has fired again since this id.")

    def action(self, request: Request) -> Action:
        return Acknowledge(by=self.author(request), note=self.note, id=self.id)


class Shelving(Remark):
    duration: Duration = Field(alias="for")

    def action(self, request: Request) -> Action:
        until = datetime.now(UTC) + self.duration
        return Shelve(by=self.author(request), note=self.note, until=until)


class Retraction(Signed):
    reason: Words


class AgentSummary(BaseModel):
    """The agent, and each of its own alerts that has a state."""

    name: str
    alerts: list[Alert]


class Refusal(BaseModel):
    detail: str


def api(site_view: SiteView, alerting: Alerting, inspections: Inspections) -> APIRouter:
    router = APIRouter(prefix="/api", responses={"4XX": {"model": Refusal}})
    one = APIRouter(prefix="/assets/{asset}", dependencies=[Depends(site_view.summary)])

    def act(asset: str, alert: str, action: Action) -> Alert:
        """Answer under the name that was asked by, as the topics do."""
        return alerting.act(asset, alert, action).model_copy(update={"asset": asset})

    @router.get("/assets")
    def list_assets() -> list[AssetSummary]:
        """Every asset, the most urgent first."""
        return site_view.summaries()

    @router.get("/alerts")
    def list_alerts() -> list[Alert]:
        """The alerts that are firing, unacknowledged or shelved, the most urgent first."""
        return site_view.open_alerts()

    @router.get("/agent")
    def get_agent() -> AgentSummary:
        return AgentSummary(name=site_view.site.name, alerts=site_view.agent_alerts())

    @router.get("/agent/events")
    def list_agent_events(count: Count = 100) -> list[Alert]:
        """The agent's own alerts as they were after each event, the newest first."""
        return alert_history(site_view.store, AGENT, count)

    @one.get("")
    def get_asset(asset: str) -> AssetSummary:
        return site_view.summary(asset)

    @one.get("/history")
    def get_history(
        asset: str, since: AwareDatetime | None = None, count: Count = 500
    ) -> list[Point]:
        """Pf over time in about `count` steps, and where it changed an alert, oldest first."""
        return site_view.store.overview.history(asset, since, count)

    @one.get("/events")
    def list_events(asset: str, count: Count = 100) -> list[Alert]:
        """The alerts as they were after each event, the newest first."""
        return alert_history(site_view.store, asset, count)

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

    @one.post("/alerts/{alert}/acknowledge")
    def acknowledge(asset: str, alert: str, body: Acknowledgement, request: Request) -> Alert:
        return act(asset, alert, body.action(request))

    @one.post("/alerts/{alert}/shelve")
    def shelve(asset: str, alert: str, body: Shelving, request: Request) -> Alert:
        return act(asset, alert, body.action(request))

    @one.post("/alerts/{alert}/unshelve")
    def unshelve(asset: str, alert: str, body: Unshelving, request: Request) -> Alert:
        return act(asset, alert, body.action(request))

    @router.post("/agent/alerts/{alert}/acknowledge")
    def acknowledge_agent_alert(alert: str, body: Acknowledgement, request: Request) -> Alert:
        return act(AGENT, alert, body.action(request))

    @router.post("/agent/alerts/{alert}/shelve")
    def shelve_agent_alert(alert: str, body: Shelving, request: Request) -> Alert:
        return act(AGENT, alert, body.action(request))

    @router.post("/agent/alerts/{alert}/unshelve")
    def unshelve_agent_alert(alert: str, body: Unshelving, request: Request) -> Alert:
        return act(AGENT, alert, body.action(request))

    router.include_router(one)
    return router
