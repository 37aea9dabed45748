"""When a misfit is clear and large enough to report."""

from collections.abc import Set
from math import inf, log

import numpy as np
from scipy.special import ndtri

from betawatch.analysis.checks.observations import Observations
from betawatch.arrays import Array
from betawatch.tolerances import FALSE_FINDING, FALSE_OUTLIER, LEAST_OUTLIER

# Once it has been found, a misfit stays with these shares of the evidence and of the size that it
# needed, and an outlier with a score that is so much smaller. Otherwise findings would flicker.
_STAYING_EVIDENCE, _STAYING_SIZE, _STAYING_SCORE = 0.5, 0.8, 0.5


class Significance:
    """The judge of one check. An asset's channels share the chance of a false finding."""

    def __init__(self, channels: int, earlier: Set[tuple[str, str | int]]) -> None:
        """``earlier`` has the last check's kinds of misfit, and strays' numbers, by channel."""
        self._channels, self._earlier = channels, earlier
        self.shortfall = inf  # the least log odds that a misfit lacked

    def log_odds_needed(self, seen: Observations) -> float:
        """Each time that all has been forgotten is another chance to be wrong."""
        return log(self._channels / FALSE_FINDING * seen.total / seen.count)

    def was_found(self, seen: Observations, kind: str) -> bool:
        return (seen.name, kind) in self._earlier

    def holds(self, seen: Observations, kind: str, log_odds: float, size: float = 1.0) -> bool:
        """``size`` is as a share of the least that matters."""
        stays = self.was_found(seen, kind)
        if not size >= (_STAYING_SIZE if stays else 1):
            return False
        lacking = self.log_odds_needed(seen) * (_STAYING_EVIDENCE if stays else 1) - log_odds
        self.shortfall = min(self.shortfall, lacking) if lacking > 0 else self.shortfall
        return lacking <= 0

    def limits(self, seen: Observations) -> Array:
        """Return the score beyond which each row is an outlier.

        The n-th has a share of the chance that falls as 1 / (n log² n), and these add up to one.
        """
        n = seen.numbers + 10.0
        chances = FALSE_OUTLIER / self._channels * log(9.5) / (n * np.log(n) ** 2)
        named = [x for name, x in self._earlier if name == seen.name and isinstance(x, int)]
        stays = np.isin(seen.numbers, named) if named else 0
        return np.asarray(np.maximum(-ndtri(chances / 2), LEAST_OUTLIER) - _STAYING_SCORE * stays)
