"""A rule on a raw channel. It needs no assessment, and goes by each reading's own time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from betawatch import Assessment, Channel
from betawatch.model.values import Value
from betawatch_agent.alerts.lifecycle import observe
from betawatch_agent.alerts.rules import Rule
from betawatch_agent.alerts.standing import AlertState, Finding, Run
from betawatch_agent.alerts.watches import Watch
from betawatch_agent.terminal.display import moment


@dataclass(frozen=True)
class ChannelWatch(Watch):
    terms: Rule
    channel: Channel

    @property
    def delay(self) -> timedelta:
        return timedelta(0)  # ``read`` counts "for" itself.

    def judge(self, assessment: Assessment, standing: AlertState) -> Iterator[Finding]:
        return iter(())

    def read(self, standing: AlertState, value: Value, time: datetime, now: datetime) -> AlertState:
        """Return the standing after one reading. A late one may fire, but not clear."""
        rule, run = self.terms, standing.run
        if (ends := self._ends(value)) is None:
            return standing
        best, worst = ends if rule.side == "above" else reversed(ends)
        is_beyond = rule.holds_at if standing.holds or standing.firing else rule.fires_at
        stamp, time = time, min(time, now)  # A date in 2099 must not hold the alert until then.
        if run and run.last > now:
            run = Run(time, time)
        if is_beyond(best):
            run = Run(min(run.first, time), max(run.last, time)) if run else Run(time, time)
            lasted = run.last - run.first >= (rule.delay or timedelta(0))
            standing, holds, decisive = replace(standing, run=run), lasted or standing.firing, best
        elif is_beyond(worst) or (run and time < run.last):
            return standing
        else:
            standing, holds, decisive = (
                replace(standing, run=None) if run else standing,
                False,
                worst,
            )
        if standing.finding and holds == standing.holds:
            return standing
        summary = f"{rule.channel} read {_in_words(value)} at {moment(stamp)}, "
        summary += f"{rule.comparison(decisive)}."
        # Rounding undoes the nudge that ``_ends`` gives a bound.
        return observe(standing, Finding(holds, float(f"{decisive:.15g}"), summary), now)

    def read_again(
        self, standing: AlertState, latest: list[tuple[datetime, Value]], now: datetime
    ) -> AlertState:
        """Judge by the first of these that counts: the rule is new, or a reading is retracted."""
        standing = replace(standing, run=None)
        for time, value in latest:
            if self._ends(value):
                return self.read(standing, value, time, now)
        summary = f"No reading of {self.terms.channel} counts any more."
        return observe(standing, Finding(False, None, summary), now) if standing.holds else standing

    def _ends(self, value: Value) -> tuple[float, float] | None:
        """Return the least and the most that a reading can be, unless it does not count."""
        if isinstance(value, int | float):
            low, high = self.channel.valid or (value, value)
            counts = low <= value <= high and value not in self.channel.sentinels
            return (value, value) if counts else None
        above, below = value.get("above"), value.get("below")
        return (
            -math.inf if above is None else math.nextafter(above, math.inf),
            math.inf if below is None else math.nextafter(below, -math.inf),
        )


def _in_words(value: Value) -> str:
    if isinstance(value, int | float):
        return f"{value:.10g}"
    return " and ".join(f"{side} {end:.10g}" for side, end in value.items() if end is not None)
