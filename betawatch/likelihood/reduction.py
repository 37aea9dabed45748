"""Chooses the few raw readings of a coreset.

They are weighted so that their log-likelihood is exactly that of all the readings at some two
hundred trial values of the unknowns, and so also for every mixture of those log densities. The
trials lie on the way from the prior to where these readings point. A smooth response, of however
many covariates, is then matched to many digits everywhere; a kink or an unknown period is matched
where the posterior is.
"""

from typing import Protocol

import numpy as np

from betawatch.arrays import Array, Indices, Mask
from betawatch.likelihood.pairs import Lag
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.summaries import Summary, rows_at_once
from betawatch.likelihood.unknowns import Unknowns
from betawatch.sampling import streams
from betawatch.sampling.balancing import balanced
from betawatch.sampling.mixture import log_standard_normal
from betawatch.sampling.tempering import temper
from betawatch.sampling.weights import resample
from betawatch.tolerances import SUMMARY_ERROR

_PILOT = 384  # rows from which the trials are found
_PARTICLES = 96
_WORST = 8  # rows that fit worst, and are kept as they are so that they do not swamp the rest
_EDGE = 2  # rows that are kept on either side, for each trial whose support may end there
_ROUGHEST = 384  # rows that a further attempt keeps as they are, such as those beside a step
_MOST_AXES = 32  # along which those are looked for
_STRATA = 1, 8, 32  # that are balanced apart, in each attempt
_MOST_KEPT = 1536  # rows
_FAR_ERROR = 0.25  # of how far a point's log-likelihood is below the best, as it then cannot win


class Density(Protocol):
    """What a reduction needs of its term."""

    lag: Lag

    def log_densities(self, at: ParameterBatch, rows: Array, shares: Array | None) -> Array: ...
    def deviations(self, at: ParameterBatch, rows: Array) -> Array: ...
    def covariates_in(self, rows: Array) -> Array: ...


class Reduction:
    def __init__(self, density: Density, unknowns: Unknowns, stream: streams.Stream) -> None:
        self._density, self._unknowns, self._stream = density, unknowns, stream
        self._trials = 160 + min(unknowns.dimension**2, 224)  # enough for a quadratic form

    def __call__(self, rows: Array, weights: Array, *, must: bool) -> Array:
        """Return new weights or, if those would miss and the rows may stay, the same.

        Each further attempt has trials where the last one missed, and keeps more rows.
        """
        rng = self._stream(int(weights.sum()))
        if not self._unknowns.is_cheap:
            reduced = weights.copy()
            for items in _strata(rows[:, -1:], weights, 8) if must else ():
                reduced[items] = _balanced_on_waves(rows[items], weights[items], rng)
            return reduced
        trials = _spaced(self._search(rows, _thinned(weights, rng), rng), self._trials)
        covariates, is_kept = self._density.covariates_in(rows), np.zeros(len(rows), dtype=bool)
        best, first, peaks = weights, trials, trials[-16:]
        for count in _STRATA:
            has_edge = self._keep_extremes(rows, trials, is_kept)
            reduced = np.where(is_kept, weights, 0)
            for items in _strata(covariates, np.where(is_kept, 0, weights), count):
                reduced[items] = self._balanced(rows[items], weights[items], trials, rng)
            if (size := np.count_nonzero(reduced)) > _MOST_KEPT and count > 1:
                break
            if size < self._trials / 4 and not has_edge:  # more trials would add nothing
                if count > 1 or not covariates.size:
                    return reduced
                best = reduced
                continue  # but so few rows make a false peak of a kink that no trial has among them
            path = self._search(rows, reduced, rng)
            if self._miss(rows, weights, reduced, path, rng) < 1:
                return reduced
            if not must:
                break
            best = reduced
            # The peak of these weights may be false, so look for the true one among all found.
            peaks = np.concatenate((peaks, path[-16:]))
            peak = peaks[np.fmax(self._sums(rows, weights, peaks), -np.inf).argmax()]
            spread = path[-_PARTICLES:].std(axis=0)
            lengths = np.geomspace(1, 300, self._trials * 3 // 4)[:, None] * spread
            near = peak + np.minimum(lengths, 0.5) * _strayed(np.zeros(lengths.shape), rng)
            trials = np.concatenate((_spaced(first, self._trials // 2), near))
            is_kept[self._roughest(rows, peak, np.minimum(40 * spread, 0.3))] = True
        return best

    def _roughest(self, rows: Array, peak: Array, steps: Array) -> Indices:
        """Return the rows whose log density is least like a parabola, by its third differences."""
        roughness = np.zeros(len(rows))
        for step in np.diag(steps)[:_MOST_AXES]:
            at = self._unknowns.at(peak + np.array([[-1.5], [-0.5], [0.5], [1.5]]) * step)
            roughness = np.fmax(roughness, np.abs(self._densities(rows, at) @ [1, -3, 3, -1]))
        return np.argsort(roughness)[-_ROUGHEST:]

    def _miss(
        self, rows: Array, weights: Array, reduced: Array, path: Array, rng: np.random.Generator
    ) -> float:
        """Return the worst error of reduced weights at fresh points, over what will do."""
        u = np.concatenate((_spaced(path[:-24], 24), path[-24:], _strayed(path[-64:], rng)))
        exact, found = (self._sums(rows, each, u) for each in (weights, reduced))
        if not (is_possible := np.isfinite(found)).any():
            return 0.0
        exact, found = exact[is_possible], found[is_possible]
        below = np.maximum(found.max() - np.fmax(exact, found) - len(u[0]) - 5, 0)
        # Chance cannot make up for a misfit of every reading, or an impossible one for much.
        could_win = below < np.where(np.isfinite(exact), weights.sum(), 30)
        errors = np.where(could_win, np.abs(found - exact), 0)
        misses = errors / (SUMMARY_ERROR + _FAR_ERROR * below)
        return float(np.fmin(misses, 1e100).max())

    def _densities(self, rows: Array, at: ParameterBatch, shares: Array | None = None) -> Array:
        """Return shape (rows, points). Pairs with a gap are independent unless given ``shares``."""
        found, stride = np.empty((len(rows), at.count)), rows_at_once(at.count)
        if shares is None and self._density.lag == "gap":
            shares = np.ones((len(rows), 1))
        for part in (slice(start, start + stride) for start in range(0, len(rows), stride)):
            own = None if shares is None else shares[part]
            found[part] = self._density.log_densities(at, rows[part], own)
        return found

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
        at, used = self._unknowns.at(u), weights > 0
        parts = Summary().add(rows[used], weights[used]).parts(len(u))
        return sum((own @ self._densities(part, at) for part, own in parts), np.zeros(len(u)))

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
            values[:, 2:] = self._densities(rows[items], at, shares)
            values[:, 1] = rows[items, 0] if density.lag == "share" else 0
            return np.where(np.abs(values) < 1e100, values, 0)

        return balanced(functions, len(u) + 2, weights, rng)

    def _keep_extremes(self, rows: Array, u: Array, is_kept: Mask) -> bool:
        """Mark the rows that fit worst and, if trials rule some out, those nearest to the edge."""
        density, unknowns = self._density, self._unknowns
        fits = self._densities(rows, unknowns.at(u[-1:]))[:, 0]
        is_kept[np.argsort(np.fmax(fits, -np.inf))[:_WORST]] = True
        some = self._densities(rows[:: len(rows) // _PILOT + 1], unknowns.at(u))
        if has_edge := (np.isfinite(some).any(axis=0) & ~np.isfinite(some).all(axis=0)).any():
            for trial in _spaced(u[len(u) // 3 :], 48):
                away = np.nan_to_num(density.deviations(unknowns.at(trial[None]), rows)[:, 0])
                order = np.argpartition(away, [_EDGE, -_EDGE])
                is_kept[order[:_EDGE]] = is_kept[order[-_EDGE:]] = True
        return bool(has_edge)


def _strata(covariates: Array, weights: Array, count: int) -> list[Indices]:
    """Halve the rows' weight by each covariate in turn or, if there is none, by their order."""
    strata = [np.flatnonzero(weights)]
    for level in range(count.bit_length() - 1):
        if covariates.size:
            x = covariates[:, level % covariates.shape[1]]
            strata = [each[np.argsort(x[each], kind="stable")] for each in strata]
        cuts = [weights[each].cumsum().searchsorted(weights[each].sum() / 2) for each in strata]
        strata = [
            half for each, cut in zip(strata, cuts, strict=True) for half in np.split(each, [cut])
        ]
    return [each for each in strata if len(each)]


def _strayed(points: Array, rng: np.random.Generator) -> Array:
    """Move each point far along one axis, which is where a false peak of the likelihood may be."""
    count, axes = points.shape
    is_moved = np.arange(count)[:, None] % max(axes, 1) == np.arange(axes)
    return np.where(is_moved, 3 * rng.standard_normal(points.shape), points)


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


def _balanced_on_waves(rows: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Balance on smooth functions of the columns, for a response that only a worker may call."""
    x, count = np.nan_to_num(rows, posinf=0, neginf=0), _MOST_KEPT // 10
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    numbers = rng.standard_normal((x.shape[1], count)) * np.geomspace(0.1, 2, count)
    numbers[:, 0], phases = 0, rng.uniform(0, 2 * np.pi, count)
    return balanced(lambda items: np.cos(x[items] @ numbers + phases), count, weights, rng)
