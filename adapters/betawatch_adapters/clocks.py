"""A sender's clock: its zone, the hour that it shows twice, and whether to believe it."""

from collections.abc import Hashable
from datetime import UTC, datetime, timedelta, tzinfo

from betawatch.errors import ReadingError
from betawatch_adapters.observations import format_time, quote
from betawatch_adapters.times import HeldBack, in_utc, read_time

AHEAD = timedelta(days=1)  # A wrong zone is not worth a lost reading.
_SKEW = timedelta(minutes=5)
_GATEWAY_IS_SET = datetime(2026, 1, 1, tzinfo=UTC)
# Where clocks start when they lose power, and for how many days that is taken as the cause.
_RESETS = {
    datetime(*day, tzinfo=UTC): days
    for day, days in {
        (1899, 12, 30): 3,  # spreadsheets and NTP
        (1904, 1, 1): 1,  # LabVIEW
        (1970, 1, 1): 31,
        (1980, 1, 6): 1,  # GPS
        (1990, 1, 1): 1,  # Campbell
        (2000, 1, 1): 7,  # clock chips
    }.items()
}


class Clock:
    """Reads one sender's times, in the order in which it wrote them."""

    def __init__(self, zone: tzinfo, form: str | None = None, *, trusted: bool = False) -> None:
        self.zone, self.form, self._trusted = zone, form, trusted
        self.years: set[int] = set()
        """Of the accepted times. A time near one of them is not taken for an unset clock."""
        self.in_doubt = False
        """The last time was in the hour that comes twice."""
        self._last: dict[Hashable, tuple[datetime, bool]] = {}
        self._chosen: dict[Hashable, datetime] = {}

    def read(
        self, given: object, now: datetime, series: Hashable = None, mark: Hashable = None
    ) -> datetime:
        """Return the time in UTC.

        A ``series``, such as a channel, runs one way in time. What comes again with the same
        ``mark`` is a repeat, and gets the same time.
        """
        written = read_time(given, self.form, self.zone)
        self.in_doubt = False
        try:
            if isinstance(written, datetime) and not written.tzinfo:
                time = self._localise(written, now, series, mark)
            else:
                time = in_utc(written, self.zone)
        except OverflowError:
            raise ReadingError(f"{quote(given)} is not a time in the calendar.") from None
        if not self._trusted:
            self._judge(time, now, by_clock=isinstance(written, datetime))
        return time

    def _localise(
        self, local: datetime, now: datetime, series: Hashable, mark: Hashable
    ) -> datetime:
        time = local.replace(tzinfo=self.zone).astimezone(UTC)
        other = local.replace(tzinfo=self.zone, fold=1).astimezone(UTC)
        if other < time:
            raise ReadingError(
                f"{local} did not occur in {self.zone}, as the clocks went forward. If the logger "
                'keeps one offset all year, set the timezone to that, like "+01:00".'
            )
        last, backwards = self._last.get(series, (None, False))
        if other > time:
            self.in_doubt = True
            live = abs(other - now) <= _SKEW
            if mark and not live and (mark, local) in self._chosen:
                return self._chosen[mark, local]
            second = live if last is None else other < last if backwards else time <= last
            if second and not time - _SKEW <= now < other - _SKEW:
                time = other
            if mark:
                if len(self._chosen) > 10_000:
                    self._chosen.clear()
                self._chosen[mark, local] = time
        self._last[series] = time, last is not None and time < last
        return time

    def _judge(self, time: datetime, now: datetime, *, by_clock: bool) -> None:
        if time - now > AHEAD and now > _GATEWAY_IS_SET:
            raise HeldBack(f"{format_time(time)} is in the future. Check the sender's clock.")
        if time.year > 2000 or not (time.year < 1700 or (by_clock and _after_reset(time))):
            self.years.add(time.year)
        elif self.years.isdisjoint(range(time.year - 2, time.year + 3)):
            raise HeldBack(f"{format_time(time)} looks like a clock that was never set.")


def _after_reset(time: datetime) -> bool:
    return any(-1 <= (time - start).days < days for start, days in _RESETS.items())
