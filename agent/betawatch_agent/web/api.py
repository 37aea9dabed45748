"""The JSON API. The pages act through it too."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, StringConstraints

from betawatch.durations import Duration
from betawatch_agent.alerts import Alert
from betawatch_agent.alerts.recorder import alert_history
from betawatch_agent.alerts.service import Alerting
from betawatch_agent.messages import Readings
from betawatch_agent.web.board import Board
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.situation import Situation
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


class Refusal(BaseModel):
    detail: str


def api(board: Board, alerting: Alerting, inspections: Inspections) -> APIRouter:
    router = APIRouter(prefix="/api", responses={"4XX": {"model": Refusal}})
    one = APIRouter(prefix="/assets/{asset}", dependencies=[Depends(board.situation)])

    def current(asset: str, alert: str) -> Alert:
        return next(each for each in board.situation(asset).alerts if each.alert == alert)

    @router.get("/assets")
    def list_assets() -> list[Situation]:
        """Every asset, the most urgent first."""
        return board.situations()

    @router.get("/alerts")
    def list_alerts() -> list[Alert]:
        """The alerts that are firing, unacknowledged or shelved, the most urgent first."""
        return board.open_alerts()

    @one.get("")
    def get_asset(asset: str) -> Situation:
        return board.situation(asset)

    @one.get("/history")
    def get_history(
        asset: str, since: AwareDatetime | None = None, count: Count = 500
    ) -> list[Point]:
        """Pf over time in about `count` steps, and where it changed an alert, oldest first."""
        return board.store.overview.history(asset, since, count)

    @one.get("/events")
    def list_events(asset: str, count: Count = 100) -> list[Alert]:
        """The alerts as they were after each event, the newest first."""
        return alert_history(board.store, asset, count)

    @one.get("/readings")
    def list_readings(
        asset: str, channel: str | None = None, before: RowId | None = None, count: Count = 100
    ) -> list[Reading]:
        """The newest first. For the next page, give the last one's id as `before`."""
        return board.store.overview.readings(asset, channel=channel, before=before, count=count)

    @one.post("/readings")
    def add_readings(asset: str, message: Readings, request: Request) -> dict[Literal["new"], int]:
        """Store one observation, and say how many of its readings are new."""
        observation = inspections.read(asset, message)
        return {"new": inspections.save(asset, observation, by=Signed().author(request))}

    @one.post("/readings/{reading}/retract", status_code=204)
    def retract(asset: str, reading: RowId, body: Retraction, request: Request) -> None:
        if not board.store.overview.has_reading(asset, reading):
            raise HTTPException(404, f"{asset} has no reading {reading}.")
        inspections.retract(asset, reading, by=body.author(request), reason=body.reason)

    @one.post("/alerts/{alert}/acknowledge")
    def acknowledge(asset: str, alert: str, body: Acknowledgement, request: Request) -> Alert:
        alerting.acknowledge(asset, alert, by=body.author(request), note=body.note, id=body.id)
        return current(asset, alert)

    @one.post("/alerts/{alert}/shelve")
    def shelve(asset: str, alert: str, body: Shelving, request: Request) -> Alert:
        until = datetime.now(UTC) + body.duration
        alerting.shelve(asset, alert, until=until, by=body.author(request), note=body.note)
        return current(asset, alert)

    @one.post("/alerts/{alert}/unshelve")
    def unshelve(asset: str, alert: str, body: Remark, request: Request) -> Alert:
        alerting.unshelve(asset, alert, by=body.author(request), note=body.note)
        return current(asset, alert)

    router.include_router(one)
    return router
