"""Whether the model fits its readings. The truth is what each test plants."""

import csv
import re
import tomllib
from datetime import UTC, datetime, timedelta
from itertools import groupby, islice
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import betawatch as bw
from benchmarks.model_checks import (
    BUILT,
    RIGHT,
    WRONG,
    Follower,
    Stream,
    follow,
    gauge,
    load,
    wander,
)
from betawatch.series import storage
from tests.reference import normal
from tests.updaters import settled, updater

ROOT = Path(__file__).parents[2]
START = BUILT.timestamp()


def case(folder):
    """Return a site's model, and its readings with their times."""
    (keys,) = tomllib.loads((folder / "site.toml").read_text())["assets"].values()
    keys.pop("alerts", None)
    for channel in keys["channels"].values():
        channel.pop("unit", None)
    rows = list(csv.DictReader((folder / "readings.csv").read_text().splitlines()))
    times = [datetime.fromisoformat(row.pop("time")) for row in rows if "time" in row]
    numbers = [name for name in rows[0] if name != "proof"]
    readings = {name: [float(row[name] or "nan") for row in rows] for name in numbers}
    return bw.Model(**keys), readings, times or None


def loads(count, seed=0):
    return np.random.default_rng(seed).normal(100, 10, count).round(1)


class Gauge(Follower):
    """An asset that is read hourly."""

    def __init__(self, keys):
        super().__init__(bw.Model(limit_state="200 - S", built=BUILT, **keys))
        self.hours = 0

    def read(self, **readings):
        count = len(next(iter(readings.values())))
        self.statistics.add(readings, START + 3600.0 * (self.hours + np.arange(count)))
        self.hours += count
        return self.check(START + 3600.0 * (self.hours - 1))

    def each(self, values):
        return [self.read(S=[value]) for value in values]


def kinds(check):
    return [finding.kind for finding in check.findings]


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("wrong_unit_measure", "outlier", "is 80, at .* about 8.0.* 10 times"),
        ("prior_conflict", "prior", r"mu at about 125\.3, but its prior is normal \(mean 60"),
        ("scatter_three_times_stated", "scatter", "scatter (2.9|3.0) times"),
        ("heavy_tail_as_normal", "distribution", "further on the high side.*betawatch compare"),
        ("reading_beyond_capacity", "outlier", "is 205, at"),
        ("drift_correlation_auto", "trend", "drifted up"),
        ("safe_step_memory_auto", "change", "towards safety"),
    ],
)
def test_each_known_misfit_gets_one_finding_that_names_its_cause(name, kind, words):
    model, readings, times = case(ROOT / "tests" / "cases" / "misfits" / name)
    check = bw.assess(model, readings, times=times).model_check
    (finding,) = check.findings
    assert (check.verdict, finding.kind, finding.pf) == ("failed", kind, "too low")
    assert re.search(words, finding.summary)


def test_the_verdict_is_untested_until_there_is_a_reading():
    monitor = bw.Monitor(bw.Model(limit_state="200 - S", **load(std=10)))
    assert monitor.assess().model_check.verdict == "untested"
    monitor.add({"S": 104})
    assert monitor.assess().model_check.verdict == "passed"


@pytest.mark.parametrize("name", RIGHT)
def test_readings_from_the_model_itself_pass(name):
    stream = RIGHT[name]
    ((_, check),) = follow(stream._replace(length=min(stream.length, 1500)), 0, is_planted=True)
    assert check.verdict == "passed"


@pytest.mark.parametrize("seed", [4000, 4006, 4007])
def test_a_suspect_that_proves_innocent_leaves_no_finding(seed):
    checks = follow(RIGHT["Gumbel"], seed)
    assert {check.verdict for _, check in islice(checks, 5)} == {"passed"}


@pytest.mark.parametrize("name", WRONG)
def test_a_planted_misfit_is_named_and_a_harmless_one_passes(name):
    kind, stream = WRONG[name]
    ((_, check),) = follow(stream, 0, is_planted=True)
    assert kinds(check) == ([kind] if kind else [])


def test_a_million_rounded_readings_pass_and_keep_a_small_sample():
    asset = Gauge(load(change_test=False))
    assert asset.read(S=loads(10**6).round()).verdict == "passed"
    assert len(asset.statistics.state(0).series["S"].sample.kept().rows) < 500


def test_the_very_assessment_that_a_stray_reading_moves_has_failed():
    asset = Gauge(load())
    assert asset.read(S=loads(3000)).verdict == "passed"
    *before, stray, after, second = asset.each([*loads(20, 1), 30, 101, 1010])
    assert {each.verdict for each in before} == {"passed"}
    assert [each.findings[0].occasions for each in (stray, after, second)] == [1, 1, 2]
    assert "is 1010, at 2000-05-05 22:00 UTC" in second.findings[0].summary
    assert asset.read(S=loads(5000, 2)).findings[0].occasions == 2


def test_a_stray_reading_that_comes_too_late_for_its_place_is_still_seen():
    (asset := Gauge(load())).read(S=loads(3000))
    asset.statistics.add({"S": 300}, START + 10)
    assert "is 300, at 2000-01-01 00:00" in asset.check(START + 1e8).findings[0].summary


@pytest.mark.parametrize("value", [1e9, -9999, 0])
def test_a_wild_reading_is_blamed_though_it_has_widened_the_scatter(value):
    (finding,) = Gauge(load("gumbel")).read(S=[*loads(7) / 2 + 50, value]).findings
    assert (finding.kind, finding.occasions) == ("outlier", 1)
    assert f"is {value:g}, at" in finding.summary


@pytest.mark.parametrize(
    ("factor", "hint"), [(-1, "other sign"), (1 / 25.4, "inches"), (1e3, "1,000")]
)
def test_a_likely_slip_is_suggested(factor, hint):
    check = Gauge(gauge("a", 0.1)).read(x=[10.1, 9.9, 10 * factor, 10.05])
    assert hint in check.findings[0].summary


@pytest.mark.parametrize("factor", [10, 1000])
def test_readings_that_are_all_in_another_unit_conflict_with_the_prior(factor):
    values = factor * 10 + np.array([0.1, -0.2, 0.3, 0])
    (finding,) = Gauge(gauge("a", 0.3)).read(x=values).findings
    assert finding.kind == "prior"
    assert f"{factor:,} times" in finding.summary


def test_a_reading_that_is_wild_only_for_its_covariate_or_its_neighbours_is_kept_in_mind():
    rng = np.random.default_rng(0)
    warmth, wrong = rng.uniform(-10, 30, 3000), np.arange(3000) == 700
    warmth[wrong] = 10
    sensed = 10 + 0.1 * warmth + rng.normal(0, 0.05, 3000) + 0.6 * wrong
    first = Gauge(gauge("a + b * T", 0.05, T={"covariate": True})).read(x=sensed, T=warmth)
    slow = 100 + 10 * wander(rng, 3000, np.exp(-0.01))
    slow[wrong] -= 25 * np.sign(slow[wrong] - 100)
    second = Gauge(load(std=10, correlation_time="100h")).read(S=slow)
    for check in first, second:
        assert [(each.kind, each.occasions) for each in check.findings] == [("outlier", 1)]
        assert "2000-01-30 04:00" in check.findings[0].summary


def test_an_open_block_is_checked_by_its_bound():
    asset = Gauge(load("gumbel", block={"every": "1d", "take": "max"}))
    assert asset.read(S=stats.gumbel_r(70.7, 7.8).rvs(24 * 30 + 3, 0)).verdict == "passed"
    assert "is above 400" in asset.read(S=[400]).findings[0].summary


def test_a_reading_that_the_distribution_rules_out_is_a_finding():
    (finding,) = Gauge(load("lognormal")).read(S=[*loads(20), -3]).findings
    assert (finding.kind, "such as -3" in finding.summary) == ("outlier", True)
    (finding,) = Gauge(RIGHT["discrete"].keys).read(S=[0, 50, 0, 0, 25, 0, 50, 0, 0]).findings
    assert "is 25, at" in finding.summary


def test_only_readings_that_count_are_checked():
    assert Gauge(load(valid=[0, 200])).read(S=[*loads(20), 999]).verdict == "passed"
    asset = Gauge(load(memory="100h"))
    asset.read(S=[*loads(200), 300, *loads(95, 1)])
    assert [each.verdict for each in asset.each(loads(6, 2))] == ["failed"] * 4 + ["passed"] * 2


def test_a_stuck_sensor_is_remembered_after_it_has_recovered():
    record = [*loads(500), *[93.7] * 1000, *loads(3000, 1)]
    (finding,) = (asset := Gauge(load())).read(S=record).findings
    assert (finding.kind, finding.pf, finding.occasions) == ("stuck", "too low", 1)
    assert "93.7 for 1,000 readings" in finding.summary
    assert asset.each([101.2] * 12)[-1].findings[0].occasions == 2
    assert Gauge(load(frozen=10)).read(S=record).verdict == "passed"


def test_a_coarse_or_discrete_channel_is_not_stuck_for_repeating():
    coarse = np.random.default_rng(0).normal(10, 0.2, 2000).round()
    assert Gauge(gauge("a", 0.2)).read(x=coarse).verdict == "passed"
    assert Gauge(RIGHT["discrete"].keys).read(S=[0] * 60 + [50] + [0] * 20).verdict == "passed"


def test_a_long_tail_is_found_among_many_ordinary_readings():
    values = loads(100_000)
    values[500::2500] = 140 + np.random.default_rng(1).exponential(3, 40).round(1)
    (finding,) = Gauge(load()).read(S=values).findings
    assert (finding.kind, finding.pf) == ("distribution", "too low")


def test_variables_that_are_not_correlated_as_stated_are_found():
    check = Gauge(RIGHT["correlated variables"].keys).read(S=loads(100), U=loads(100, 1) / 10 - 5)
    assert "one of 0.6" in check.findings[0].summary


def test_incredible_misses_and_a_stray_data_set_are_found():
    assert kinds(Gauge(RIGHT["detections"].keys).read(x=[False] * 60)) == ["prior"]
    sets = [{"estimate": [x], "covariance": [[9.0]]} for x in (*loads(8), 220, 99)]
    (finding,) = Gauge(RIGHT["data sets"].keys).read(S=sets).findings
    assert "is 220, at data set 9" in finding.summary


def test_a_step_towards_danger_is_what_an_automatic_memory_allows():
    stepped = loads(600) + 25 * (np.arange(600) >= 400)
    assert Gauge(load(memory="auto")).read(S=stepped).verdict == "passed"
    assert kinds(Gauge(load()).read(S=stepped)) == ["trend"]
    assert kinds(Gauge(load(memory="auto")).read(S=loads(1500) + np.arange(1500) / 30)) == ["trend"]


def test_a_finding_that_is_slow_to_become_clear_does_not_flicker():
    checks = Gauge(load(std=10)).each(100 + 1.4 * (loads(250) - 100))
    assert [key for key, _ in groupby(map(kinds, checks))] == [[], ["scatter"]]


@pytest.mark.parametrize("keys", [{}, {"memory": "900h", "correlation_time": "auto"}])
def test_batching_and_a_checkpoint_change_neither_the_sample_nor_the_findings(keys):
    values = loads(2500)
    values[2000] = 300
    whole, parts = Gauge(load(**keys)), Gauge(load(**keys))
    expected = whole.read(S=values)
    for part in np.split(values, [1, 70, 71, 1400, 2100]):
        parts.statistics = storage.loads(parts.statistics.model, storage.dumps(parts.statistics))
        found = parts.read(S=part)
    assert found == expected
    samples = [each.statistics.state(0).series["S"].sample.kept().rows for each in (whole, parts)]
    assert np.array_equal(*samples)


def test_a_proof_load_far_above_the_capacity_is_an_outlier():
    model, readings, _ = case(ROOT / "examples" / "proof-load")
    (monitor := bw.Monitor(model)).add(readings)
    monitor.add({"proof": {"above": 1050}})
    assert monitor.assess().model_check.verdict == "passed"
    monitor.add({"proof": {"above": 2000}})
    (finding,) = monitor.assess().model_check.findings
    assert (finding.channel, finding.pf, finding.occasions) == ("proof", "too low", 1)
    assert "is above 2000" in finding.summary


def test_the_guilty_place_of_a_field_is_named():
    model, readings, _ = case(ROOT / "examples" / "gaussian-process")
    (finding,) = bw.assess(model, readings | {"at50": [14]}).model_check.findings
    assert (finding.channel, finding.kind) == ("at50", "outlier")


def test_a_simulated_structure_that_ages_is_checked_as_its_figures_stand():
    model = bw.Model(
        limit_state="thickness - 8",
        built=BUILT,
        expressions={"thickness": "new - rate * t"},
        variables={"new": normal(16, 0.5), "rate": normal(0.15, 0.04)},
        channels={"wall": {"measures": "thickness", "noise": 0.2}},
    )
    times = [BUILT + timedelta(days=1826 * each) for each in range(1, 6)]
    pile = updater(model, {"wall": [15.3, 14.4, 13.9, 13.0]}, times[:4])
    assert settled(pile, times[4]).model_check.verdict == "passed"
    pile.statistics.add({"wall": 17}, times[4])
    waiting = pile.assess(times[4])
    assert (waiting.readings, waiting.model_check.verdict) == (4, "passed")
    (finding,) = settled(pile, times[4]).model_check.findings
    assert re.search(r"is 17, at .* about 12\.[23]", finding.summary)


def test_a_stray_reading_is_not_taken_for_irregular_ageing():
    model, readings, times = case(ROOT / "examples" / "corrosion")
    pile = Follower(model)
    pile.statistics.add(readings, times)
    assert pile.check(2e9).verdict == "passed"
    pile.statistics.add({"ultrasound": 26}, datetime(2026, 10, 1, tzinfo=UTC))
    (finding,) = pile.check(2e9).findings
    assert re.search(r"is 26, at 2026-10-01 .* about 11\.", finding.summary)


def test_the_residuals_are_normal_scores_with_their_ranks_among_all_readings():
    values = loads(20_000)
    settled(bar := updater(bw.Model(limit_state="200 - S", **load(std=10)), {"S": values}))
    plot = bar.checker.residuals()["S"]
    assert (plot.count, max(plot.values)) == (20_000, values.max())
    assert plot.scores == pytest.approx((np.array(plot.values) - values.mean()) / 10, abs=0.02)
    assert max(plot.expected) == pytest.approx(stats.norm.isf(0.5 / 20_000), abs=0.01)
    assert plot.expected == pytest.approx(plot.scores, abs=0.6)


def strength(**channel):
    return bw.Model(limit_state="S - 60", **load("lognormal", **channel))


@pytest.mark.parametrize(
    ("wrong", "factor", "words"),
    [(slice(17, 18), 145, "psi and MPa"), (slice(20, 30), 10, r"stepped up by about \d{3}\.")],
)
def test_a_mistake_that_widens_the_scatter_is_said_to_raise_pf(wrong, factor, words):
    right, typed = loads(30), loads(30)
    typed[wrong] *= factor
    found, truth = (bw.assess(strength(), {"S": each}) for each in (typed, right))
    (finding,) = found.model_check.findings
    assert found.pf.mean > 10 * truth.pf.mean
    assert finding.pf == "too high"
    assert re.search(words, finding.summary)


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        ([8, 11], "either may be the mistake"),
        ([11, 8], "either may be the mistake"),
        ([100.1, 99.8, 100.2, 100], "if it is a mistake"),
    ],
)
def test_doubtful_thicknesses_are_not_said_to_err_on_the_safe_side(readings, words):
    model = bw.Model(limit_state="a - S / 15", **gauge("a", 0.2))
    (finding,) = bw.assess(model, {"x": readings}).model_check.findings
    assert (finding.pf, words in finding.summary) == ("too low", True)


@pytest.mark.parametrize("row", [3, 1000, 1500, 2999])
def test_a_wild_covariate_is_blamed_though_the_fit_passes_through_its_reading(row):
    rng = np.random.default_rng(0)
    warmth = rng.uniform(0, 20, 3000)
    sensed = 10 + 0.1 * warmth + rng.normal(0, 0.2, 3000)
    warmth[row] = -9999
    keys = gauge("a + b * T", 0.2, T={"covariate": True})
    keys["parameters"]["b"] = normal(0.1, 0.1)
    (finding,) = Gauge(keys).read(x=sensed, T=warmth).findings
    assert (finding.kind, '"T" was then -9999' in finding.summary) == ("outlier", True)


@pytest.mark.parametrize(("rho", "keys"), [(0, {}), (0.8, {"correlation_time": "auto"})])
def test_a_rare_covariate_that_is_real_passes(rho, keys):
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 1.5, 600)
    sensed = 10 + 0.1 * weights + 0.2 * wander(rng, 600, rho)
    asset = Gauge(gauge("a + b * T", 0.2, T={"covariate": True}, keys=keys))
    parts = zip(np.split(sensed, 20), np.split(weights, 20), strict=True)
    assert {asset.read(x=x, T=each).verdict for x, each in parts} == {"passed"}


def test_a_sensor_at_the_end_of_its_range_is_found_unless_it_sends_bounds():
    (finding,) = Gauge(load()).read(S=np.minimum(loads(5000), 122)).findings
    assert (finding.pf, "pile up at exactly 122" in finding.summary) == ("too low", True)
    bounded = [x if x < 122 else {"above": 122} for x in loads(5000).tolist()]
    assert Gauge(load()).read(S=bounded).verdict == "passed"


def test_a_slow_signal_that_is_rounded_to_fives_passes_from_the_start():
    def draw(rng, truth, ages):
        return {"S": 5 * np.round((truth["mu"] + truth["sd"] * wander(rng, len(ages), 0.95)) / 5)}

    checks = follow(Stream(load(correlation_time="auto"), draw, 25), 7)
    assert {check.verdict for _, check in checks} == {"passed"}


def test_readings_that_no_posterior_explains_do_not_pass():
    model = bw.Model(
        limit_state="R - 600", variables={"R": normal(1000, 100)}, channels={"x": {"measures": "R"}}
    )
    found = bw.assess(model, {"x": [{"above": 950}, {"below": 900}]})
    assert (found.pf.mean, found.model_check.verdict) == (None, "untested")


def test_a_check_that_breaks_casts_doubt_and_leaves_the_figures(monkeypatch):
    monitor = bw.Monitor(bw.Model(limit_state="130 - S", **load(std=10)))
    monitor.add({"S": [*loads(20), 190]})
    before = monitor.assess()
    with monkeypatch.context() as patch:
        patch.setattr("betawatch.analysis.checks.checker.diagnose", None)
        monitor.add({"S": 300})
        broken = monitor.assess()
    assert (broken.quality, kinds(broken.model_check)) == ("ok", ["outlier", "unchecked"])
    assert broken.pf.mean > before.pf.mean
    monitor.add({"S": 100})
    assert kinds(monitor.assess().model_check) == ["outlier"]


def test_a_channel_says_when_its_latest_reading_awaits_a_covariate():
    statistics = Gauge(gauge("a + b * T", 0.2, T={"covariate": True})).statistics
    awaits = []
    for hour, readings in (0, {"x": 11}), (9, {"x": 11}), (10, {"T": 10}):
        statistics.add(readings, now := START + 3600 * hour)
        awaits.append(statistics.sensors(now)["x"].awaits_covariate)
    assert awaits == [True, True, False]


@pytest.mark.filterwarnings("error")
def test_bounds_among_the_waiting_readings_do_not_hide_a_step():
    (asset := Gauge(load(std=10))).read(S=loads(600))
    for value in [{"below": 95}, {"below": 95}, 100, 101, 99] * 4:
        asset.read(S=[value])
    asset.each([{"below": 95}, *(loads(8, 1) + 100)])
    assert asset.statistics.state(0).series["S"].changed


def test_the_plots_of_an_unconfirmed_change_show_the_readings_before_it():
    values = loads(300) - 40 * (np.arange(300) >= 200)
    model = bw.Model(limit_state="160 - S", **load(std=10, memory="auto"))
    bar = updater(model, {"S": values}, START + 3600.0 * np.arange(300))
    assert kinds(settled(bar).model_check) == ["change"]
    assert np.mean(bar.checker.residuals()["S"].scores[:200]) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize("earlier", [15 * (np.arange(1000) > 500), np.arange(1000) / 25])
def test_a_gauge_that_slips_after_an_earlier_trend_is_another_occasion(earlier):
    (first,) = (asset := Gauge(load())).read(S=loads(1000) + earlier).findings
    (second,) = asset.read(S=loads(40, 1) + earlier[-1] - 50).findings
    assert [(each.kind, each.occasions) for each in (first, second)] == [("trend", 1), ("trend", 2)]
    assert "At 2000-02-11 16:00 UTC" in second.summary


def test_each_new_stray_is_another_occasion_however_many_came_before():
    values = loads(3400)
    values[39::40] = -9999
    (asset := Gauge(load())).read(S=values[:3000])
    counts = [asset.read(S=each).findings[0].occasions for each in np.split(values[3000:], 10)]
    assert np.diff(counts).min() >= 1
