"""The summary for any likelihood that has no sufficient statistics: a few of the raw readings.

They are weighted so that their log-likelihood is exactly that of all the readings at some two
hundred trial values of the unknowns, and so also for every mixture of those log densities. The
trials lie on the way from the prior to where these readings point. A smooth response, of however
many covariates, is then matched to many digits everywhere; a kink or an unknown period is matched
where the posterior is.
"""

from typing import Protocol, Self

import numpy as np

from betawatch.arrays import Array, Indices
from betawatch.likelihood.pairs import Lag
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.summaries import Summary, appended
from betawatch.likelihood.unknowns import Unknowns
from betawatch.sampling import streams
from betawatch.sampling.balancing import balanced
from betawatch.sampling.mixture import log_standard_normal
from betawatch.sampling.tempering import temper
from betawatch.sampling.weights import resample
from betawatch.tolerances import SUMMARY_ERROR

_STEP = 256  # rows that are evaluated as they are, after those that have been shortened
_PILOT = 384  # rows from which the trials are found
_PARTICLES = 96
_WORST = 8  # rows that fit worst, and are kept as they are so that they do not swamp the rest
_ATTEMPTS = 3
_REMEMBERED = 6  # results, since a late reading has the same rows taken again


class Density(Protocol):
    """What a coreset needs of its term."""

    lag: Lag

    def log_densities(self, at: ParameterBatch, rows: Array, shares: Array | None) -> Array: ...
    def scores(self, at: ParameterBatch, rows: Array) -> Array: ...


class Coreset(Summary):
    """The audit's sample is another, with trials and random choices of its own."""

    limit = 2048

    def __init__(self, density: Density, unknowns: Unknowns, *, audited: bool = True) -> None:
        self._density, self._unknowns = density, unknowns
        self._stream = streams.CORESET if audited else streams.AUDIT_SAMPLE
        self._trials = 160 + min(unknowns.dimension**2, 224)  # enough for a quadratic form
        self._known: dict[int, tuple[Array, Array]] = {}  # a cache that copies share
        self.empty_sample = Coreset(density, unknowns, audited=False) if audited else None

    def shortest(self) -> Self:
        if (count := (len(self.weights) - 1) // _STEP * _STEP) < 2 * _STEP:
            return self
        rows, weights = self._with_first_reduced(self.rows, self.weights, count)
        return self.copy(rows=rows, weights=weights, sample=self.sample or self._as_sample())

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        # At fixed counts, unless very many come at once, so that batching makes no difference.
        while len(weights) > self.limit:
            count = self.limit if len(weights) <= 2 * self.limit else len(weights)
            rows, weights = self._with_first_reduced(rows, weights, int(count))
        return rows, weights

    def _with_first_reduced(self, rows: Array, weights: Array, count: int) -> tuple[Array, Array]:
        key = hash((rows[:count].tobytes(), weights[:count].tobytes()))
        if not (found := self._known.pop(key, None)):
            with np.errstate(all="ignore"):
                reduced = self._reduced(rows[:count], weights[:count])
            found = rows[:count][reduced > 0], reduced[reduced > 0]
        self._known[key] = found
        for old in list(self._known)[:-_REMEMBERED]:
            self._known.pop(old, None)
        return appended(found[0], rows[count:]), appended(found[1], weights[count:])

    def _reduced(self, rows: Array, weights: Array) -> Array:
        """Return new weights. If they fail at the posterior that they give, try again there."""
        rng = self._stream(int(weights.sum()))
        if not self._unknowns.is_cheap:
            return _balanced_on_waves(rows, weights, self._trials, rng)
        trials = _spaced(self._search(rows, _thinned(weights, rng), rng), self._trials)
        reduced = self._balanced(rows, weights, trials, rng)
        for _ in range(_ATTEMPTS - 1):
            if np.count_nonzero(reduced) < self._trials / 2:  # more trials would add nothing
                break
            path = self._search(rows, reduced, rng)
            errors = self._sums(rows, reduced - weights, path[-16:])
            if not np.std(errors[np.isfinite(errors)].tolist() or 0) > SUMMARY_ERROR:
                break
            near = _spaced(path[len(path) // 2 :], self._trials // 2)
            trials = np.concatenate((_spaced(trials, self._trials - len(near)), near))
            reduced = self._balanced(rows, weights, trials, rng)
        return reduced

    def _search(self, rows: Array, weights: Array, rng: np.random.Generator) -> Array:
        """Return the points that tempering tries, from the prior to the posterior of these rows."""
        rows, weights, path = rows[weights > 0], weights[weights > 0], []

        def log_posterior(u: Array) -> Array:
            path.append(u[:_PARTICLES].copy())
            return np.fmax(log_standard_normal(u) + self._sums(rows, weights, u), -np.inf)

        if not (size := self._unknowns.dimension):
            return np.zeros((self._trials, 0))
        seed = int(rng.integers(2**31))
        found = temper(log_posterior, size, _PARTICLES, moves=min(3 + size, 12), seed=seed)
        return np.concatenate([*path, found])

    def _sums(self, rows: Array, weights: Array, u: Array) -> Array:
        at, total = self._unknowns.at(u), np.zeros(len(u))
        shares = np.ones(1) if self._density.lag == "gap" else None
        for part, own in Summary().add(rows, weights).parts(len(u)):
            total = total + own @ self._density.log_densities(at, part, shares)
        return total

    def _balanced(self, rows: Array, weights: Array, u: Array, rng: np.random.Generator) -> Array:
        density, at, gaps = self._density, self._unknowns.at(u), rows[:, :1]
        # The correlation time is yet to be learnt, so each trial has its own.
        usual = np.median(gaps[gaps > 0]) if density.lag == "gap" and gaps.any() else 1.0
        rates = np.exp(rng.uniform(-7, 1, len(u)))

        def functions(items: Indices) -> Array:
            shares = None
            if density.lag == "gap":
                shares = np.tanh(np.where(gaps[items] > 0, gaps[items] / usual, 0.3) * rates)
            values = np.ones((len(items), len(u) + 2))
            values[:, 2:] = density.log_densities(at, rows[items], shares)
            values[:, 1] = rows[items, 0] if density.lag == "share" else 0
            return np.where(np.abs(values) < 1e100, values, 0)

        is_kept = np.zeros(len(rows), dtype=bool)
        is_kept[self._extremes(rows, u)] = True
        rest = balanced(functions, len(u) + 2, np.where(is_kept, 0, weights), rng)
        return np.where(is_kept, weights, rest)

    def _extremes(self, rows: Array, u: Array) -> Indices:
        """Return the rows that fit worst, and those nearest to where a trial's support ends."""
        density, unknowns, shares = self._density, self._unknowns, np.ones(1)
        fits = density.log_densities(unknowns.at(u[-1:]), rows, shares)
        found = [np.argsort(np.fmax(np.broadcast_to(fits, (len(rows), 1))[:, 0], -np.inf))[:_WORST]]
        some = density.log_densities(unknowns.at(u), rows[:: len(rows) // _PILOT + 1], shares)
        if (np.isfinite(some).any(axis=0) & ~np.isfinite(some).all(axis=0)).any():
            for trial in _spaced(u[len(u) // 2 :], 24):
                scores = density.scores(unknowns.at(trial[None]), rows)[:, 0]
                inside = np.flatnonzero(np.isfinite(scores))
                order = inside[np.argsort(scores[inside])]
                found += [order[:2], order[-2:], np.flatnonzero(~np.isfinite(scores))[:4]]
        return np.concatenate(found)


def _spaced(points: Array, count: int) -> Array:
    """Pick so many, up to the last."""
    return points[np.linspace(len(points) - 1, 0, count).astype(np.intp)[::-1]]


def _thinned(weights: Array, rng: np.random.Generator) -> Array:
    """Return the weights of a few rows, lowered until their posterior covers that of them all."""
    each = weights.sum() / _PILOT
    light = np.where(weights < each, weights, 0)
    thinned = weights - light
    if count := round(light.sum() / each):
        thinned[resample(light, count, rng.random())] = each
    return np.asarray(thinned / (1 + thinned @ (thinned - weights) / weights.sum()))


def _balanced_on_waves(rows: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Balance on smooth functions of the columns, for a response that only a worker may call."""
    x = np.nan_to_num(rows, posinf=0, neginf=0)
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    numbers = rng.standard_normal((x.shape[1], count)) * np.geomspace(0.1, 2, count)
    numbers[:, 0], phases = 0, rng.uniform(0, 2 * np.pi, count)
    return balanced(lambda items: np.cos(x[items] @ numbers + phases), count, weights, rng)
