"""The families of distributions, each with its own parameters, and their names."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.polynomial.legendre import leggauss
from pydantic import BeforeValidator, Field, SerializeAsAny
from scipy.special import digamma, gammaln

from betawatch.arrays import Array, Mask
from betawatch.model import marginals, matching
from betawatch.model.expression import parse
from betawatch.model.family import (
    ONE,
    ZERO,
    Continuous,
    Distribution,
    Formula,
    LocationScale,
    number_or,
)
from betawatch.model.marginals import Marginal
from betawatch.model.matching import Numbers, positive
from betawatch.settings import Invalid, suggest

_SUM_TOLERANCE = 1e-5  # of probabilities, so that 0.333333 will do for a third
_legendre_rule = cache(leggauss)


class _Gaussian(LocationScale):
    location: Formula | None = None
    scale: Formula | None = None

    centres = "mean", "median", "location"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.NormalMarginal(location, scale)

    def _untruncated(self, given: Numbers) -> Marginal:
        if "mean" in given and "std" in given:  # the commonest of all needs no solving
            return marginals.NormalMarginal(given["mean"], positive(given["std"]))
        return super()._untruncated(given)

    def _truncated(self, given: Numbers, lower: Array, upper: Array) -> Marginal:
        if "mean" in given and "std" in given:
            mean, std = given["mean"], positive(given["std"])
            location, scale = _before_truncation((lower - mean) / std, (upper - mean) / std)
            given = {"location": mean + std * location, "scale": std * scale}
        return super()._truncated(given, lower, upper)


class Normal(_Gaussian):
    distribution: Literal["normal"] = "normal"
    ways = "mean and std, or location and scale"


class TruncatedNormal(_Gaussian):
    """``location`` and ``scale`` are the mean and std before truncation."""

    distribution: Literal["truncated_normal"] = "truncated_normal"
    lower: Formula | None = None
    upper: Formula | None = None
    ways = "mean and std after truncation, or location and scale before it"
    synonyms: ClassVar = {"lower": "truncated_below", "upper": "truncated_above"}
    conditions = (
        "the mean and std of the quantity after truncation: std > 0, under the distance from "
        "the mean to each bound, and under 0.288 * (upper - lower)"
    )

    def _check_keys(self) -> None:
        if not self.is_truncated:
            raise ValueError('a truncated normal distribution needs "lower", "upper" or both.')
        super()._check_keys()


class _FromLocation(LocationScale):
    """A family whose least value is its location."""

    location: Formula | None = None
    lower: Formula | None = None
    scale: Formula | None = None
    starts_at_zero = True
    synonyms: ClassVar = {
        "lower": "location",
        "rate": "scale",
        "log_mean": "scale",
        "log_std": "shape",
    }
    conditions = "std > 0 and mean > location, which is 0 unless given"
    reaches_location: ClassVar[bool] = False

    @property
    def is_plain(self) -> bool:
        return super().is_plain and self._is_unshifted(self._numbers)

    @property
    def ends(self) -> tuple[float, float]:
        start = 0.0 if self._is_unshifted(self._numbers) else self._numbers.get("location")
        return number_or(start, -np.inf), np.inf

    def allows(self, x: Array) -> Mask:
        return super().allows(x) & (self.reaches_location | (x > self.ends[0]))


class _Skewed(_FromLocation):
    """Its shape follows from its variation: the std over the mean's distance from the location."""

    shape: Formula | None = None
    ways = "mean and std, or scale and shape; and a location too, if it does not start at 0"
    conditions = f"shape > 0, {_FromLocation.conditions}"

    def _shape(self, given: Numbers) -> Array:
        if "cov" in given and given["location"] is ZERO:
            return self._shape_for(positive(given["cov"]))
        if "mean" in given and "std" in given:
            excess = positive(given["mean"] - given["location"])
            return self._shape_for(positive(given["std"]) / excess)
        return super()._shape(given)

    def _shape_for(self, variation: Array) -> Array:
        return super()._shape({"location": ZERO, "mean": ONE, "std": variation})


def _shifted(marginal: Marginal, location: Array) -> Marginal:
    return marginal if location is ZERO else marginals.ShiftedMarginal(marginal, location)


class Lognormal(_Skewed):
    """The logarithm of its excess over ``location`` has ``log_mean`` and ``log_std``."""

    distribution: Literal["lognormal"] = "lognormal"
    log_mean: Formula | None = None
    log_std: Formula | None = None
    ways = "mean and std, or log_mean and log_std; and a location too, if it does not start at 0"
    shapes = np.geomspace(1e-5, 10, 160)  # closely, as an upper fractile may fit two shapes

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return _shifted(marginals.LognormalMarginal(np.log(scale), positive(shape)), location)

    def _shape_for(self, variation: Array) -> Array:
        return np.sqrt(np.log1p(variation**2))


class Gamma(_Skewed):
    distribution: Literal["gamma"] = "gamma"
    rate: Formula | None = None
    ways = "mean and std, or shape and scale or rate; and a location too, if it does not start at 0"
    shapes = np.geomspace(1e8, 0.02, 96)

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return _shifted(marginals.GammaMarginal(scale, positive(shape)), location)

    def _shape_for(self, variation: Array) -> Array:
        return variation**-2


class Weibull(_Skewed):
    """The smallest-value type."""

    distribution: Literal["weibull"] = "weibull"
    shapes = np.geomspace(1e4, 0.1, 96)

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.WeibullMarginal(location, scale, positive(shape))

    def _shape_for(self, variation: Array) -> Array:
        # Newton's method, in logs, for c = 1/shape in 1 + variation² = Γ(1 + 2c) / Γ(1 + c)².
        wanted = np.log1p(variation**2)
        c = np.sqrt(wanted)
        for _ in range(6):
            got = gammaln(1 + 2 * c) - 2 * gammaln(1 + c)
            slope = 2 * c * (digamma(1 + 2 * c) - digamma(1 + c)) / got
            c = c * (wanted / got) ** (1 / slope)
        return np.asarray(1 / c)


class Frechet(_Skewed):
    """The largest-value type with F = exp(−((x − location) / scale)^−shape)."""

    distribution: Literal["frechet"] = "frechet"
    shapes = np.geomspace(1e4, 0.2, 96)
    conditions = f"{_Skewed.conditions}; and shape > 1 for a mean, or shape > 2 for a std"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.ExtremeMarginal(location + scale, scale / shape, 1 / positive(shape))


class GeneralizedPareto(_Skewed):
    """Excesses over ``location``: a positive shape is a heavy tail, a negative one a bound."""

    distribution: Literal["generalized_pareto"] = "generalized_pareto"
    shapes = np.sinh(np.linspace(-4, 2, 96))
    conditions = f"{_FromLocation.conditions}; and shape < 1 for a mean, or shape < 0.5 for a std"
    reaches_location = True

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.ParetoMarginal(location, scale, shape)

    def _shape_for(self, variation: Array) -> Array:
        return (1 - variation**-2) / 2


class Exponential(_FromLocation):
    """Starts at zero or, when ``std`` is given, at ``mean - std``."""

    distribution: Literal["exponential"] = "exponential"
    rate: Formula | None = None
    ways = (
        "mean, rate or scale; and a location too, or else mean and std, if it does not start at 0"
    )
    reaches_location = True

    @property
    def ends(self) -> tuple[float, float]:
        return (0.0, np.inf) if self.std and self.std == self.mean else super().ends

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.WeibullMarginal(location, scale, ONE)


class Rayleigh(_FromLocation):
    """``scale`` is σ in F = 1 − exp(−x² / 2σ²)."""

    distribution: Literal["rayleigh"] = "rayleigh"
    ways = "mean or scale; and a location too, or else mean and std, if it does not start at 0"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.WeibullMarginal(location, np.sqrt(2) * scale, np.asarray(2.0))


class _Unbounded(LocationScale):
    location: Formula | None = None
    scale: Formula | None = None
    ways = "mean and std, or location and scale"


class Gumbel(_Unbounded):
    """The largest-value type."""

    distribution: Literal["gumbel"] = "gumbel"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.ExtremeMarginal(location, scale, ZERO)


class GumbelMin(_Unbounded):
    """The smallest-value type."""

    distribution: Literal["gumbel_min"] = "gumbel_min"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.ShiftedMarginal(marginals.ExtremeMarginal(ZERO, scale, ZERO), location, -1)


class GEV(_Unbounded):
    """Generalised extreme value: a positive shape is a heavy upper tail, a negative one a bound."""

    distribution: Literal["gev"] = "gev"
    shape: Formula
    ways = "shape, and either mean and std or location and scale"
    conditions = "std > 0 and shape < 0.5, unless it is given by location and scale"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.ExtremeMarginal(location, scale, shape)


class StudentT(_Unbounded):
    distribution: Literal["student_t"] = "student_t"
    freedom: Formula
    ways = "freedom, and either mean and std or location and scale"
    synonyms: ClassVar = {"freedom": "shape"}
    centres = "mean", "median", "location"
    conditions = "std > 0 and freedom > 2, or freedom > 0 with location and scale"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.StudentMarginal(location, scale, positive(shape))


class _Bounded(LocationScale):
    lower: Formula | None = None
    upper: Formula | None = None
    ways = "lower and upper, or mean and std"
    synonyms: ClassVar = {"lower": "location"}


class Uniform(_Bounded):
    distribution: Literal["uniform"] = "uniform"
    centres = "mean", "median"
    conditions = "lower < upper, or std > 0"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.UniformMarginal(location, scale)


class LogUniform(_Bounded):
    """Its logarithm is uniform. The bounds are those of the quantity itself."""

    distribution: Literal["log_uniform"] = "log_uniform"
    synonyms: ClassVar = {"lower": "scale"}
    shapes = np.geomspace(1e-4, 200, 96)
    starts_at_zero = True
    conditions = "0 < lower < upper, or mean > 0 and std > 0"

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        return marginals.LogUniformMarginal(np.log(scale), positive(shape))

    def allows(self, x: Array) -> Mask:
        return super().allows(x) & (x > 0)

    def _shape(self, given: Numbers) -> Array:
        if "scale" in given and "upper" in given:
            return np.log(given["upper"] / given["scale"])
        return super()._shape(given)


class Triangular(_Bounded):
    distribution: Literal["triangular"] = "triangular"
    mode: Formula | None = None
    ways = "lower, mode and upper, or one of those with mean and std"
    shapes = np.linspace(1, 0, 33)
    conditions = "lower ≤ mode ≤ upper, and lower < upper"

    def allows(self, x: Array) -> Mask:
        lower, upper = self.ends
        is_mode = np.equal(x, number_or(self.mode, np.nan))
        return np.asarray(super().allows(x) & ((x > lower) & (x < upper) | is_mode))

    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal:
        peak = np.where((shape >= 0) & (shape <= 1), shape, np.nan)
        return marginals.TriangularMarginal(location, scale, peak)

    def _shape(self, given: Numbers) -> Array:
        if given.keys() >= {"location", "mode", "upper"}:
            return (given["mode"] - given["location"]) / (given["upper"] - given["location"])
        return super()._shape(given)


class Beta(Continuous):
    """``alpha`` shapes its density near ``lower``, and ``beta`` near ``upper``."""

    distribution: Literal["beta"] = "beta"
    lower: Formula = 0.0
    upper: Formula = 1.0
    alpha: Formula | None = None
    beta: Formula | None = None
    ways = "mean and std, or alpha and beta"
    conditions = "XX"

    def allows(self, x: Array) -> Mask:
        lower, upper = self.ends
        return super().allows(x) & (x > lower) & (x < upper)

    def _suffices(self, keys: set[str]) -> bool:
        return len(keys - {"lower", "upper"}) == 2

    def _untruncated(self, given: Numbers) -> Marginal:
        lower, width = given["lower"], positive(given["upper"] - given["lower"])
        statistics = matching.statistics_in(given)
        shapes = {key: positive(given[key]) for key in ("alpha", "beta") if key in given}
        start = ONE, ONE
        if not shapes:  # These are exact for a mean and a std, and near for other statistics.
            inner = {key: x for key, x in given.items() if key != "upper"}
            inner |= {"fractile": ONE / 2} if "cov" in given else {}  # leads to the nearer of two
            mean, std = matching.location_and_scale(inner, marginals.NormalMarginal(ZERO, ONE))
            mean, std = (mean - lower) / width, std / width
            total = positive(mean * (1 - mean) / std**2 - 1)
            start = mean * total, (1 - mean) * total
            if statistics == ["mean", "std"]:
                return marginals.BetaMarginal(lower, width, *start)

        def member(changes: Iterable[Array]) -> Marginal:
            free = (np.fmax(each, 2) * np.exp(x) for each, x in zip(start, changes, strict=False))
            a, b = (shapes[key] if key in shapes else next(free) for key in ("alpha", "beta"))
            return marginals.BetaMarginal(lower, width, a, b)

        return matching.match(given, member) if statistics else member(())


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
    conditions = "probabilities of 0 or more that sum to 1"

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
    *(Normal, Lognormal, Gumbel, GumbelMin, Frechet, Weibull, GEV, GeneralizedPareto, Gamma),
    *(Exponential, Rayleigh, StudentT, Uniform, LogUniform, Triangular, Beta, TruncatedNormal),
    Discrete,
)
FAMILIES: dict[str, type[Distribution]] = {
    family.model_fields["distribution"].default: family for family in _ALL
}
_CHOICE = f" Choose from: {', '.join(FAMILIES)}."
_OTHER_NAMES = {  # without case, accents, spaces or punctuation
    "normal": "gaussian norm",
    "lognormal": "lognorm",
    "gumbel": "gumbelmax gumbellargest gumbelr",
    "gumbel_min": "gumbelsmallest gumbelminimum smallestgumbel gumbell",
    "weibull": "weibullmin",
    "gev": "generalizedextremevalue generalisedextremevalue",
    "generalized_pareto": "generalisedpareto gpd genpareto",
    "student_t": "t student studentst",
    "log_uniform": "reciprocal",
    "triangular": "triangle",
    "truncated_normal": "truncnormal",
    "discrete": "categorical",
}
_BY_NAME = {
    other: name
    for name in FAMILIES
    for other in (name.replace("_", ""), *_OTHER_NAMES.get(name, "").split())
}


def _family_named(name: str, table: Mapping[str, Any]) -> str:
    plain = re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower())
    root = re.sub("shifted|(three|3)(parameter|p)?", "", plain)
    if root in _BY_NAME and (root == plain or table.keys() & {"location", "lower"}):
        return _BY_NAME[root]
    if root in _BY_NAME:
        advice = f' Write "{_BY_NAME[root]}" with a "location", where it starts.'
    elif (whole := plain.removeprefix("truncated")) in _BY_NAME:
        advice = f' Write "{_BY_NAME[whole]}" with "truncated_below" or "truncated_above".'
    elif plain in ("deterministic", "constant", "fixed"):
        advice = ' Give a fixed number under "expressions".'
    else:
        nearest = get_close_matches(plain, _BY_NAME, n=1)
        advice = suggest(_BY_NAME[nearest[0]], FAMILIES) if nearest else _CHOICE
    raise Invalid(f'"{name}" is not a distribution.{advice}', "distribution")


def _choose_family(table: Any) -> Distribution:
    if isinstance(table, Distribution):
        return table
    if not isinstance(table, dict):
        raise ValueError(
            'should be a table such as { distribution = "normal", mean = 1, std = 0.1 }. '
            'A constant belongs under "expressions".'
        )
    if "distribution" not in table:
        raise Invalid(f"this key is required.{_CHOICE}", "distribution")
    name = _family_named(str(table["distribution"]), table)
    if table.get("moments_of") is not None:
        table = table | {"moments_of": _choose_family(table["moments_of"])}
    return FAMILIES[name].model_validate(table | {"distribution": name})


AnyDistribution = Annotated[SerializeAsAny[Distribution], BeforeValidator(_choose_family)]
