"""``assess --at``: which readings count, and what else is as at that time."""

import json
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import pytest

from betawatch_adapters.observations import Observation
from betawatch_agent.cli.commands import inquiry
from betawatch_agent.workers.pool import Workers

GAUGE = """
[assets.{name}]
limit_state = "4 - S"
timezone = "{zone}"
parameters.level = {{ distribution = "normal", mean = 0, std = 1 }}
variables.S = {{ distribution = "normal", mean = "level", std = 1 }}
channels.{name} = {{ measures = "level", noise = 1, silent = "2d" }}
"""
SITE = GAUGE.format(name="a", zone="UTC")
START = datetime(2024, 3, 1, tzinfo=UTC)
DAYS = [Observation({"a": day / 4}, START + timedelta(days=day)) for day in range(10)]


@pytest.fixture(scope="module")
def workers():
    with Workers(1) as shared:
        yield shared


@pytest.fixture
def assess(betawatch, write_site, tmp_path, workers, monkeypatch):
    # Starting a worker is most of a command's time.
    monkeypatch.setattr(inquiry, "Workers", lambda: nullcontext(workers))

    def run(*words, site=SITE, rows=None):
        if rows:
            (tmp_path / "log.csv").write_text(rows)
        files = ["log.csv"] if rows else []
        shown = betawatch("assess", write_site(site), *files, *words, "--json").stdout
        return [json.loads(line) for line in shown.splitlines()]

    return run


def assert_counts(assessments, days):
    (got,) = assessments
    assert (got["quality"], got["readings"]) == ("ok", len(days))
    exact = sum(days) / 4 / (len(days) + 1)
    assert got["parameters"]["level"]["mean"] == pytest.approx(exact, abs=0.003)


def test_a_files_later_readings_do_not_count_and_silence_is_as_at_that_time(assess):
    rows = "time,a\n" + "".join(f"{x.time:%F},{x.values['a']}\n" for x in DAYS[::-1])
    assert_counts(got := assess("--at", "2024-03-04", rows=rows), range(4))
    assert (got[0]["time"], got[0]["channels"]["a"]["fault"]) == ("2024-03-04T00:00:00Z", None)
    assert assess("--at", "2024-03-13", rows=rows)[0]["channels"]["a"]["fault"] == "silent"
    assert_counts(assess("--at", "2020-01-01", rows=rows), [])


@pytest.mark.parametrize("at", ["1990-01-01", "2090-01-01"])
def test_a_files_rows_with_no_time_always_count(assess, at):
    assert_counts(assess("--at", at, rows="a\n1\n1\n0.5\n"), [4, 4, 2])


def test_a_time_with_no_zone_is_in_each_assets_own(assess):
    site = SITE + GAUGE.format(name="b", zone="Asia/Tokyo")
    rows = "time,a,b\n2024-03-01T00:00Z,1,1\n2024-03-01T08:00Z,1,1\n"
    for at, counts in [("2024-03-01 12:00", [2, 1]), ("2024-03-01 12:00Z", [2, 2])]:
        assert [x["readings"] for x in assess("--at", at, site=site, rows=rows)] == counts


def test_the_prior_is_aged_to_that_time_and_the_store_is_not_read(assess, store):
    store.readings.append("a", DAYS, received=START)
    site = SITE.replace('"4 - S"', '"4 - t / 10 - S"\nbuilt = 2020-01-01')
    (got,) = assess("--at", "2040-01-01", site=site)
    assert (got["readings"], got["age"]) == (0, pytest.approx(20, abs=0.01))
    assert got["beta"]["mean"] == pytest.approx(4 - 20 / 10, abs=0.01)


def test_a_block_is_open_until_its_end(assess):
    site = SITE.replace('measures = "level", noise = 1', 'samples = "S"')
    site = site.replace("silent", 'block = { every = "1d", take = "mean" }, silent')
    rows = "time,a\n" + "".join(f"2024-03-01T{hour:02}:00Z,2\n" for hour in range(24))
    for at, level in [("2024-03-01 23:30", 0), ("2024-03-02 00:30", 1)]:
        (got,) = assess("--at", at, site=site, rows=rows)
        assert got["parameters"]["level"]["mean"] == pytest.approx(level, abs=0.003)


def test_stored_readings_count_by_their_own_time_less_retractions_and_from_the_reset_before(
    assess, betawatch, store
):
    store.readings.append("a", DAYS[::-1], received=START + timedelta(days=30))
    assert_counts(assess("--stored"), range(10))
    for words in (
        ["retract", "--channel", "a", "--time", "2024-03-04T00:00Z"],
        ["reset", "--since", "2024-03-03"],
        ["reset", "--since", "2024-03-08"],
    ):
        betawatch(words[0], "site.toml", *words[1:], "--by", "me", "--reason", "why")
    for day, counted in [(2, [0, 1]), (6, [2, 4, 5]), (9, [7, 8])]:
        assert_counts(assess("--stored", "--at", f"2024-03-{day:02}"), counted)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--at", "soon"], "is not a time"),
        (["--at", ""], "is not a time"),
        (["--at", "9999-12-31"], "the year"),
        (["--stored"], "no store yet"),
        (["--stored", "log.csv"], "not both"),
    ],
)
def test_a_mistake_is_named(betawatch, write_site, words, message):
    assert message in betawatch("assess", write_site(SITE), *words, status=2).stderr
