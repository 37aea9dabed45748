"""All that a page or the report shows of one asset, each part read when it is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import dropwhile
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from betawatch.assessment.plot_data import PlotData, Residuals
from betawatch.assessment.result import Finding
from betawatch.series.health import Sensor
from betawatch.series.segments import Change
from betawatch_agent.alerts import Alert
from betawatch_agent.site.settings import Asset
from betawatch_agent.web import charts
from betawatch_agent.web.asset_summary import AssetSummary, limits
from betawatch_agent.web.charts import Chart
from betawatch_state.corrections import Confirmed, Correction
from betawatch_state.overview import Point, Reading
from betawatch_state.store import Store

POINTS = 400  # About as many as a chart has room for.


class Shift(NamedTuple):
    parameter: str
    expected: float  # the prior's median
    found: float
    surprise: float  # how far apart they are, in the prior's standard deviations


@dataclass
class AssetView:
    summary: AssetSummary
    asset: Asset
    store: Store
    since: datetime | None = None

    def __post_init__(self) -> None:
        self.name, self.assessment = self.summary.asset, self.summary.assessment
        self.limits = limits(self.asset.alerts)

    @cached_property
    def plot_data(self) -> PlotData | None:
        """It is withheld with the figures, as it may be older than they are."""
        return None if self.summary.figure("pf.mean") is None else self._stored_plot_data()

    def _stored_plot_data(self) -> PlotData | None:
        text = self.store.portraits.load(self.name)
        return PlotData.model_validate_json(text) if text else None

    @cached_property
    def corrections(self) -> list[Correction]:
        return self.store.corrections.of(self.name)

    @staticmethod
    def began(confirmed: Confirmed) -> datetime:
        return Change(**confirmed.change).since

    @cached_property
    def start(self) -> datetime | None:
        return self.store.corrections.start(self.name)

    @cached_property
    def findings(self) -> dict[str, list[Finding]]:
        """By channel, and first those by which Pf is too low."""
        found: dict[str, list[Finding]] = {}
        findings = self.assessment.model_check.findings if self.assessment else []
        for each in sorted(findings, key=lambda each: each.pf != "too low"):
            found.setdefault(each.channel, []).append(each)
        return found

    @cached_property
    def residuals(self) -> dict[str, Residuals]:
        """They outlast the figures, since they may show which reading took those away."""
        data = self.plot_data or (self._stored_plot_data() if self.findings else None)
        stored = data.residuals if data else {}
        return {name: x for name, x in stored.items() if x.scores and name in self.asset.channels}

    @property
    def checked_channels(self) -> list[str]:
        """Those with findings first."""
        return list(dict.fromkeys([*self.findings, *self.residuals]))

    @cached_property
    def sensors(self) -> dict[str, Sensor | None]:
        """The channels, the troubled ones first."""
        known = self.assessment.channels if self.assessment else {}
        troubled = [name for name, each in known.items() if each.fault or each.changed]
        troubled += self.findings
        names = sorted(self.asset.channels, key=lambda name: name not in troubled)
        return {name: known.get(name) for name in names}

    @property
    def faults(self) -> list[str]:
        return [name for name, each in self.sensors.items() if each and each.fault]

    @property
    def last_reading(self) -> datetime | None:
        """A sensor that sends its error code, or is frozen, does not make the data fresh."""
        heard = [each for each in self.sensors.values() if each and each.last_time]
        if not heard:
            return self.store.readings.last_received(self.name)
        times = [each.last_time for each in heard if each.fault in (None, "silent")]
        return max(filter(None, times), default=None)

    @property
    def shifts(self) -> list[Shift]:
        """The parameters that the readings have moved beyond their priors, the furthest first."""
        if not (self.assessment and self.plot_data) or self.assessment.quality == "unreliable":
            return []
        scores, shifts = ndtri(self.plot_data.levels), []
        for name, prior in self.plot_data.prior.parameters.items():
            if (found := self.summary.figure(f"parameters.{name}.mean")) is not None:
                low, expected, high = np.interp([-1, 0, 1], scores, prior).tolist()
                if not low <= found <= high and low < high:
                    surprise = 2 * abs(found - expected) / (high - low)
                    shifts.append(Shift(name, expected, found, surprise))
        return sorted(shifts, key=lambda shift: -shift.surprise)

    @property
    def prior_pf(self) -> float | None:
        """Only of a model with no parameters, whose Pf is one number."""
        beta = self.plot_data.prior.beta if self.plot_data and not self.asset.parameters else []
        return float(ndtr(-np.median(beta))) if beta else None

    def latest(self, channel: str) -> Reading | None:
        return self.store.overview.latest(self.name, channel)

    def events(self, count: int | None = None) -> list[Alert]:
        return [*map(Alert.model_validate_json, self.store.overview.events(self.name, count))]

    def points(self, count: int = POINTS) -> list[Point]:
        """Return Pf from the start of the period until now."""
        points = self.store.overview.history(self.name, self.since, count)
        points = list(dropwhile(_is_awaited, points))
        if self.assessment is None or not points:
            return []
        if self.since:
            points[0] = replace(points[0], time=max(points[0].time, self.since))
        now = max(datetime.now(UTC), points[-1].time)
        return [*points, Point(now, self.assessment.quality, dict(self.assessment.pf))]

    def why_excluded(self, reading: Reading) -> str | None:
        channel = self.asset.channels.get(reading.channel)
        if reading.retracted:
            return "retracted"
        if self.start and reading.time < self.start:
            return "before the fresh start"
        if channel is None:
            return "no longer a channel"
        valid = isinstance(reading.value, Mapping) or channel.accepts(np.asarray(reading.value))
        return None if valid else "not valid"

    def history_chart(self) -> Chart | None:
        fired = [each for each in self.events(POINTS) if each.event == "fired"]
        fired = [each for each in fired if each.kind == "structural"]
        return charts.history(points, self.limits, fired) if (points := self.points()) else None

    def forecast_chart(self) -> Chart | None:
        future = self.assessment and self.assessment.forecast
        return charts.forecast(future, self.limits) if future else None

    def distribution_chart(self) -> Chart | None:
        return charts.distribution(self.plot_data, self.limits) if self.plot_data else None

    def parameter_chart(self, name: str) -> Chart | None:
        return charts.parameter(self.plot_data, name) if self.plot_data else None

    def places_chart(self) -> Chart | None:
        along = self.assessment and self.assessment.places
        return charts.places(along) if along else None

    def residual_charts(self, channel: str) -> tuple[Chart | None, Chart | None]:
        residuals = self.residuals[channel]
        return charts.probability_plot(residuals), charts.residual_plot(residuals)

    def readings_chart(self, channel: str) -> tuple[Chart | None, bool]:
        """Return it, and whether it has every reading of the period."""
        readings, complete = self.store.overview.series(self.name, channel, self.since, POINTS)
        if len(readings) < 2:
            return None, complete
        counted = [each for each in readings if not self.why_excluded(each)]
        excluded = [each for each in readings if self.why_excluded(each)]
        rules = {name: rule for name, rule in self.asset.alerts.items() if rule.channel == channel}
        kind = "detection" if self.asset.channels[channel].detects else "number"
        return charts.readings(counted, excluded, rules, complete, kind), complete


def _is_awaited(point: Point) -> bool:
    return point.quality == "provisional" and point.pf["mean"] is None
