"""A sensor that repeats one value far longer than its resolution and its habits explain."""

from math import log

import numpy as np

from betawatch.analysis.checks.misfit import Misfit, shown_time
from betawatch.analysis.checks.scores import Scores, correlations
from betawatch.arrays import Mask
from betawatch.model.marginals import log_mass
from betawatch.series.freezing import EqualRun, EqualRuns
from betawatch.series.rows import TIME
from betawatch.tolerances import FALSE_FINDING

_CAUTION = 2  # times the length that would be clear, since the chance of a repeat is only estimated
_RESTING = 0.95  # that chance, for a slow signal that often moves by a digit or two


def unusual_runs(runs: EqualRuns, since: float) -> list[EqualRun]:
    """Return those that count, and are too long for how often the sensor otherwise repeats."""
    if not (long := runs.long):
        return []
    taken = sum(run.length - 1 for run in long)
    chance = (runs.repeats - taken + 1) / (runs.readings - taken + 10)
    return [run for run in long if run.last > since and _is_too_long(run, log(chance), runs)]


def stuck(scores: Scores) -> tuple[Misfit | None, Mask]:
    """Return the rows of those runs too."""
    seen, found = scores.seen, []
    times, marked = seen.rows[:, TIME], np.zeros(len(seen.rows), bool)
    if not seen.runs:
        return None, marked
    for run in unusual_runs(seen.runs, seen.since):
        rows = (times >= run.first) & (times <= run.last) & (seen.values == run.value)
        if block := seen.channel.block:  # the model says nothing of the raw readings
            is_stuck = run.last - run.first >= block.every.total_seconds()
        else:
            is_stuck = _is_too_long(run, _log_chance(scores, run), seen.runs)
        if is_stuck:
            found.append(run)
            marked |= rows
    if not found:
        return None, marked
    run = max(found, key=lambda each: each.length)
    what = f'"{seen.name}" read exactly {run.value:.6g} for {run.length:,.0f} readings in a row'
    if run.last - run.first >= 60:
        what += f", from {shown_time(run.first)} to {shown_time(run.last)}"
    what += f", and was stuck {len(found) - 1} more time(s)" if found[1:] else ""
    what += ". They all count, and make the figures look surer than they are."
    advice = 'Check the sensor. Set "frozen" to leave such runs out, or use "betawatch retract".'
    # It draws the level towards itself. It hides a scatter that is learnt, or from afar widens it.
    pull = float(scores.mean[marked].mean() - scores.mean.mean()) if marked.any() else 0.0
    reach: tuple[float, float] = round(pull), -round(pull)
    if seen.variable and not scores.is_scale_known:
        hidden = 1.5 * (1 - pull**2)  # at three standard deviations
        reach = hidden + pull, hidden - pull
    return Misfit(seen, "stuck", np.inf, what, advice, reach, occasions=len(found)), marked


def _log_chance(scores: Scores, run: EqualRun) -> float:
    """Return that of one more repeat by the model, as if the value were the likeliest."""
    seen = scores.seen
    if seen.channel.correlation_time or seen.given:
        moves = np.abs(np.diff(seen.values)) * (np.diff(seen.numbers) == 1)
        # Near the run's value, since a logger may keep so many digits rather than decimals.
        moves = moves[np.argsort(np.abs(seen.values[1:] - run.value), kind="stable")]
        moves = np.sort(moves[moves > 0][:64])
        if len(moves) > 3 and moves[max(len(moves) // 10, 3)] < 2.5 * moves[0]:
            return log(_RESTING)
    if (
        seen.variable
        and not seen.channel.noise
        and scores.at.joint((seen.variable,)).marginals[seen.variable].states
    ):
        half = None
    else:
        half = np.array(scores.step / (scores.unit + 1e-100) / 2)
    spread = 1.0
    if seen.channel.correlation_time and len(scores.series):
        gap = (run.last - run.first) / run.length or np.diff(scores.places).min()
        rho = correlations(np.array([0, gap]), scores.times)[scores.likeliest, 1]
        spread = (
            np.sqrt((1 - rho) / (1 + rho)) if len(scores.times) == 1 else np.sqrt(1 - rho * rho)
        )
    if half is None:
        rows = np.abs(seen.values - run.value).argmin()
        low, high = scores.low[rows].mean(), scores.high[rows].mean()
        half = np.array(min(high - low, 6) / 2)
        return float(
            log_mass(low, high) if spread == 1 else log_mass(-half / spread, half / spread)
        )
    return float(log_mass(-half / spread, half / spread)) if half else -np.inf


def _is_too_long(run: EqualRun, log_chance: float, runs: EqualRuns) -> bool:
    return -(run.length - 1) * log_chance > _CAUTION * log(runs.readings / FALSE_FINDING)
