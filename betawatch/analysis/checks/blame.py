"""Tells the guilty readings from those that only look wrong, in a fit that a gross one has dragged.

Suspects are left out, and judged by a fit to the others. The worst may hide more, so this is done
a few times over.
"""

from collections.abc import Sequence

import numpy as np

from betawatch.analysis.checks import outlier
from betawatch.analysis.checks.fit import refit
from betawatch.analysis.checks.prior import prior
from betawatch.analysis.checks.scores import Scores
from betawatch.analysis.checks.significance import Significance
from betawatch.arrays import Mask
from betawatch.likelihood.evidence import Evidence

_ROUNDS = 3


class Blame:
    """Lists have an entry for each channel. Rows that are ``stuck`` are left out from the start."""

    def __init__(
        self, scores: list[Scores], stuck: Sequence[Mask], significance: Significance
    ) -> None:
        self.scores, self.is_refit = scores, False
        self.limits = [significance.limits(each.seen) for each in scores]
        self.suspects = [np.zeros_like(each) for each in stuck]
        self._stuck, self._significance = stuck, significance

    def search(self, empty: Evidence, *, must_refit: bool) -> None:
        for _ in range(_ROUNDS):
            if not (self._suspect() or (must_refit and not self.is_refit)):
                return
            kept = [~(a | b) for a, b in zip(self._stuck, self.suspects, strict=True)]
            seen = [each.seen.only(x) for each, x in zip(self.scores, kept, strict=True)]
            if not (fit := refit(seen, [each.share for each in self.scores], empty)):
                return
            self.scores, self.is_refit = [Scores(each.seen, fit) for each in self.scores], True

    def guilty(self, index: int, *, has_seen_them: bool) -> Mask:
        """Mark a channel's suspects that are outliers, by a fit that has seen them or has not."""
        scores, suspects, sizes = self.scores[index], self.suspects[index], 0 * self.limits[index]
        if suspects.any() and has_seen_them:
            sizes[suspects] = outlier.held_out(scores)[suspects]
        elif suspects.any():
            sizes[suspects] = outlier.predicted(scores.seen.only(suspects), scores.fit, scores.step)
        return np.asarray(np.abs(sizes) > self.limits[index])

    def _suspect(self) -> bool:
        """Add those that stand out. Failing any, add the worst on the channels that have few."""
        new, worst = [], []
        for index, (each, limits) in enumerate(zip(self.scores, self.limits, strict=True)):
            moves, found = ~self._stuck[index], np.zeros(len(limits), bool)
            if rest := each.only(moves):
                found[moves] = outlier.suspects(rest, limits[moves])
            new.append(found & (is_free := moves & ~self.suspects[index]))
            # They are outliers only for as long as they are no majority.
            may_lose = 2 * (self.suspects[index].sum() + 1) <= max(len(limits), 2)
            if len(each.series) < outlier.FEW and may_lose and (free := each.only(is_free)):
                sizes = np.abs(outlier.held_out(each)) * is_free / limits
                if sizes.max() > 1 or prior(free, self._significance):
                    worst.append((sizes.max(), index, int(sizes.argmax())))
        if worst and not any(map(np.any, new)):
            _, index, row = max(worst)
            new[index][row] = True
        self.suspects = [a | b for a, b in zip(self.suspects, new, strict=True)]
        return any(map(np.any, new))
