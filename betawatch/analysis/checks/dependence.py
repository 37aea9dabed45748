"""Readings of two variables that are not correlated as the model says."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from betawatch.analysis.checks.misfit import Misfit
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.sampling.weights import log_mean
from betawatch.series.rows import TIME
from betawatch.tolerances import NOTABLE_CORRELATION

_OTHERS = np.tanh(np.linspace(-2.5, 2.5, 51))
_FEWEST = 10


def dependence(scores: Sequence[Scores], significance: Significance) -> Iterator[Misfit]:
    """Only channels that have always been read together can be paired."""
    for first, second in combinations(filter(_is_plain, scores), 2):
        one, other = first.seen, second.seen
        names = one.variable or "", other.variable or ""
        given = [rho for a, b, rho in one.model.correlation if {a, b} == {*names}]
        if not given or one.total != other.total:
            continue
        numbers = one.numbers[first.is_fair], other.numbers[second.is_fair]
        _, i, j = np.intersect1d(*numbers, return_indices=True)
        times = one.rows[first.is_fair, TIME][i], other.rows[second.is_fair, TIME][j]
        if len(i) < _FEWEST or not np.array_equal(*times):
            continue
        found = float(np.nan_to_num(np.corrcoef(first.series[i], second.series[j])[0, 1]))
        stated = float(np.nanmean(first.at.joint(names).factor[..., 1, 0]))
        # The density of a sample's correlation, as a function of the true one (Jeffreys).
        rho = np.append(_OTHERS, stated)
        logs = (len(i) - 1) / 2 * np.log1p(-rho * rho) - (len(i) - 1.5) * np.log1p(-rho * found)
        log_odds, size = log_mean(logs[:-1]) - logs[-1], abs(found - stated) / NOTABLE_CORRELATION
        if significance.holds(one, "distribution", log_odds, size):
            what = (
                f'The readings on "{one.name}" and "{other.name}" have a correlation of about '
                f"{found:.2f}, where the model gives {' and '.join(names)} one of {given[0]:g}."
            )
            advice = 'Correct "correlation", or check that each row is of one specimen.'
            yield Misfit(one, "distribution", log_odds, what, advice)


def _is_plain(scores: Scores) -> bool:
    """Noise, or a score that is picked within a wide range, would hide part of a correlation."""
    seen = scores.seen
    if not seen.variable or seen.stages or seen.channel.noise or seen.channel.correlation_time:
        return False
    return not seen.given and bool((scores.high - scores.low).mean() < 0.5)
