"""What machines watch the agent by: ``/healthz``, and ``/metrics`` for Prometheus."""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from fastapi import APIRouter, Response
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.registry import Collector

from betawatch_adapters.web.guard import OPEN
from betawatch_agent.web.board import Board
from betawatch_agent.web.situation import Situation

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


def monitoring(board: Board) -> APIRouter:
    router = APIRouter()

    @router.get(OPEN, responses={503: {}}, openapi_extra={"security": []})
    def health(response: Response) -> dict[Literal["status"], Literal["ok", "failing"]]:
        """Whether readings can be received and stored. It says nothing of the structures."""
        failing = board.trouble is not None
        response.status_code = 503 if failing else 200
        return {"status": "failing" if failing else "ok"}

    @router.get(
        "/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}}
    )
    def metrics() -> Response:
        return Response(generate_latest(_Figures(board)), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router


class _Figures(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        board = self._board
        text = "1 while readings can be received and stored."
        yield GaugeMetricFamily("betawatch_healthy", text, board.trouble is None)
        for name, count in board.health().items():
            if type(count) is int:
                text = f"The heartbeat's count of {name}, since the agent started."
                yield CounterMetricFamily(f"betawatch_ingest_{name}", text, count)
        text = "The notifications that wait to be delivered."
        waiting = GaugeMetricFamily("betawatch_notifications_waiting", text, labels=["route"])
        backlogs = board.store.notifications.backlogs()
        for route in board.site.routes:
            waiting.add_metric([route], backlogs[route].messages if route in backlogs else 0)
        yield waiting
        families = {
            name: GaugeMetricFamily(f"betawatch_{name}", text, labels=["asset", *labels])
            for name, (text, *labels) in _GAUGES.items()
        }
        for situation in map(board.situation, board.site.assets):
            for name, labels, value in _samples(situation):
                if value is not None:  # A figure that is unknown is absent, never zero.
                    families[name].add_metric([situation.asset, *labels], value)
        yield from families.values()


def _samples(situation: Situation) -> Iterator[tuple[str, list[str], float | None]]:
    for alert in situation.alerts:
        labels = [alert.alert, alert.severity]
        yield "alert_firing", labels, alert.firing
        yield "alert_unacknowledged", labels, alert.status in ("unacknowledged", "returned")
    if (assessment := situation.assessment) is None:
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
