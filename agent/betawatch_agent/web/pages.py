"""The dashboard's pages. Each is rendered on the agent, and again whenever it may have changed."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse

from betawatch_adapters.web.templating import render
from betawatch_agent.ingest.message_schema import ReadingsMessage
from betawatch_agent.web.api import RowId
from betawatch_agent.web.asset_summary import AssetSummary, open_alerts
from betawatch_agent.web.asset_view import AssetView
from betawatch_agent.web.fleet_view import FleetView
from betawatch_agent.web.inspections import Inspections
from betawatch_agent.web.site_view import SiteView
from betawatch_agent.web.sparklines import gauge, trend
from betawatch_state.overview import Reading

ROWS = 25
Period = Literal["day", "month", "year", "all"]
PERIODS = {"day": timedelta(1), "month": timedelta(30), "year": timedelta(365), "all": None}
Page = Annotated[int, Query(ge=1)]


def pages(site_view: SiteView, inspections: Inspections) -> APIRouter:
    def note_revision(request: Request, response: Response) -> None:
        revision = site_view.revision
        if site_view.fleet and request.scope["path"] == "/fleet":
            revision = f'"{hash((revision, site_view.fleet.changes))}"'
        request.state.revision = response.headers["ETag"] = revision
        if request.headers.get("if-none-match") == revision:
            raise HTTPException(304, headers={"ETag": revision})

    def show(request: Request, template: str, **context: object) -> str:
        return render(
            template,
            site_view.zone,
            site_view=site_view,
            view_of=view_of,
            visitor=request.user,
            revision=request.state.revision,
            # Links are relative, so that a proxy may put the dashboard under any path.
            root="../" * (request.scope["path"].count("/") - 1) or "./",
            rows=ROWS,
            **context,
        )

    def view_of(asset: str, period: Period = "all") -> AssetView:
        since = datetime.now(UTC) - length if (length := PERIODS[period]) else None
        return AssetView(
            site_view.summary(asset), site_view.site.assets[asset], site_view.store, since
        )

    router = APIRouter(
        include_in_schema=False,
        default_response_class=HTMLResponse,
        dependencies=[Depends(note_revision)],
    )

    @router.get("/")
    def overview(request: Request, find: str = "", page: Page = 1) -> str:
        summaries = site_view.summaries()
        found = [each for each in summaries if find.strip().lower() in each.asset.lower()]
        shown = [view_of(each.asset, "month") for each in found[ROWS * (page - 1) : ROWS * page]]
        lines = [(x, gauge(x.summary), trend(x.points(40))) for x in shown]
        own = open_alerts(site_view.agent_alerts())
        context = {"find": find, "page": page, "total": len(found), "agent_alerts": own}
        return show(request, "overview.html", summaries=summaries, lines=lines, **context)

    @router.get("/fleet")
    def fleet(request: Request, find: str = "", page: Page = 1) -> str:
        if not site_view.fleet:
            raise HTTPException(404, "This agent is not in a fleet. Run it with --shard.")
        whole = FleetView(site_view.site, site_view.fleet)
        found = [each for each in whole.rows if find.strip().lower() in each.names.lower()]
        context = {"find": find, "page": page, "total": len(found)}
        shown = found[ROWS * (page - 1) : ROWS * page]
        return show(request, "fleet.html", fleet=whole, shown=shown, **context)

    @router.get("/alerts")
    def alerts(request: Request, page: Page = 1) -> str:
        return show(request, "alerts.html", page=page)

    @router.get("/assets/{asset}")
    def one_asset(request: Request, asset: str, period: Period = "all") -> str:
        view = view_of(asset, period)
        return show(request, "asset.html", view=view, period=period, periods=PERIODS)

    @router.get("/assets/{asset}/readings")
    def readings(
        request: Request, asset: str, channel: str = "", before: RowId | None = None
    ) -> str:
        view, find = view_of(asset), site_view.store.overview.readings
        found = find(asset, channel=channel or None, before=before, count=ROWS + 1)
        return show(request, "readings.html", view=view, channel=channel, readings=found)

    @router.get("/assets/{asset}/inspection")
    def inspection(request: Request, asset: str) -> str:
        return show(request, "inspection.html", view=view_of(asset))

    @router.post("/assets/{asset}/inspection")
    def preview(request: Request, asset: str, message: ReadingsMessage) -> str:
        view, observation = view_of(asset), inspections.read(asset, message)
        time = observation.time or datetime.now(UTC)
        entered = [Reading(0, name, time, x, False) for name, x in observation.values.items()]
        before, after = (
            AssetSummary(asset=asset, assessment=each, alerts=[], rules=view.asset.alerts)
            for each in inspections.preview(asset, observation)
        )
        return show(request, "preview.html", view=view, entered=entered, before=before, after=after)

    return router
