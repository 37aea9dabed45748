"""What a test finds, and its words."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from betawatch.analysis.checks.observations import Observations
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.assessment.result import Finding
from betawatch.series.rows import HIGH, LOW, TIME, moment, shown

_FACTORS = {
    10: "a slipped decimal point or another unit",
    100: "a slipped decimal point or another unit",
    1000: "another unit",
    1e6: "another unit",
    145: "psi and MPa",
    25.4: "inches and millimetres",
    3.281: "feet and metres",
}
_MARKERS = 0, 999, 999.9, 6999, 7999, 9999, 99999, 32767, 32768, 65535  # of loggers, with any sign


class Misfit(NamedTuple):
    seen: Observations
    kind: Literal["outlier", "prior", "scatter", "trend", "stuck", "distribution"]
    log_odds: float
    what: str
    advice: str
    # On the side of low readings and on that of high ones: positive if the truth likely reaches
    # further than the figures take it to, and negative if less far.
    reach: tuple[float, float] = 0, 0
    condition: str = ""  # on which that holds
    strays: tuple[int, ...] = ()  # the numbers of the observations at fault
    occasions: int = 1
    may_be_false: bool = False  # whether a faulty sensor would show the same, with Pf the other way

    @property
    def latest(self) -> float:
        """The time of the last stray."""
        times = self.seen.rows[np.isin(self.seen.numbers, self.strays), TIME]
        return float(times.max(initial=-np.inf))

    def finding(self, direction: int) -> Finding:
        """``direction`` is 1 if higher readings mean a higher Pf, -1 if lower, and else 0."""
        low, high = self.reach
        further = {1: high, -1: low, 0: low if low * high > 0 else 0}[direction]
        pf: Literal["too low", "too high"] | None = None
        if further:
            pf = "too low" if further > 0 else "too high"
        effect = f"{self.condition}Pf is likely {pf}." if pf else "Pf may be wrong either way."
        if pf == "too high" and self.may_be_false:
            effect += " If not, it may be too low."
        return Finding(
            channel=self.seen.name,
            kind=self.kind,
            summary=f"{self.what} {effect} {self.advice}",
            pf=pf,
            occasions=self.occasions,
        )

    def as_mistake(self, scores: Scores, side: float) -> "Misfit":
        """Say what it does to Pf if the readings are wrong, and too high or low by this sign.

        They widen a scatter that is learnt, which outweighs their pull on the level.
        """
        widens = scores.seen.variable and not scores.is_scale_known
        reach = (-1, -1) if widens else (side, -side)
        condition = "The figures count it all the same: if it is a mistake, "
        return self._replace(reach=reach, condition=condition, may_be_false=False)


Test = Callable[[Scores, Significance], Misfit | None]


def subject(seen: Observations) -> str:
    """Name all of a channel's observations, in the plural."""
    if seen.stages:
        return f'estimates of {seen.variable} from the data sets on "{seen.name}"'
    if block := seen.channel.block:
        extremes = {"max": "maxima", "min": "minima", "mean": "means"}[block.take]
        return f'block {extremes} on "{seen.name}"'
    return f'{"results" if seen.channel.detects else "readings"} on "{seen.name}"'


def when(seen: Observations, row: int) -> str:
    """Readings that share their time are told apart by their number."""
    times, number = seen.rows[:, TIME], int(seen.numbers[row]) + 1
    if seen.stages:
        return f"data set {number}"
    time = shown_time(times[row])
    is_shared = np.count_nonzero(np.abs(times - times[row]) < 60) > 1
    return f"{time} (number {number:,})" if is_shared else time


def shown_time(seconds: float) -> str:
    return shown(moment(seconds))


def shown_reading(seen: Observations, row: int) -> str:
    low, high = seen.rows[row, LOW], seen.rows[row, HIGH]
    if low == high:
        return f"{low:.6g}"
    if np.isfinite(high - low):
        return f"between {low:.6g} and {high:.6g}"
    return f"above {low:.6g}" if np.isfinite(low) else f"below {high:.6g}"


def slip(value: float, expected: tuple[float, float, float]) -> str:
    """Return a question about a mistake that would explain a value, with a space before it."""
    centre, low, high = expected
    low, high = centre - 1.5 * (centre - low), centre + 1.5 * (high - centre)
    if low <= value <= high:
        return ""
    if abs(value) in _MARKERS and not (value > 0 and 0 < high < value < 2 * high):
        return ' Is it the logger\'s mark for no reading? Such values belong in "sentinels".'
    if not (low * high > 0 and 1 / 5 < high / low < 5):  # so wide that some factor would fit
        return ""
    if low <= -value <= high:
        return " That is the expected value with the other sign: is the sensor reversed?"
    fitting = [
        (abs(scaled / centre - 1), f" That is about {size} the expected value: {cause}?")
        for factor, cause in _FACTORS.items()
        for scaled, size in (
            (value / factor, f"{factor:,g} times"),
            (value * factor, f"1/{factor:g} of"),
        )
        if low <= scaled <= high and (factor % 10 == 0 or abs(scaled / centre - 1) < 0.15)
    ]
    return min(fitting)[1] if fitting else ""
