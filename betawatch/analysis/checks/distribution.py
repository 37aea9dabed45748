"""Readings whose distribution has another shape than the model's, or a heavier tail."""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from betawatch.analysis.checks.misfit import Misfit, subject
from betawatch.analysis.checks.predictions import score_range
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.arrays import Array
from betawatch.sampling.weights import log_mean, log_sum
from betawatch.series.sample import EXTREMES
from betawatch.tolerances import NOTABLE_NOISE_SHAPE, NOTABLE_SHIFT

_GRID = np.linspace(-12, 12, 481)
_FEWEST, _FEWEST_IN_TAIL = 12, 4


def distribution(scores: Scores, significance: Significance) -> Misfit | None:
    """Weigh the normal shape against skewed, long-tailed, flat and two-humped ones."""
    seen = scores.seen
    if len(scores.series) < _FEWEST or seen.channel.detects or scores.has_wild_innovations:
        return None
    z = np.sort(scores.innovations[scores.likeliest])
    z[0], z[-1] = max(z[0], z[1] - z.std() / 2), min(z[-1], z[-2] + z.std() / 2)  # one is no shape
    z = (z - z.mean()) / (scale := z.std() + 1e-100)
    ratios, log_shares = _alternatives()
    cells = np.rint((z.clip(_GRID[0], _GRID[-1]) - _GRID[0]) / (_GRID[1] - _GRID[0])).astype(int)
    log_odds = float(log_sum(ratios @ np.bincount(cells, minlength=len(_GRID)) + log_shares))
    gaps, tail = z - ndtri((np.arange(len(z)) + 0.5) / len(z)), max(len(z) // 50, 2)
    reach = -float(gaps[:tail].mean()), float(gaps[-tail:].mean())
    size = max(*np.abs(reach), 2 * np.abs(gaps[tail:-tail]).max())
    scale *= float(np.median(scores.spread[scores.likeliest]))  # as a share of the stated noise
    least = NOTABLE_SHIFT if seen.variable else NOTABLE_NOISE_SHAPE / min(scale, 1)
    if not significance.holds(seen, "distribution", log_odds, size / least):
        return None
    low, high = ("further" if each > 0 else "less far" for each in reach)
    if low != high:
        form = f"they are skewed, and reach {low} on the low side and {high} on the high side"
    elif low == "further":
        form = "both their tails are longer"
    else:
        form = "both their tails are shorter, as if two kinds of reading were mixed"
    return _misfit(scores, log_odds, form, reach)


def tail(scores: Scores, significance: Significance) -> Misfit | None:
    """Count the most extreme of all observations, as Poisson events, against those expected."""
    seen = scores.seen
    if not seen.variable or seen.channel.correlation_time or len(scores.series) < 10 * EXTREMES:
        return None
    for side, word in (1, "high"), (-1, "low"):
        z = side * scores.nearest
        z = -np.sort(2 * z.std(axis=1) - z.mean(axis=1))[_FEWEST_IN_TAIL - 1 : EXTREMES]
        counts = np.arange(_FEWEST_IN_TAIL, EXTREMES + 1)
        log_ratios = np.maximum(np.log(counts / seen.count) - log_ndtr(-z), 0)
        logs = counts * (log_ratios - 1 + np.exp(-log_ratios))
        best = int(logs.argmax())
        # The rate is fitted, the count is chosen, and the extremes are new at each doubling.
        log_odds = float(logs[best] - np.log(len(counts) * np.log(seen.count)))
        size = (z[best] + ndtri(counts[best] / seen.count)) / NOTABLE_SHIFT
        if significance.holds(seen, "distribution", log_odds, size):
            expected = counts[best] * np.exp(-log_ratios[best])
            form = (
                f"{counts[best]} of {seen.count:,} lie so far on the {word} side that it expects "
                f"only {expected:.1g} there"
            )
            return _misfit(scores, log_odds, form, (float(side < 0), float(side > 0)))
    return None


def saturation(scores: Scores, significance: Significance) -> Misfit | None:
    """Look for readings that pile up at their extreme, where many should have gone beyond it."""
    seen = scores.seen
    if not seen.variable or seen.given or seen.stages:
        return None
    for side, word in (1, "above"), (-1, "below"):
        is_end = seen.values == (end := side * (side * seen.values).max())
        if not _FEWEST_IN_TAIL <= is_end.sum() < len(is_end) / 2 or seen.is_bound[is_end].any():
            continue
        # A logger that keeps so many digits rounds more coarsely at one end.
        step = max(scores.step, np.abs(seen.values[~is_end] - end).min())
        if step > scores.unit / 2:  # such rounding widens the fit, which then expects too many
            continue
        low, high = score_range(seen.only(is_end), scores.at, step)
        z, count = high[0] if side > 0 else -low[0], seen.count * scores.share
        log_odds = -log_mean(count * log_ndtr(z)) - np.log(2 * np.log(seen.count))
        if significance.holds(seen, "distribution", log_odds):
            what = (
                f"The {subject(seen)} pile up at exactly {end:.6g}, and none is {word} it, where "
                f"about {seen.count * ndtr(-z).mean():,.0f} should be. Is that the end of the "
                "sensor's range?"
            )
            advice = f'Send such readings as bounds: {{"{word}": {end:.6g}}}.'
            reach = float(side < 0), float(side > 0)
            return Misfit(seen, "distribution", log_odds, what, advice, reach, "If so, ")
    return None


def _misfit(scores: Scores, log_odds: float, form: str, reach: tuple[float, float]) -> Misfit:
    seen = scores.seen
    if not seen.variable:
        what = f"The errors of the {subject(seen)} do not have the shape of its noise: {form}."
        remedy = "retract them" if seen.sharing else 'give the noise "freedom" = 4'
        advice = f"If some are stray, {remedy}. If they follow a pattern, model it."
        return Misfit(seen, "distribution", log_odds, what, advice)
    family = seen.model.variables[seen.variable].distribution
    what = (
        f"The {subject(seen)} do not follow the {family} distribution of {seen.variable}: {form}."
    )
    advice = f'Rank other families with "betawatch compare --variable {seen.variable}".'
    return Misfit(seen, "distribution", log_odds, what, advice, reach)


@cache
def _alternatives() -> tuple[Array, Array]:
    """Return standardised log densities less the normal one, shape (shapes, grid), and log shares.

    Half of the prior is on Jones and Pewsey's sinh-arcsinh family, and half on two mixed normals.
    """
    skews, tails = (
        [-1.5, -1, -0.6, -0.35, -0.15, 0, 0.15, 0.35, 0.6, 1, 1.5],
        [0.4, 0.55, 0.7, 0.85, 1, 1.3, 2],
    )
    skew, weight = (each.reshape(-1, 1) for each in np.meshgrid(skews, tails))
    u = np.linspace(-7, 7, 281)
    values, masses = np.sinh((np.arcsinh(u) + skew) / weight), np.exp(-u * u / 2)
    mean = np.average(values, axis=1, weights=masses, keepdims=True)
    std = np.sqrt(np.average((values - mean) ** 2, axis=1, weights=masses, keepdims=True))
    x = mean + std * _GRID
    inner = weight * np.arcsinh(x) - skew
    first = np.log(std * weight * np.cosh(inner) / np.hypot(1, x)) - np.sinh(inner) ** 2 / 2

    options = [0.03, 0.1, 0.2, 0.3, 0.5], [-8, -5, -3, -1.5, 0, 1.5, 3, 5, 8], [0.4, 1, 2.5]
    share, gap, width = (each.reshape(-1, 1) for each in np.meshgrid(*options))
    std = np.sqrt(1 - share + share * width**2 + share * (1 - share) * gap**2)
    x = share * gap + std * _GRID
    parts = np.log1p(-share) - x * x / 2, np.log(share / width) - ((x - gap) / width) ** 2 / 2
    second = np.log(std) + np.logaddexp(*parts)

    # One observation where a shape has none must not rule it out.
    ratios = np.logaddexp(np.vstack([first, second]) + _GRID**2 / 2 + np.log(0.995), np.log(0.005))
    shares = [np.full(len(each), 0.5 / len(each)) for each in (first, second)]
    return ratios, np.log(np.concatenate(shares))
