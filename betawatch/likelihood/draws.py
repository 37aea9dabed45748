"""The likelihood of readings that are fresh draws of variables."""

from collections.abc import Iterator
from functools import reduce
from typing import cast

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.cells import Cells
from betawatch.likelihood.natural import NaturalParameters
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.summaries import Condensed, Moments, Summary
from betawatch.likelihood.term import Term
from betawatch.model.compiled import CompiledModel
from betawatch.model.distributions import (
    GEV,
    Beta,
    Distribution,
    Exponential,
    Frechet,
    Gamma,
    Gumbel,
    GumbelMin,
    Lognormal,
    Normal,
    Rayleigh,
    StudentT,
    Weibull,
)
from betawatch.model.joint import Joint
from betawatch.model.marginals import Marginal, NormalMarginal
from betawatch.model.noise import Noise

_SCORES = np.linspace(-7.2, 7.2, 25)  # the trapezoidal rule, which suits bell-shaped integrands
_LOG_WEIGHTS = -(_SCORES**2) / 2 - np.log(np.exp(-(_SCORES**2) / 2).sum())
_NORMAL = Noise(std=1.0)
_POSITIVE = Lognormal | Gamma | Weibull | Frechet | Rayleigh


class Draws(Term):
    def _new_summary(self, model: CompiledModel) -> Summary:
        self.variables = tuple(model.channels[name].sampled[0] for name in self.channels)
        self.noises = [model.channels[name].noise for name in self.channels]
        self.is_constant = all(model.read_by[k].isdisjoint(model.parameters) for k in self.channels)
        families = [model.variables[name] for name in self.variables]
        plain = all(not each or not (each.relative or each.freedom) for each in self.noises)
        exact = Normal if any(self.noises) else Normal | Lognormal
        plain &= all(isinstance(f, exact) and f.is_plain for f in families)
        is_exact = self.relation == "equal" and plain
        if self.covariates:
            if self.relation == "between" or not all(map(_suits_cells, families)):
                return Summary()
            as_drawn = self.relation == "equal" and not any(self.noises)
            in_logs = [as_drawn and isinstance(f, _POSITIVE) for f in families]
            return Cells(len(self.covariates), in_logs, bin_values=not is_exact)
        if is_exact:
            return Moments([isinstance(family, Lognormal) for family in families])
        first, *others = families
        if others or self.relation == "between":
            return Summary()
        if self.channel.noise:
            return Condensed(bins=32)
        if self.relation != "equal" or not isinstance(first, Beta | _POSITIVE):
            return Condensed()
        bounds_move = isinstance(first, Beta) and not np.isfinite(first.ends).all()
        return Summary() if bounds_move else Condensed(first.ends)

    def log_likelihood(self, at: ParameterBatch) -> Array:
        if not isinstance(self.empty, Moments):
            return super().log_likelihood(at)
        pieces = cast(tuple[tuple[float, Moments], ...], self.pieces)
        if self.key not in at.cache:
            joint, summary = self._joint(at), pieces[0][1]
            mean = np.average(summary.normal_rows, axis=0, weights=summary.weights)
            at.cache[self.key] = NaturalParameters(joint, mean, at.count)
        table: NaturalParameters = at.cache[self.key]
        return table.log_likelihood(pieces)

    def _log_densities(self, at: ParameterBatch, columns: Array) -> Array:
        if len(self.variables) > 1:
            return self._joint(at).log_density(columns)
        marginal, noise = at.joint(self.variables).marginals[self.variables[0]], self.channel.noise
        if not noise:
            return marginal.log_chance(*self._ends(columns))
        parts = (
            log_share + _convolved(marginal, std, noise.relative, *self._ends(columns))
            for log_share, std in _as_normals(noise, noise.scale(at.scope))
        )
        return reduce(np.logaddexp, parts)

    def _joint(self, at: ParameterBatch) -> Joint:
        """Return the readings' distribution. If there is noise, all must be normal."""
        joint, blurred, kept = at.joint(self.variables), {}, {}
        if not any(self.noises):
            return joint
        for (name, marginal), noise in zip(joint.marginals.items(), self.noises, strict=True):
            assert isinstance(marginal, NormalMarginal)
            scale = np.hypot(marginal.scale, noise.scale(at.scope) if noise else 0)
            blurred[name] = NormalMarginal(marginal.location, scale)
            kept[name] = marginal.scale / scale
        pairs = [(a, b, rho) for a, b, rho in at.model.correlation if a in kept and b in kept]
        return Joint(blurred, [(a, b, rho * kept[a] * kept[b]) for a, b, rho in pairs])


def _suits_cells(family: Distribution) -> bool:
    """A cell's points may stray from its readings, which an edge or a state does not allow."""
    if isinstance(family, Exponential):
        return family.formulas.keys() <= {"mean", "std"}
    smooth = Normal | Gumbel | GumbelMin | GEV | StudentT | _POSITIVE
    return isinstance(family, smooth) and family.is_plain


def _as_normals(noise: Noise, scale: Array) -> Iterator[tuple[float, Array]]:
    """Yield the log share and the spread of normals that mix to the noise."""
    if not (nu := noise.freedom):
        yield 0.0, scale
        return
    spreads = np.exp(np.linspace(-2.5 / np.sqrt(nu), min(25 / nu + 2.5 / np.sqrt(nu), 7), 20))
    logs = -nu * (np.log(spreads) + 0.5 / spreads**2)
    shares = logs - np.logaddexp.reduce(logs)
    yield from zip(shares.tolist(), (spread * scale for spread in spreads), strict=True)


def _convolved(x: Marginal, std: Array, relative: bool, low: Array, high: Array | None) -> Array:
    """Return the log chance of readings of x plus normal noise.

    The sum runs over whichever of the two is narrower, since the other is then smooth beside it.
    """
    if type(x) is NormalMarginal and not relative:
        return NormalMarginal(x.location, np.hypot(x.scale, std)).log_chance(low, high)

    if states := x.states:
        values, shares = (np.moveaxis(each, -1, 0) for each in states)
        logs = (_NORMAL.log_chance(v, std * abs(v) if relative else std, low, high) for v in values)
        return np.asarray(reduce(np.logaddexp, map(np.add, logs, np.log(shares))))

    def over_noise(score: float) -> Array:
        if not relative:
            return x.log_chance(low - std * score, None if high is None else high - std * score)
        gain = np.maximum(1 + std * score, 1e-3)
        if high is None:
            return x.log_chance(low / gain, None) - np.log(gain)
        return x.log_chance(low / gain, high / gain)

    def over_variable(score: float) -> Array:
        value = x.from_standard(np.asarray(score))
        return _NORMAL.log_chance(value, std * np.abs(value) if relative else std, low, high)

    lower, median, upper = (x.from_standard(np.asarray(score)) for score in (-1.0, 0.0, 1.0))
    narrow = std * (np.abs(median) if relative else 1) < np.minimum(median - lower, upper - median)
    total: Array = np.asarray(-np.inf)
    for score, log_weight in zip(_SCORES, _LOG_WEIGHTS, strict=True):
        first = over_noise(score) if narrow.any() else np.nan
        second = np.nan if narrow.all() else over_variable(score)
        total = np.logaddexp(total, np.fmax(np.where(narrow, first, second), -np.inf) + log_weight)
    return total
