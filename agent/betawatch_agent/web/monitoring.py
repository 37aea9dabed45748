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
from betawatch_agent.web.site_view import SiteView

_Sample = tuple[str, list[str], float | None]  # a gauge, its labels' values, and its value
_FIRING, _AWAITED = "1 while the alert fires, even if shelved.", "1 while it awaits an operator."
_GAUGES = {
    "pf": ("The failure probability: its mean and quantiles.", "asset", "statistic"),
    "beta": ("The predictive reliability index.", "asset"),
    "quality": ("1 for the assessment's quality, 0 for the others.", "asset", "quality"),
    "model_check": ("1 for the model check's verdict, 0 for the others.", "asset", "verdict"),
    "model_finding": ("The occasions of a finding of the model check.", "asset", "channel", "kind"),
    "readings": ("The readings that the assessment counts.", "asset"),
    "assessment_timestamp_seconds": ("When the assessment last changed.", "asset"),
    "reading_timestamp_seconds": ("The time of a channel's latest reading.", "asset", "channel"),
    "alert_firing": (_FIRING, "asset", "alert", "severity"),
    "alert_unacknowledged": (_AWAITED, "asset", "alert", "severity"),
    "agent_alert_firing": (_FIRING, "alert", "severity"),
    "agent_alert_unacknowledged": (_AWAITED, "alert", "severity"),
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
            name: GaugeMetricFamily(f"betawatch_{name}", text, labels=labels)
            for name, (text, *labels) in _GAUGES.items()
        }
        for name, labels, value in _samples(site_view):
            if value is not None:  # A figure that is unknown is absent, never zero.
                families[name].add_metric(labels, value)
        yield from families.values()


def _samples(site_view: SiteView) -> Iterator[_Sample]:
    own = site_view.agent_alerts()
    yield from _alert_samples(own, "agent_alert")
    if first := site_view.site.first_asset:  # As on MQTT, it repeats them.
        yield from _alert_samples(own, "alert", first)
    for summary in map(site_view.summary, site_view.site.assets):
        yield from _alert_samples(summary.alerts, "alert", asset := summary.asset)
        if (assessment := summary.assessment) is None:
            continue
        yield from (("pf", [asset, key], value) for key, value in assessment.pf)
        yield "beta", [asset], assessment.beta.predictive
        for quality in ("ok", "provisional", "unreliable"):
            yield "quality", [asset, quality], assessment.quality == quality
        for verdict in ("passed", "failed", "untested"):
            yield "model_check", [asset, verdict], assessment.model_check.verdict == verdict
        found = {(x.channel, x.kind): x.occasions for x in assessment.model_check.findings}
        yield from (("model_finding", [asset, *key], count) for key, count in found.items())
        yield "readings", [asset], assessment.readings
        yield "assessment_timestamp_seconds", [asset], _seconds(assessment.time)
        for name, sensor in assessment.channels.items():
            yield "reading_timestamp_seconds", [asset, name], _seconds(sensor.last_time)


def _alert_samples(alerts: list[Alert], prefix: str, *asset: str) -> Iterator[_Sample]:
    for alert in alerts:
        labels = [*asset, alert.alert, alert.severity]
        yield f"{prefix}_firing", labels, alert.firing
        yield f"{prefix}_unacknowledged", labels, alert.status in ("unacknowledged", "returned")


def _seconds(time: datetime | None) -> float | None:
    return None if time is None else time.timestamp()
