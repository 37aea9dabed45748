"""Describes each chart as data. ``charts.js`` gives each role its look, and draws it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from html import escape
from itertools import groupby, pairwise
from math import log10
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri

from betawatch.arrays import Array
from betawatch.assessment.plot_data import PlotData, Residuals
from betawatch.assessment.result import Figure, Forecast, Place
from betawatch_adapters.web.wording import percentile, reading, statistic
from betawatch_agent.alerts import Alert, Rule
from betawatch_agent.web.asset_summary import Limit
from betawatch_state.overview import Point, Reading

Chart = dict[str, Any]
Trace = dict[str, Any]
Figures = Mapping[str, Sequence[Figure]]  # by the keys of ``Assessment.pf``

EDGE = 7  # A residual beyond this is drawn here, or it would flatten the rest.
SURPRISE = 0.01  # One is marked if a model that fits gives any as large with this probability.


def history(
    points: Sequence[Point], limits: Sequence[Limit], fired: Sequence[Alert]
) -> Chart | None:
    """Each assessment holds until the next, so the lines go in steps."""
    steps = [(time, a.pf) for a, b in pairwise(points) for time in (a.time, b.time)]
    figures = {key: [pf.get(key) for _, pf in steps] for key in points[-1].pf}
    doubtful = [(p.time, p.pf["mean"]) for p in points if p.quality == "unreliable"]
    heights = {limit.alert: limit.pf for limit in limits}
    return _pf_chart(
        [
            *_pf_traces([time for time, _ in steps], figures, limits),
            _trace("doubtful", "unreliable", [each for each in doubtful if each[1]]),
            _trace("fired", "alert fired", _on_the_line(fired, heights, points)),
        ],
        limits,
    )


def forecast(future: Forecast, limits: Sequence[Limit]) -> Chart | None:
    dates = {name: remaining.date for name, remaining in future.alerts.items()}
    reached = [(dates[each.alert], each.pf) for each in limits if dates.get(each.alert)]
    traces = _pf_traces(future.times, future.pf, limits)
    return _pf_chart([*traces, _trace("fired", "threshold reached", reached)], limits)


def distribution(data: PlotData, limits: Sequence[Limit]) -> Chart | None:
    """Return the density of log Pf, before the readings and after."""
    prior, posterior = (
        _density(data.levels, log_ndtr(-np.array(spread.beta)) / np.log(10))
        for spread in (data.prior, data.posterior)
    )
    traces = _before_and_after([(10**x, y) for x, y in prior], [(10**x, y) for x, y in posterior])
    shown = [x for trace in traces for x in trace["x"]] + [limit.pf for limit in limits]
    axis = {"kind": "pf", "range": _decades(shown)}
    return _chart(axis, {"kind": "density"}, traces, _lines(limits)) if posterior else None


def parameter(data: PlotData, name: str) -> Chart | None:
    prior, posterior = (
        _density(data.levels, np.array(spread.parameters.get(name, [])))
        for spread in (data.prior, data.posterior)
    )
    traces = _before_and_after(prior, posterior)
    return _chart({"kind": "number"}, {"kind": "density"}, traces) if posterior else None


def readings(
    counted: Sequence[Reading],
    excluded: Sequence[Reading],
    rules: Mapping[str, Rule],
    complete: bool,
    kind: str,
) -> Chart | None:
    numbers = [(r.time, r.value) for r in counted if not isinstance(r.value, Mapping)]
    bounds = [(r.time, r.value) for r in counted if isinstance(r.value, Mapping)]
    plain = ("dots", "reading") if complete else ("extremes", "highs and lows")
    traces = [_trace(*plain, numbers)] + [
        _trace(side, f"known to be {side}", [(t, ends[side]) for t, ends in bounds if side in ends])
        for side in ("above", "below")
    ]
    # An error code of -9999 would flatten the rest, so such readings are marked along the foot.
    crosses = _trace("excluded", "not counted", [(each.time, 0) for each in excluded])
    crosses["text"] = [reading(each.value) for each in excluded]
    lines = [_line(name, rule.severity, rule.threshold) for name, rule in rules.items()]
    scale = {"kind": kind, "visible": any(trace["x"] for trace in traces)}
    return _chart({"kind": "time"}, scale, [*traces, crosses], lines)


def probability_plot(residuals: Residuals) -> Chart | None:
    """Return each residual against the one that its rank would have if the model fitted."""
    reach = max(2, *map(abs, residuals.expected))
    ideal = _trace("ideal", "a perfect fit", [(-reach, -reach), (reach, reach)])
    axis = {"kind": "score", "title": "residual expected for its rank, in σ"}
    return _residual_chart(axis, [round(x, 3) for x in residuals.expected], residuals, ideal)


def residual_plot(residuals: Residuals) -> Chart | None:
    """Readings that all have one time, as from a file with none, are drawn in their order."""
    along: Sequence[object] = [datetime.fromtimestamp(each, UTC) for each in residuals.times]
    axis = {"kind": "time", "title": "time of the reading"}
    if len(along) > 1 and along[0] == along[-1]:
        along, axis = range(1, len(along) + 1), {"kind": "number", "title": "in the order read"}
    ideal = _trace("ideal", "as predicted", [(along[0], 0), (along[-1], 0)])
    return _residual_chart(axis, along, residuals, ideal)


def _residual_chart(
    axis: Mapping[str, object], along: Sequence[object], residuals: Residuals, ideal: Trace
) -> Chart | None:
    scores = np.array(residuals.scores)
    drawn, size = scores.clip(-EDGE, EDGE).round(3), np.abs(scores)
    limit = min(EDGE, -ndtri(SURPRISE / 2 / residuals.count))
    traces = [ideal]
    for role, name, chosen in (
        ("dots", "reading", size <= limit),
        ("stray", "far from its prediction", (limit < size) & (size <= EDGE)),
        ("over", "off the scale, above", scores > EDGE),
        ("under", "off the scale, below", scores < -EDGE),
    ):
        picks = np.flatnonzero(chosen).tolist()
        trace = _trace(role, name, [(along[i], float(drawn[i])) for i in picks])
        trace["text"] = [f"{residuals.values[i]:.6g}" for i in picks]
        traces.append(trace | {"hoverinfo": "x+y+text"})
    reach = max(3, *np.abs(drawn).tolist()) + 0.8
    return _chart(
        axis, {"kind": "score", "title": "residual, in σ", "range": (-reach, reach)}, traces
    )


def places(along: Sequence[Place]) -> Chart | None:
    """Return β against the first coordinate."""
    coordinate, *others = along[0].at
    spots = sorted(along, key=lambda place: place.at[coordinate])
    trace = _trace("dots" if others else "mean", "β", [(p.at[coordinate], p.beta) for p in spots])
    axis = {"kind": "number", "title": escape(coordinate)}
    return _chart(axis, {"kind": "number", "title": "β"}, [trace])


def _pf_chart(traces: Sequence[Trace], limits: Sequence[Limit]) -> Chart | None:
    if not (lines := [y for each in traces if each["role"] != "band" for y in each["y"] if y]):
        return None
    # The band's lower edge may be many decades down, where nobody needs to look.
    floor = min(lines) / 100
    band = [y for each in traces for y in each["y"] if y and y > floor]
    axis = {"kind": "pf", "range": _decades([*band, *(limit.pf for limit in limits)])}
    return _chart({"kind": "time"}, axis, traces, _lines(limits))


def _pf_traces(
    times: Sequence[datetime], figures: Figures, limits: Sequence[Limit]
) -> Iterator[Trace]:
    quantiles = sorted(figures.keys() - {"mean"}, key=percentile)
    if quantiles and figures[quantiles[0]] != figures[quantiles[-1]]:
        low, high = quantiles[0], quantiles[-1]
        name = f"{statistic(low).split()[0]} to {statistic(high)}"
        rows = zip(times, figures[low], figures[high], strict=True)
        for known, group in groupby(rows, key=all):
            if known and (run := list(group)):
                outline = [(t, y) for t, y, _ in run] + [(t, y) for t, _, y in reversed(run)]
                yield _trace("band", name, outline)
    watched = {limit.key for limit in limits}
    for key in [*(each for each in quantiles if each in watched), "mean"]:
        role = "mean" if key == "mean" else "watched"
        yield _trace(role, statistic(key), zip(times, figures[key], strict=True))


def _on_the_line(
    fired: Sequence[Alert], heights: Mapping[str, float], points: Sequence[Point]
) -> Iterator[tuple[datetime, Figure]]:
    """Place each firing on its threshold or, if that is not one of Pf, on the mean."""
    for alert in fired:
        if earlier := [point for point in points if point.time <= alert.time]:
            yield alert.time, heights.get(alert.alert, earlier[-1].pf["mean"])


def _density(levels: Sequence[float], quantiles: Array) -> list[tuple[float, float]]:
    """Differentiate against the normal score, along which quantiles are nearly straight."""
    if len(set(quantiles)) < 3:
        return []
    quantiles, first = np.unique(quantiles, return_index=True)
    scores = ndtri(np.array(levels)[first])
    slopes = np.abs(np.gradient(quantiles, scores))
    slopes[1:-1] = np.convolve(slopes, [0.25, 0.5, 0.25], "valid")  # Sampled quantiles jitter.
    density = np.exp(-(scores**2) / 2) / slopes
    return list(zip(quantiles.tolist(), (density / density.max()).tolist(), strict=True))


def _before_and_after(
    prior: Iterable[tuple[float, float]], posterior: Iterable[tuple[float, float]]
) -> list[Trace]:
    return [
        _trace("prior", "prior, before any reading", prior),
        _trace("posterior", "posterior, now", posterior),
    ]


def _decades(probabilities: Iterable[float]) -> tuple[float, float]:
    powers = [log10(each) for each in probabilities if each] or [0]
    margin = 0.3 + (max(powers) - min(powers)) / 25
    return min(powers) - margin, min(0.02, max(powers) + margin)


def _lines(limits: Sequence[Limit]) -> list[dict[str, object]]:
    return [_line(x.alert, x.severity, x.pf, statistic(x.key)) for x in limits]


def _line(alert: str, tone: str, value: float, of: str = "readings") -> dict[str, object]:
    name = f"{alert}, on the {of}"
    return {"label": escape(alert), "name": name, "tone": tone, "value": value}  # Plotly reads HTML


def _trace(role: str, name: str, points: Iterable[tuple[object, object]]) -> Trace:
    pairs = list(points)
    return {"role": role, "name": name, "x": [x for x, _ in pairs], "y": [y for _, y in pairs]}


def _chart(
    x: Mapping[str, object],
    y: Mapping[str, object],
    traces: Iterable[Trace],
    limits: Sequence[object] = (),
) -> Chart | None:
    drawn = [trace for trace in traces if trace["x"]]
    return {"x": x, "y": y, "traces": drawn, "limits": limits} if drawn else None
