"""Distributions as the engineer gives them: by the mean and spread of the quantity itself."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.polynomial.legendre import leggauss
from pydantic import BeforeValidator, Field, PlainValidator, SerializeAsAny, model_validator
from scipy.special import digamma, gammaln

from betawatch.arrays import Array, Mask
from betawatch.model import marginals
from betawatch.model.expression import check_formula, parse
from betawatch.model.marginals import Marginal
from betawatch.model.places import Kernel
from betawatch.model.repeats import Repeats, describe_repeats
from betawatch.settings import Invalid, Number, Settings, suggest

Formula = Annotated[str | float, PlainValidator(check_formula)]
Length = Annotated[Number, Field(gt=0)]
Numbers = Mapping[str, Array]
ZERO, ONE = np.asarray(0.0), np.asarray(1.0)
_SUM_TOLERANCE = 1e-5  # of probabilities, so that 0.333333 will do for a third
_legendre_rule = cache(leggauss)


class Distribution(Settings):
    """A family and its numbers, each of which may be an expression of the parameters.

    With ``size`` it is a vector of independent entries. With ``correlation_length`` it is a field
    over the asset's places, whose normal scores are correlated by the ``kernel``. With ``repeats``
    the limit state sees the worst of so many draws.
    """

    distribution: str
    size: Annotated[int, Field(strict=True, ge=1, le=100_000)] | None = None
    correlation_length: Length | dict[str, Length] | None = None
    kernel: Kernel = "exponential"
    repeats: Repeats = None
    needs: ClassVar[str] = "std > 0"

    @abstractmethod
    def _marginal(self, given: Numbers) -> Marginal: ...

    def marginal(self, scope: Mapping[str, Array]) -> Marginal:
        """Return the distribution at these parameter values, NaN where there is none."""
        with np.errstate(all="ignore"):
            return self._marginal({key: parse(f)(scope) for key, f in self.formulas.items()})

    @property
    def formulas(self) -> dict[str, str | float]:
        return {k: f for k, f in vars(self).items() if k not in _SHARED_KEYS and f is not None}

    def with_formulas(self, formulas: Mapping[str, str | float]) -> Self:
        """Return an unchecked copy, given a formula for each key of ``formulas``."""
        return self.model_copy(update=formulas)

    @property
    def is_vector(self) -> bool:
        return bool(self.size or self.correlation_length)

    @property
    def support(self) -> tuple[float, float]:
        """The widest range that the quantity can have, whatever the parameters."""
        lower, upper = self.formulas.get("lower"), self.formulas.get("upper")
        return (
            lower if isinstance(lower, float) else -np.inf,
            upper if isinstance(upper, float) else np.inf,
        )

    def allows(self, x: Array) -> Mask:
        """Return which values have a density at some value of the parameters."""
        lower, upper = self.support
        return (x >= lower) & (x <= upper)

    def exists_at(self, scope: Mapping[str, Array]) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.marginal(scope).from_standard(ZERO)).all())

    def uncorrelated_because(self, scope: Mapping[str, Array]) -> str | None:
        """Return why it can have no Pearson coefficient, if it cannot."""
        return None

    def _check_keys(self) -> None:
        """Raise ``ValueError`` if the family's own keys do not go together."""

    @model_validator(mode="after")
    def _check_numbers(self) -> Self:
        self._check_keys()
        if self.size and self.correlation_length:
            raise Invalid("a field has an entry for each place. Remove this key.", "size")
        if "kernel" in self.model_fields_set and not self.correlation_length:
            raise Invalid('only a field has one. Give "correlation_length" too.', "kernel")
        if not any(parse(f).names for f in self.formulas.values()) and not self.exists_at({}):
            raise ValueError(f"this distribution needs {self.needs}.")
        return self

    def __str__(self) -> str:
        shown = (f"{k} {_shown(f)}" for k, f in self if k not in _SHARED_KEYS and f is not None)
        text = f"{self.distribution.replace('_', ' ')} ({', '.join(shown)})"
        text += describe_repeats(self.repeats)
        if self.correlation_length:
            return f"{text}, a field with {self.kernel} correlation over {self.correlation_length}"
        return f"{text}, {self.size} independent entries" if self.size else text


def _shown(given: str | float | tuple[str | float, ...]) -> str:
    if isinstance(given, tuple):
        return f"[{', '.join(map(_shown, given))}]"
    return given if isinstance(given, str) else f"{given:g}"


def _positive(number: Array) -> Array:
    return np.where(number > 0, number, np.nan)


_SHARED_KEYS = frozenset(Distribution.model_fields)


class _ByMoments(Distribution):
    mean: Formula
    std: Formula


class _Positive(_ByMoments):
    needs = "mean > 0 and std > 0"

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def allows(self, x: Array) -> Mask:
        return x > 0

    @staticmethod
    def _variation(given: Numbers) -> Array:
        return _positive(given["std"]) / _positive(given["mean"])


class Normal(_ByMoments):
    distribution: Literal["normal"] = "normal"

    def _marginal(self, given: Numbers) -> Marginal:
        return marginals.NormalMarginal(given["mean"], _positive(given["std"]))


class Lognormal(_Positive):
    distribution: Literal["lognormal"] = "lognormal"

    def _marginal(self, given: Numbers) -> Marginal:
        variance = np.log1p(self._variation(given) ** 2)
        return marginals.LognormalMarginal(np.log(given["mean"]) - variance / 2, np.sqrt(variance))


class Gamma(_Positive):
    distribution: Literal["gamma"] = "gamma"

    def _marginal(self, given: Numbers) -> Marginal:
        shape = self._variation(given) ** -2
        return marginals.GammaMarginal(given["mean"] / shape, shape)


class Weibull(_Positive):
    """The two-parameter, smallest-value type."""

    distribution: Literal["weibull"] = "weibull"

    def _marginal(self, given: Numbers) -> Marginal:
        # Newton's method, in logs, for c = 1/shape in 1 + variation² = Γ(1 + 2c) / Γ(1 + c)².
        wanted = np.log1p(self._variation(given) ** 2)
        c = np.sqrt(wanted)
        for _ in range(6):
            got = gammaln(1 + 2 * c) - 2 * gammaln(1 + c)
            slope = 2 * c * (digamma(1 + 2 * c) - digamma(1 + c)) / got
            c = c * (wanted / got) ** (1 / slope)
        return marginals.WeibullMarginal(ZERO, given["mean"] / np.exp(gammaln(1 + c)), 1 / c)


class Exponential(Distribution):
    """Starts at zero or, when ``std`` is given, at ``mean - std``."""

    distribution: Literal["exponential"] = "exponential"
    mean: Formula
    std: Formula | None = None
    needs = "std > 0, or mean > 0 if there is no std"

    @property
    def support(self) -> tuple[float, float]:
        return 0.0 if self.std in (None, self.mean) else -np.inf, np.inf

    def _marginal(self, given: Numbers) -> Marginal:
        scale = _positive(given.get("std", given["mean"]))
        return marginals.WeibullMarginal(given["mean"] - scale, scale, ONE)


class Gumbel(_ByMoments):
    """The largest-value type."""

    distribution: Literal["gumbel"] = "gumbel"

    def _marginal(self, given: Numbers) -> Marginal:
        return _extreme(given["mean"], given["std"], ZERO)


class GEV(_ByMoments):
    """Generalised extreme value: a positive shape is a heavy upper tail, a negative one a bound."""

    distribution: Literal["gev"] = "gev"
    shape: Formula
    needs = "std > 0 and shape < 0.5"

    def _marginal(self, given: Numbers) -> Marginal:
        shape = given["shape"]
        return _extreme(given["mean"], given["std"], np.where(shape < 0.5, shape, np.nan))


def _extreme(mean: Array, std: Array, shape: Array) -> Marginal:
    first, second = gammaln(1 - shape), gammaln(1 - 2 * shape)
    near_gumbel = np.abs(shape) < 1e-5  # where the general formulas cancel
    offset = np.where(near_gumbel, np.euler_gamma, np.expm1(first) / shape)
    spread = np.exp(first) * np.sqrt(np.expm1(second - 2 * first)) / np.abs(shape)
    scale = _positive(std) / np.where(near_gumbel, np.pi / np.sqrt(6), spread)
    return marginals.ExtremeMarginal(mean - scale * offset, scale, shape)


class Uniform(Distribution):
    distribution: Literal["uniform"] = "uniform"
    lower: Formula
    upper: Formula
    needs = "lower < upper"

    def _marginal(self, given: Numbers) -> Marginal:
        return marginals.UniformMarginal(given["lower"], _positive(given["upper"] - given["lower"]))


class Beta(_ByMoments):
    distribution: Literal["beta"] = "beta"
    lower: Formula = 0.0
    upper: Formula = 1.0
    needs = "lower < mean < upper and 0 < std² < (mean - lower) * (upper - mean)"

    def allows(self, x: Array) -> Mask:
        lower, upper = self.support
        return (x > lower) & (x < upper)

    def _marginal(self, given: Numbers) -> Marginal:
        width = _positive(given["upper"] - given["lower"])
        mean, std = (given["mean"] - given["lower"]) / width, _positive(given["std"]) / width
        total = _positive(mean * (1 - mean) / std**2 - 1)
        return marginals.BetaMarginal(given["lower"], width, mean * total, (1 - mean) * total)


class TruncatedNormal(_ByMoments):
    """``mean`` and ``std`` are those of the quantity after truncation."""

    distribution: Literal["truncated_normal"] = "truncated_normal"
    lower: Formula | None = None
    upper: Formula | None = None
    needs = (
        "the mean and std of the quantity after truncation: std > 0, under the distance from "
        "the mean to each bound, and under 0.288 * (upper - lower)"
    )

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.lower is None and self.upper is None:
            raise ValueError('a truncated normal distribution needs "lower", "upper" or both.')
        return self

    def _marginal(self, given: Numbers) -> Marginal:
        mean, std = given["mean"], _positive(given["std"])
        lower, upper = given.get("lower", -np.inf * ONE), given.get("upper", np.inf * ONE)
        location, scale = _before_truncation((lower - mean) / std, (upper - mean) / std)
        return marginals.TruncatedMarginal(mean + std * location, std * scale, lower, upper)


def _before_truncation(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the normal distribution that has mean 0 and variance 1 once it is cut to (a, b).

    Newton's method on the coefficients of the log density, p·x + q·x², whose Jacobian is the
    covariance of x and x².
    """
    a, b = np.broadcast_arrays(np.maximum(a, -30), np.minimum(b, 30))
    nodes, weights = _legendre_rule(128)
    x = ((a + b)[..., None] + (b - a)[..., None] * nodes) / 2
    p, q = np.zeros(a.shape), np.full(a.shape, -0.5)
    for _ in range(40):
        mass = weights * np.exp(x * (p[..., None] + q[..., None] * x))
        sums = [mass.sum(-1)] + [(mass := mass * x).sum(-1) for _ in range(4)]
        m1, m2, m3, m4 = (total / sums[0] for total in sums[1:])
        miss = np.abs(m1) + np.abs(m2 - 1)
        if not (miss > 1e-11).any():
            break
        xx, xy, yy = m2 - m1**2, m3 - m1 * m2, m4 - m2**2
        determinant = xx * yy - xy**2
        dp, dq = (xy * (m2 - 1) - yy * m1) / determinant, (xy * m1 - xx * (m2 - 1)) / determinant
        damping = np.where(q + dq < 0, 1.0, -0.7 * q / dq)  # a normal density needs q < 0
        p, q = p + damping * dp, q + damping * dq
    variance = np.where(miss < 1e-8, -0.5 / q, np.nan)
    return p * variance, np.sqrt(variance)


class Discrete(Distribution):
    """One of a few states, such as degrees of damage."""

    distribution: Literal["discrete"] = "discrete"
    values: Annotated[tuple[Formula, ...], Field(max_length=200)]
    probabilities: tuple[Formula, ...]
    needs = "probabilities of 0 or more that sum to 1"

    @property
    def formulas(self) -> dict[str, str | float]:
        lists = {"values": self.values, "probabilities": self.probabilities}
        return {f"{key}.{i}": f for key, each in lists.items() for i, f in enumerate(each)}

    def with_formulas(self, formulas: Mapping[str, str | float]) -> Self:
        new, count = tuple(formulas[key] for key in self.formulas), len(self.values)
        return self.model_copy(update={"values": new[:count], "probabilities": new[count:]})

    def uncorrelated_because(self, scope: Mapping[str, Array]) -> str:
        return "it is discrete. Let the two depend on one parameter instead"

    def _check_keys(self) -> None:
        if (count := len(self.values)) < 2:
            raise Invalid('give two or more. A constant belongs under "expressions".', "values")
        if count != len(self.probabilities):
            message = f"there are {len(self.probabilities)}, but {count} values. Give one for each."
            raise Invalid(message, "probabilities")
        if not any(parse(p).names for p in self.probabilities):
            total = sum(parse(p)({}).mean() for p in self.probabilities)
            if abs(total - 1) > _SUM_TOLERANCE:
                raise Invalid(f"they sum to {total:.7g}, but should sum to 1.", "probabilities")

    def _marginal(self, given: Numbers) -> Marginal:
        values, p = np.split(np.stack(np.broadcast_arrays(*given.values()), -1), 2, -1)
        total = p.sum(-1, keepdims=True)
        sound = (p > -1e-12) & (np.abs(total - 1) <= _SUM_TOLERANCE) & np.isfinite(values)
        total = np.where(sound.all(-1, keepdims=True), total, np.nan)
        order = np.argsort(values, -1)
        both = values + 0 * total, np.maximum(p, 0) / total
        return marginals.DiscreteMarginal(*(np.take_along_axis(x, order, -1) for x in both))


_ALL = (
    *(Normal, Lognormal, Gumbel, Weibull, Gamma, Exponential, Uniform, Beta, TruncatedNormal, GEV),
    Discrete,
)
FAMILIES: dict[str, type[Distribution]] = {
    family.model_fields["distribution"].default: family for family in _ALL
}


def _choose_family(table: Any) -> Distribution:
    if isinstance(table, Distribution):
        return table
    if not isinstance(table, dict):
        raise ValueError(
            'should be a table such as { distribution = "normal", mean = 1, std = 0.1 }. '
            'A constant belongs under "expressions".'
        )
    if "distribution" not in table:
        raise Invalid(f"this key is required.{suggest('', FAMILIES)}", "distribution")
    name = str(table["distribution"])
    if name not in FAMILIES:
        raise Invalid(f'"{name}" is not a distribution.{suggest(name, FAMILIES)}', "distribution")
    return FAMILIES[name].model_validate(table)


AnyDistribution = Annotated[SerializeAsAny[Distribution], BeforeValidator(_choose_family)]
