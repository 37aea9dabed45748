"""What machines watch the agent by: ``/healthz``, and ``/metrics`` for Prometheus."""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from fastapi import APIRouter, Response
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.registry import Collector

from betawatch_adapters.web.guard import OPEN
from betawatch_agent.alerts import Alert
from betawatch_agent.web.asset_summary import AssetSummary
from betawatch_agent.web.site_view import SiteView

# Each has the label "asset", and then these.
_GAUGES = {
    "pf": ("The failure probability: its mean and quantiles.", "statistic"),
    "beta": ("The predictive reliability index.",),
    "quality": ("1 for the assessment's quality, 0 for the others.", "quality"),
    "readings": ("The readings that the assessment counts.",),
    "assessment_timestamp_seconds": ("When the assessment last changed.",),
    "reading_timestamp_seconds": ("The time of a channel's latest reading.", "channel"),
    "alert_firing": ("1 while the alert fires, even if shelved.", "alert", "severity"),
    "alert_unacknowledged": ("1 while the alert awaits an operator.", "alert", "severity"),
}


def monitoring(site_view: SiteView) -> APIRouter:
    router = APIRouter()

    @router.get(OPEN, responses={503: {}}, openapi_extra={"security": []})
    def health(response: Response) -> dict[Literal["status"], Literal["ok", "failing"]]:
        """Whether readings can be received and stored. It says nothing of the structures."""
        failing = site_view.trouble is not None
        response.status_code = 503 if failing else 200
        return {"status": "failing" if failing else "ok"}

    @router.get(
        "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}}
    )
    def metrics() -> Response:
        return Response(generate_latest(_Metrics(site_view)), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router


class _Metrics(Collector):
    def __init__(self, site_view: SiteView) -> None:
        self._site_view = site_view

    def collect(self) -> Iterator[Metric]:
        site_view = self._site_view
        text = "1 while readings can be received and stored."
        yield GaugeMetricFamily("betawatch_healthy", text, site_view.trouble is None)
        for name, count in site_view.health().items():
            if type(count) is int:
                text = f"The heartbeat's count of {name}, since the agent started."
                yield CounterMetricFamily(f"betawatch_ingest_{name}", text, count)
        text = "The notifications that wait to be delivered."
        waiting = GaugeMetricFamily("betawatch_notifications_waiting", text, labels=["route"])
        backlogs = site_view.store.notifications.backlogs()
        for route in site_view.site.routes:
            waiting.add_metric([route], backlogs[route].messages if route in backlogs else 0)
        yield waiting
        families = {
            name: GaugeMetricFamily(f"betawatch_{name}", text, labels=["asset", *labels])
            for name, (text, *labels) in _GAUGES.items()
        }
        own_alerts = site_view.agent_alerts()
        for name in ("alert_firing", "alert_unacknowledged"):
            text, *keys = _GAUGES[name]
            family = GaugeMetricFamily(f"betawatch_agent_{name}", text, labels=keys)
            for alert in own_alerts:
                family.add_metric([alert.alert, alert.severity], _alert_gauges(alert)[name])
            yield family
        for index, asset in enumerate(site_view.site.assets):
            # As on MQTT, the agent's own are repeated under its first asset.
            for name, labels, value in _samples(
                site_view.summary(asset), [] if index else own_alerts
            ):
                if value is not None:  # A figure that is unknown is absent, never zero.
                    families[name].add_metric([asset, *labels], value)
        yield from families.values()


def _alert_gauges(alert: Alert) -> dict[str, bool]:
    awaits = alert.status in ("unacknowledged", "returned")
    return {"alert_firing": alert.firing, "alert_unacknowledged": awaits}


def _samples(
    summary: AssetSummary, more_alerts: list[Alert]
) -> Iterator[tuple[str, list[str], float | None]]:
    for alert in (*summary.alerts, *more_alerts):
        for name, value in _alert_gauges(alert).items():
            yield name, [alert.alert, alert.severity], value
    if (assessment := summary.assessment) is None:
        return
    yield from (("pf", [key], value) for key, value in assessment.pf)
    yield "beta", [], assessment.beta.predictive
    for quality in ("ok", "provisional", "unreliable"):
        yield "quality", [quality], assessment.quality == quality
    yield "readings", [], assessment.readings
    yield "assessment_timestamp_seconds", [], _seconds(assessment.time)
    for name, sensor in assessment.channels.items():
        yield "reading_timestamp_seconds", [name], _seconds(sensor.last_time)


def _seconds(time: datetime | None) -> float | None:
    return None if time is None else time.timestamp()
