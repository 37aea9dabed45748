"""The dashboard's pages. Each is made whole on the agent, and again whenever it may differ."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse

from betawatch_adapters.web.templating import render
from betawatch_agent.messages import Readings
from betawatch_agent.web import glance
from betawatch_agent.web.api import RowId
from betawatch_agent.web.asset_view import AssetView
from betawatch_agent.web.board import Board
from betawatch_agent.web.fleet_view import FleetView
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.situation import Situation
from betawatch_state.overview import Reading

ROWS = 25
Period = Literal["day", "month", "year", "all"]
PERIODS = {"day": timedelta(1), "month": timedelta(30), "year": timedelta(365), "all": None}
Page = Annotated[int, Query(ge=1)]


def pages(board: Board, inspections: Inspections) -> APIRouter:
    def note_revision(request: Request, response: Response) -> None:
        revision = board.revision
        if board.fleet and request.scope["path"] == "/fleet":
            revision = f'"{hash((revision, board.fleet.changes))}"'
        request.state.revision = response.headers["ETag"] = revision
        if request.headers.get("if-none-match") == revision:
            raise HTTPException(304, headers={"ETag": revision})

    def show(request: Request, template: str, **context: object) -> str:
        return render(
            template,
            board.zone,
            board=board,
            dossier_of=dossier,
            visitor=request.user,
            revision=request.state.revision,
            # Links are relative, so that a proxy may put the dashboard under any path.
            root="../" * (request.scope["path"].count("/") - 1) or "./",
            rows=ROWS,
            **context,
        )

    def dossier(asset: str, period: Period = "all") -> AssetView:
        since = datetime.now(UTC) - length if (length := PERIODS[period]) else None
        return AssetView(board.situation(asset), board.site.assets[asset], board.store, since)

    router = APIRouter(
        include_in_schema=False,
        default_response_class=HTMLResponse,
        dependencies=[Depends(note_revision)],
    )

    @router.get("/")
    def overview(request: Request, find: str = "", page: Page = 1) -> str:
        situations = board.situations()
        found = [each for each in situations if find.strip().lower() in each.asset.lower()]
        shown = [dossier(each.asset, "month") for each in found[ROWS * (page - 1) : ROWS * page]]
        lines = [(d, glance.gauge(d.situation), glance.trend(d.points(40))) for d in shown]
        context = {"find": find, "page": page, "total": len(found)}
        return show(request, "overview.html", situations=situations, lines=lines, **context)

    @router.get("/fleet")
    def fleet(request: Request, find: str = "", page: Page = 1) -> str:
        if not board.fleet:
            raise HTTPException(404, "This agent is not in a fleet. Run it with --shard.")
        view = FleetView(board.site, board.fleet)
        found = [each for each in view.entries if find.strip().lower() in each.names.lower()]
        context = {"find": find, "page": page, "total": len(found)}
        entries = found[ROWS * (page - 1) : ROWS * page]
        return show(request, "fleet.html", fleet=view, entries=entries, **context)

    @router.get("/alerts")
    def alerts(request: Request, page: Page = 1) -> str:
        return show(request, "alerts.html", page=page)

    @router.get("/assets/{asset}")
    def one_asset(request: Request, asset: str, period: Period = "all") -> str:
        it = dossier(asset, period)
        return show(request, "asset.html", dossier=it, period=period, periods=PERIODS)

    @router.get("/assets/{asset}/readings")
    def readings(
        request: Request, asset: str, channel: str = "", before: RowId | None = None
    ) -> str:
        it, find = dossier(asset), board.store.overview.readings
        found = find(asset, channel=channel or None, before=before, count=ROWS + 1)
        return show(request, "readings.html", dossier=it, channel=channel, readings=found)

    @router.get("/assets/{asset}/inspection")
    def inspection(request: Request, asset: str) -> str:
        return show(request, "inspection.html", dossier=dossier(asset))

    @router.post("/assets/{asset}/inspection")
    def preview(request: Request, asset: str, message: Readings) -> str:
        it, observation = dossier(asset), inspections.read(asset, message)
        time = observation.time or datetime.now(UTC)
        entered = [Reading(0, name, time, x, False) for name, x in observation.values.items()]
        before, after = (
            Situation(asset=asset, assessment=each, alerts=[], rules=it.asset.alerts)
            for each in inspections.preview(asset, observation)
        )
        return show(
            request, "preview.html", dossier=it, entered=entered, before=before, after=after
        )

    return router
