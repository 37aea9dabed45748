"""Readings that scatter more than the model says, or far less."""

import numpy as np

from betawatch.analysis.checks.misfit import Misfit, subject
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.sampling.weights import log_mean
from betawatch.tolerances import NOTABLE_NOISE, NOTABLE_SCATTER

_RATIOS = np.exp(np.sinh(np.linspace(-2.5, 2.5, 60)))[:, None]  # most of them are near 1


def scatter(scores: Scores, significance: Significance) -> Misfit | None:
    """Weigh the scores' standard deviation of 1 against any other, whatever their level."""
    seen, freedom = scores.seen, len(scores.series) - 1
    if freedom < 1 or seen.channel.detects:
        return None
    # What the fit has taken up is put back where the scatter seems small.
    taken = min(float(scores.leverage[scores.is_fair].sum()), freedom)
    squares = np.maximum(scores.squares, np.minimum(scores.squares + max(taken - 1, 0), freedom))
    wider = scores.log_scale - freedom * np.log(_RATIOS) - squares / (2 * _RATIOS**2)
    log_odds = log_mean(wider.ravel()) - float((scores.log_scale - squares / 2).max())
    ratio = float(np.sqrt(squares[wider.max(axis=0).argmax()] / freedom))
    least, most = NOTABLE_SCATTER if seen.variable else NOTABLE_NOISE
    size = np.log(ratio) / np.log(most if ratio > 1 else least)
    if ratio < 1 and seen.channel.correlation_time and not seen.variable:
        return None  # such noise also stands for a slow error, which may not have shown yet
    if not significance.holds(seen, "scatter", log_odds, size):
        return None

    amount = f"{ratio:.1f} times" if ratio > 1 else f"only {ratio:.2g} times"
    what = (
        f"The {subject(seen)} scatter {amount} as much as the model says: by about "
        f"{ratio * scores.unit:.3g} rather than {scores.unit:.3g}."
    )
    if seen.variable:
        advice = f"Make the standard deviation of {seen.variable} a parameter, with a wide prior"
        advice += '. If the sensor adds to it, give the channel "noise".' if ratio > 1 else "."
    elif ratio > 1:
        advice = 'Raise the channel\'s "noise", or make it a parameter, or allow a "discrepancy".'
    else:
        advice = 'Check that the sensor responds, and the unit of its "noise".'
    if len(scores.times) == 1 and scores.times[0]:
        advice += f' The "correlation_time" may also be too {"long" if ratio > 1 else "short"}.'
    reach = ratio - 1 if seen.variable or ratio > 1 else 0
    return Misfit(seen, "scatter", log_odds, what, advice, (reach, reach))
