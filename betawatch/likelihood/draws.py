"""The likelihood of readings that are fresh draws of variables."""

from collections.abc import Iterator
from functools import reduce
from typing import cast

import numpy as np
from scipy.special import ndtri_exp

from betawatch.arrays import Array
from betawatch.likelihood.condensed import Condensed
from betawatch.likelihood.natural import NaturalParameters
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.likelihood.summaries import Moments, Summary
from betawatch.likelihood.term import NORMAL, Term
from betawatch.model.compiled import CompiledModel
from betawatch.model.distributions import Beta, Frechet, Gamma, Lognormal, Normal, Weibull
from betawatch.model.family import Distribution
from betawatch.model.joint import Joint
from betawatch.model.marginals import LOG_ROOT_TWO_PI, Marginal, NormalMarginal
from betawatch.model.noise import Noise

_SCORES = np.linspace(-7.2, 7.2, 25)  # the trapezoidal rule, which suits bell-shaped integrands
_LOG_WEIGHTS = -(_SCORES**2) / 2 - np.log(np.exp(-(_SCORES**2) / 2).sum())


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
        first, *others = families
        if is_exact and not (self.covariates or self.lag):
            return Moments([isinstance(family, Lognormal) for family in families])
        if self.covariates or self.lag or others or self.relation == "between":
            formulas = _formulas(first, self.channel.noise) if is_exact and not others else None
            if is_exact and not self.covariates:
                formulas = "", ""
            in_logs = isinstance(first, Lognormal)
            return self._regression_or_coreset(model, formulas, in_logs=in_logs)
        if self.channel.noise:
            return Condensed(bins=32)
        is_singular = self.relation == "equal" and isinstance(
            first, Beta | Frechet | Gamma | Weibull
        )
        if is_singular and np.isfinite(first.ends[: 2 if isinstance(first, Beta) else 1]).all():
            return Condensed(first.ends)
        return Condensed(bins=128, tails=True)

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
        return self._log_chance(at, *self._ends(columns))

    def _log_chance(self, at: ParameterBatch, low: Array, high: Array | None) -> Array:
        marginal, noise = self._marginal(at), self.channel.noise
        if not noise:
            return marginal.log_chance(low, high)
        parts = (
            log_share + convolved(marginal, std, noise.relative, low, high)
            for log_share, std in _as_normals(noise, noise.scale(at.scope))
        )
        return reduce(np.logaddexp, parts)

    def _marginal(self, at: ParameterBatch) -> Marginal:
        return at.joint(self.variables).marginals[self.variables[0]]

    def _normal(self, at: ParameterBatch) -> tuple[Array, Array]:
        (marginal,) = self._joint(at).marginals.values()
        assert isinstance(marginal, NormalMarginal)
        return marginal.location, marginal.scale

    def _score(self, at: ParameterBatch, values: Array) -> Array:
        """Return the normal scores, which a Gaussian copula ties together."""
        if self.channel.noise:
            below = self._log_chance(at, np.asarray(-np.inf), values)
            return np.where(values == -np.inf, values, ndtri_exp(np.minimum(below, -1e-300)))
        marginal = self._marginal(at)
        scores = marginal.to_standard(values)
        if self.relation == "equal":
            return scores
        beyond = (values - marginal.from_standard(np.zeros(()))) * np.inf
        return np.where(marginal.log_density(values) > -np.inf, scores, beyond)

    def _deviation(self, at: ParameterBatch, values: Array) -> Array:
        low, high = (self._marginal(at).from_standard(np.asarray(z)) for z in (-1.0, 1.0))
        return (2 * values - low - high) / (high - low)

    def _log_slope(self, at: ParameterBatch, values: Array, scores: Array) -> Array:
        return np.asarray(self._log_chance(at, values, None) + scores**2 / 2 + LOG_ROOT_TWO_PI)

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


def _formulas(family: Distribution, noise: Noise | None) -> tuple[str, str] | None:
    """Return those of a normal draw's mean and standard deviation, or of a lognormal one's logs."""
    given = {key: f"({formula}\n)" for key, formula in family.formulas.items()}
    # The root of a number that must be positive leaves a formula undefined where it is not.
    keys, mean, cov = given.keys(), given.get("mean") or given.get("location"), given.get("cov")
    if isinstance(family, Lognormal):
        if keys == {"log_mean", "log_std"}:
            return given["log_mean"], given["log_std"]
        variance = f"log(1 + sqrt{cov}**4)"
        if keys == {"median", "cov"}:
            return f"log{given['median']}", f"sqrt({variance})"
        location = f"log{mean} - {variance} / 2"
        return (location, f"sqrt({variance})") if keys == {"mean", "cov"} else None
    if not mean or keys not in ({"mean", "std"}, {"mean", "cov"}, {"location", "scale"}):
        return None
    std = f"({cov} * abs{mean})" if cov else given.get("std") or given["scale"]
    return mean, f"sqrt(sqrt{std}**4 + sqrt({noise.std}\n)**4)" if noise else std


def _as_normals(noise: Noise, scale: Array) -> Iterator[tuple[float, Array]]:
    """Yield the log share and the spread of normals that mix to the noise."""
    if not (nu := noise.freedom):
        yield 0.0, scale
        return
    spreads = np.exp(np.linspace(-2.5 / np.sqrt(nu), min(25 / nu + 2.5 / np.sqrt(nu), 7), 20))
    logs = -nu * (np.log(spreads) + 0.5 / spreads**2)
    shares = logs - np.logaddexp.reduce(logs)
    yield from zip(shares.tolist(), (spread * scale for spread in spreads), strict=True)


def convolved(x: Marginal, std: Array, relative: bool, low: Array, high: Array | None) -> Array:
    """Return the log chance of readings of x plus normal noise.

    The sum runs over whichever of the two is narrower, since the other is then smooth beside it.
    """
    if type(x) is NormalMarginal and not relative:
        return NormalMarginal(x.location, np.hypot(x.scale, std)).log_chance(low, high)

    if states := x.states:
        values, shares = (np.moveaxis(each, -1, 0) for each in states)
        logs = (NORMAL.log_chance(v, std * abs(v) if relative else std, low, high) for v in values)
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
        return NORMAL.log_chance(value, std * np.abs(value) if relative else std, low, high)

    lower, median, upper = (x.from_standard(np.asarray(score)) for score in (-1.0, 0.0, 1.0))
    narrow = std * (np.abs(median) if relative else 1) < np.minimum(median - lower, upper - median)
    total: Array = np.asarray(-np.inf)
    for score, log_weight in zip(_SCORES, _LOG_WEIGHTS, strict=True):
        first = over_noise(score) if narrow.any() else np.nan
        second = np.nan if narrow.all() else over_variable(score)
        total = np.logaddexp(total, np.fmax(np.where(narrow, first, second), -np.inf) + log_weight)
    return total
