from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter

from betawatch.errors import ReadingError
from betawatch.model.ageing import Built
from betawatch_adapters.clocks import Clock
from betawatch_adapters.times import Ambiguous, HeldBack, parse_time

T = datetime(2026, 3, 14, 16, tzinfo=UTC)
NOW = datetime(2026, 12, 1, tzinfo=UTC)
LONDON = ZoneInfo("Europe/London")
AUTUMN = datetime(2026, 10, 25, 1, tzinfo=UTC)  # The clocks go back.


@pytest.mark.parametrize(
    ("given", "form"),
    [
        *((int(T.timestamp()) * 1000**n, None) for n in range(4)),
        (f"{T.timestamp():.9e}", None),
        ("20260314T170000+0100", None),
        ("20260314160000", None),
        ("2026/3/14 16:00", None),
        ("14.03.2026 16:00:00,0", None),
        ("14/03/2026 11:00 GMT-5", None),
        ("3/14/2026 4:00:00 PM", None),
        ("Sat, 14 Mar 2026 16:00:00 +0000", None),
        ("March 14th, 2026 4:00 pm", None),
        ("14-Mär-26 16:00", None),
        ("2026-03-14 16:00:00 UTC", None),
        ("14 mars 2026 16.00.00", None),
        ("2026年3月14日 16:00", None),
        ("Sat Mar 14 16:00:00 2026", None),
        ("3/14/2026 4:00 p.m.", None),
        ("14/Mar/2026:16:00:00 +0000", None),
        ("2026-03-14 17:00:00 +0100 CET", None),
        ("2026-03-14T17:00:00+01:00[Europe/Paris]", None),
        ("20260314T16", None),
        ("2026-W11-6T16:00", None),
        ("2026-03-14@16:00", None),
        ("26/03/14 16:00", "ymd"),
        ("2026 073 16h", "%Y %j %Hh"),
        ("46095,66667", "excel"),
        (740055.6667, "matlab"),
    ],
)
def test_a_time_reads_the_same_however_it_is_written(given, form):
    assert Clock(UTC, form).read(given, NOW) == T


@pytest.mark.parametrize("given", [1772359200.123456, 1772359200123456789, "46082.416668095556"])
def test_fractions_of_a_second_survive(given):
    assert Clock(UTC, "excel").read(given, NOW).microsecond == pytest.approx(123456, abs=1)


@pytest.mark.parametrize(
    ("given", "error", "reason"),
    [
        ("03/04/2026", Ambiguous, "03 April 2026 .dmy. or 04 March 2026 .mdy."),
        ("14/03/26", Ambiguous, "ymd"),
        ("14/03/2026 16:00 CEST", ReadingError, "in CEST, which is not Europe/London"),
        ("2036-02-07T06:28:16Z", HeldBack, "in the future"),
        (2**32 - 1, HeldBack, "in the future"),
        ("1.77348E+12", ReadingError, "lost its last digits"),
        ("2026-03-14+01:00", ReadingError, "is not a time"),
        (0, HeldBack, "unset"),
        ("1970-01-01T00:00:12Z", HeldBack, "never set"),
        ("2000-01-01 00:05", HeldBack, "never set"),
        ("1980-01-06T00:00:00Z", HeldBack, "never set"),
        ("0001-01-01T00:00:00Z", HeldBack, "never set"),
        ("2026-03-29 01:30", ReadingError, "did not occur in Europe/London"),
    ],
)
def test_a_doubtful_time_is_refused_with_its_cause(given, error, reason):
    with pytest.raises(error, match=reason):
        Clock(LONDON).read(given, NOW)


@pytest.mark.parametrize("given", ["2026-07-01 14:00", "20260701T1400", "1 July 2026 14:00 BST"])
def test_an_operator_may_write_a_time_as_a_logger_may(given):
    assert parse_time(given, LONDON) == datetime(2026, 7, 1, 13, tzinfo=UTC)


@pytest.mark.parametrize("day", ["2026-03-01", "20260301", "16500301", "2026-W09-7", "2026W09"])
def test_an_operator_may_write_any_iso_time_that_python_reads_rightly(day):
    hours = ["14", "1430", "14:30", "14:30:15,5", "143015Z", "14:30-05:00", "14:30:15." + "1" * 60]
    endings = [sign + hour for sign in "Tt _-/.,:@" for hour in hours]
    for text in [day + ending for ending in ["", "+14:30:15", "+14:30Z", *endings]]:
        time = datetime.fromisoformat(text)
        expected = time if time.tzinfo else time.replace(tzinfo=UTC)
        assert parse_time(text) == TypeAdapter(Built).validate_python(text) == expected


def test_an_operator_s_seconds_since_1970_are_no_date_without_hyphens():
    assert parse_time("1801010101400") == datetime.fromtimestamp(1801010101.4, UTC)


@pytest.mark.parametrize("given", ["01/07/2026", "2026", "2026-03-01+01:00", "soon", 8, None])
def test_an_operator_s_time_is_never_guessed(given):
    with pytest.raises(ReadingError, match="is not a time like"):
        parse_time(given, LONDON)


def test_the_name_of_the_season_settles_the_repeated_hour():
    times = [Clock(LONDON).read(f"2026-10-25 01:00 {name}", NOW) for name in ("BST", "GMT")]
    assert times == [AUTUMN - timedelta(hours=1), AUTUMN]


def test_history_is_accepted_and_vouches_for_its_neighbours():
    clock = Clock(UTC)
    assert clock.read(-1352793600, NOW) == datetime(1927, 2, 18, 16, tzinfo=UTC)
    for text in ["1970-01-01", "1970-11-10 14:00", "1999-12-30 12:00", "2000-01-01 00:00"]:
        assert clock.read(text, NOW) == datetime.fromisoformat(text).replace(tzinfo=UTC)


def test_a_gateway_whose_own_clock_is_unset_holds_nothing_back():
    assert Clock(UTC).read(T.isoformat(), datetime(1970, 1, 1, tzinfo=UTC)) == T


def local(time):
    return f"{time.astimezone(LONDON):%Y-%m-%d %H:%M}"


@pytest.mark.parametrize("change", [AUTUMN, datetime(2026, 3, 29, 1, tzinfo=UTC)])
@pytest.mark.parametrize("minutes", [7, 10, 30, 60, -10, -60])
def test_a_record_in_local_time_is_right_across_a_change_of_the_clocks(change, minutes):
    times, clock = [change + n * timedelta(minutes=minutes) for n in range(-20, 20)], Clock(LONDON)
    assert [clock.read(local(each), NOW) for each in times] == times


@pytest.mark.parametrize("time", [AUTUMN - timedelta(minutes=30), AUTUMN + timedelta(minutes=30)])
def test_a_live_message_in_the_repeated_hour_is_placed_by_its_arrival_and_stays_there(time):
    clock = Clock(LONDON)
    assert [clock.read(local(time), now, mark="a") for now in (time, time, NOW)] == [time] * 3


@settings(max_examples=300)
@given(
    st.text("0123456789-/.:+ TZEPM", max_size=24) | st.floats() | st.integers(),
    st.sampled_from([None, "dmy", "s", "ns", "excel", "year", "%Y%m"]),
)
def test_anything_is_a_time_in_utc_or_is_refused(given, form):
    with suppress(ReadingError):
        assert Clock(LONDON, form).read(given, NOW).tzinfo is UTC
