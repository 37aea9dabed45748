"""The figures behind the pages: what is drawn, and what is said of it."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.stats import norm

from betawatch import Assessment
from betawatch.assessment.plot_data import PlotData, Residuals, Spread
from betawatch_adapters.observations import Observation
from betawatch_adapters.web import wording
from betawatch_agent.alerts import Rule
from betawatch_agent.web import charts, sparklines
from betawatch_agent.web.asset_summary import AssetSummary, limits
from betawatch_state.overview import Point

START = datetime(2020, 1, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
RULES = {
    "watch": Rule(metric="beta.predictive", below=4),
    "close": Rule(metric="pf.q90", above=1e-3),
}


def assessment(mean, quality="ok"):
    figures = {"pf": {"mean": mean, "q90": mean and 2 * mean}, "parameters": {}}
    beta = {"predictive": mean and norm.isf(mean)}
    return Assessment(
        asset="bar", time=START, readings=1, quality=quality, notes=[], beta=beta, **figures
    )


def summary(*figures):
    return AssetSummary(asset="bar", assessment=assessment(*figures), alerts=[], rules=RULES)


@pytest.mark.parametrize(
    ("mean", "quality", "status"),
    [
        (1e-6, "ok", "normal"),
        (1e-4, "ok", "pending"),
        (1e-6, "provisional", "computing"),
        (1e-6, "unreliable", "unreliable"),
        (None, "unreliable", "unreliable"),
    ],
)
def test_only_a_sound_figure_within_its_thresholds_is_normal(mean, quality, status):
    assert summary(mean, quality).status == status


@pytest.mark.parametrize(
    ("mean", "alert", "share"),
    [(1e-6, "watch", 1e-6 / norm.sf(4)), (4e-4, "watch", 4e-4 / norm.sf(4)), (1e-2, "close", 20)],
)
def test_the_gauge_is_against_the_highest_threshold_passed_or_else_the_nearest(mean, alert, share):
    gauge = sparklines.gauge(summary(mean))
    assert (gauge.limit.alert, gauge.share) == (alert, pytest.approx(share))
    assert (gauge.needle > sparklines.THRESHOLD) == (share > 1)


def test_unknown_figures_leave_a_gap_and_have_no_trend():
    points = [
        Point(START + i * HOUR, "ok", {"mean": pf, "q50": pf, "q90": pf and 2 * pf})
        for i, pf in enumerate([1e-6, None, 1e-4, 1e-4])
    ]
    traces = charts.history(points, limits(RULES), [])["traces"]
    assert [each["role"] for each in traces] == ["band", "band", "watched", "mean"]
    assert traces[-1]["y"] == [1e-6, 1e-6, None, None, 1e-4, 1e-4]
    assert sparklines.trend(points).ratio == pytest.approx(100)
    assert sparklines.trend(points[:2]) is None


def test_an_earlier_fall_hides_no_rise():
    means = [1e-3, 1e-9, 1e-9, 1e-7, 1e-5]
    trend = sparklines.trend(
        [Point(START + i * HOUR, "ok", {"mean": x}) for i, x in enumerate(means)]
    )
    assert (trend.ratio, trend.over) == (pytest.approx(1e4), 2 * HOUR)


def test_a_density_is_recovered_from_its_quantiles():
    levels = np.linspace(0.005, 0.995, 41)
    spread = Spread(
        beta=list(norm.ppf(levels, 3, 0.4)), parameters={"a": list(np.exp(norm.ppf(levels) / 2))}
    )
    data = PlotData(levels=list(levels), prior=Spread(), posterior=spread)
    [drawn] = charts.parameter(data, "a")["traces"]
    exact = norm.pdf(2 * np.log(drawn["x"])) / drawn["x"]
    assert drawn["y"] == pytest.approx(exact / exact.max(), abs=0.02)
    [drawn] = charts.distribution(data, [])["traces"]
    beta = norm.isf(drawn["x"])
    exact = norm.pdf(beta, 3, 0.4) * drawn["x"] / norm.pdf(beta)
    assert drawn["y"] == pytest.approx(exact / exact.max(), abs=0.02)


def test_a_long_history_keeps_its_ends_and_what_changed_an_alert(store):
    with store.transaction():
        for i in range(3000):
            text = assessment(0.5 if i == 1234 else 1e-6).model_dump_json()
            store.assessments.add("bar", START + i * HOUR, text, pinned=i == 1234)
    points = store.overview.history("bar", None, 50)
    assert len(points) <= 53
    assert (points[0].time, points[-1].time) == (START, START + 2999 * HOUR)
    assert max(each.pf["mean"] for each in points) == 0.5
    assert store.overview.history("bar", START + 9000 * HOUR, 50) == points[-1:]


def test_many_readings_are_drawn_by_their_extremes_and_listed_in_pages(store):
    values = [{1234: 99.0, 2345: -99.0}.get(i, i % 7) for i in range(3000)]
    rows = [Observation({"S": x}, START + i // 3 * HOUR) for i, x in enumerate(values)]
    store.readings.append("bar", rows, received=START)
    readings, complete = store.overview.series("bar", "S", None, 200)
    assert not complete
    assert len(readings) <= 200
    assert {99, -99} < {each.value for each in readings}
    for channel in (None, "S"):
        listed, last = [], None
        while page := store.overview.readings("bar", channel=channel, before=last, count=500):
            listed, last = listed + [each.id for each in page], page[-1].id
        assert sorted(listed) == list(range(1, 3001))


@pytest.mark.parametrize(
    ("said", "text"),
    [
        (wording.number(9.996e-5), "1.00 × 10<sup>−4</sup>"),
        (wording.number(2.5e10, 2), "2.5 × 10<sup>10</sup>"),
        (wording.number(-0.0999999), "−0.100"),
        (wording.number(None), "unknown"),
        (wording.prose("<b> of s1e-05 is 5e-05."), "&lt;b&gt; of s1e-05 is 5 × 10<sup>−5</sup>."),
        (wording.odds(3.2e-4), "1 in 3,100"),
        (wording.period("50y"), "in 50 years"),
        (wording.period("1d"), "per day"),
    ],
)
def test_figures_are_worded_without_changing_them(said, text):
    plain = str(said).replace('<span class="unbroken">', "").replace("</span>", "")
    assert plain.replace("&#8239;", " ") == text


def test_a_residual_far_off_the_scale_is_marked_at_its_edge_and_flattens_no_other():
    scores, values = [0.5, -2.5, -5, 250], [12.2, 11, 10, 114]
    residuals = Residuals(
        times=[0, 1, 2, 3], values=values, scores=scores, expected=[0.3, -0.3, -1, 1], count=4
    )
    for chart in (charts.probability_plot(residuals), charts.residual_plot(residuals)):
        marked = {each["role"]: each["text"] for each in chart["traces"][1:]}
        assert marked == {"dots": ["12.2", "11"], "stray": ["10"], "over": ["114"]}
        assert 5 < chart["traces"][-1]["y"][0] < chart["y"]["range"][1] < 10


def test_residuals_that_share_one_time_are_drawn_side_by_side():
    scores = [0.5, -1, 1]
    residuals = Residuals(times=[9] * 3, values=scores, scores=scores, expected=scores, count=3)
    assert list(charts.residual_plot(residuals)["traces"][1]["x"]) == [1, 2, 3]
