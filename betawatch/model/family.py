"""What all families of distributions share: their keys, and how those give a marginal."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema, model_validator

from betawatch.arrays import Array, Mask
from betawatch.model import marginals, matching
from betawatch.model.expression import check_formula, parse
from betawatch.model.marginals import Marginal
from betawatch.model.matching import Numbers
from betawatch.model.places import Kernel
from betawatch.model.repeats import Repeats, describe_repeats
from betawatch.settings import Invalid, Number, Settings, suggest

Formula = Annotated[str | float, PlainValidator(check_formula)]
Length = Annotated[Number, Field(gt=0)]
ZERO, ONE = np.asarray(0.0), np.asarray(1.0)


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
    conditions: ClassVar[str] = "std > 0"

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
        return self.ends

    @property
    def is_plain(self) -> bool:
        """Whether it is neither truncated nor shifted, as shortcuts for its family assume."""
        return True

    @property
    def ends(self) -> tuple[float, float]:
        """The support before any truncation."""
        lower, upper = self.formulas.get("lower"), self.formulas.get("upper")
        return (
            lower if isinstance(lower, float) else -np.inf,
            upper if isinstance(upper, float) else np.inf,
        )

    def allows(self, x: Array) -> Mask:
        """Return which values have a density at some value of the parameters."""
        lower, upper = self.support
        return (x >= lower) & (x <= upper)

    @property
    def needs(self) -> str:
        """What its numbers must satisfy, to complete "This distribution needs ..."."""
        return self.conditions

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
    return f"{given:g}" if isinstance(given, float) else str(given)


_SHARED_KEYS = frozenset(Distribution.model_fields)
_OTHER = "moments_of."  # begins the keys of its formulas


def _check_other(given: object) -> Distribution:
    if not isinstance(given, Distribution):
        raise ValueError("should be a distribution.")
    return given


# Were it typed as a distribution, the site file's JSON Schema would never end.
_Other = Annotated[Any, AfterValidator(_check_other), WithJsonSchema({"type": "object"})]


class Continuous(Distribution):
    """Given by any numbers that suffice. Statistics are those of the quantity after truncation."""

    mean: Formula | None = None
    std: Formula | None = None
    cov: Formula | None = None
    median: Formula | None = None
    characteristic: Formula | None = None
    fractile: Formula | None = None
    truncated_below: Formula | None = None
    truncated_above: Formula | None = None
    moments_of: _Other | None = None  # it has that one's mean and std, before any cut of its own
    ways: ClassVar[str]  # to give it, apart from those that all families share
    synonyms: ClassVar[Mapping[str, str]] = {}  # keys that say what another does

    @abstractmethod
    def _untruncated(self, given: Numbers) -> Marginal: ...

    @abstractmethod
    def _suffices(self, keys: set[str]) -> bool: ...

    @property
    def formulas(self) -> dict[str, str | float]:
        own = super().formulas
        if self.moments_of:
            del own["moments_of"]
            own |= {_OTHER + key: f for key, f in self.moments_of.formulas.items()}
        return own

    def with_formulas(self, formulas: Mapping[str, str | float]) -> Self:
        own, theirs = _apart(formulas)
        other = {"moments_of": self.moments_of.with_formulas(theirs)} if self.moments_of else {}
        return self.model_copy(update={**own, **other})

    @property
    def is_truncated(self) -> bool:
        return not self._numbers.keys().isdisjoint(_CUTS)

    @property
    def support(self) -> tuple[float, float]:
        (lower, upper), given = self.ends, self._numbers
        below, above = (given.get(key) for key in _CUTS)
        return max(lower, number_or(below, -np.inf)), min(upper, number_or(above, np.inf))

    @property
    def is_plain(self) -> bool:
        return not self.is_truncated

    @property
    def _numbers(self) -> dict[str, str | float]:
        """The family's keys as they are written, but for ``synonyms``."""
        return {self.synonyms.get(key, key): f for key, f in self._written}

    @property
    def _written(self) -> list[tuple[str, str | float]]:
        moments = [("mean", _OTHER), ("std", _OTHER)] if self.moments_of else []
        return [*_apart(self.formulas)[0].items(), *moments]

    @property
    def needs(self) -> str:
        more = {
            "a cov, scale, rate or log_std above 0": {"cov", "scale", "rate", "log_std"},
            "a std in place of a cov that leaves the mean's sign open": {"characteristic"},
            "quantiles that one of its members has": {"median", "characteristic"},
            "cuts that leave room for the other numbers": _CUTS,
        }
        found = (text for text, keys in more.items() if self.formulas.keys() & keys)
        return "; and ".join([self.conditions, *found])

    def uncorrelated_because(self, scope: Mapping[str, Array]) -> str | None:
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(self.marginal(scope).moments()[1]).all()
        return (
            None if is_finite else "a Pearson coefficient needs a variance, and its own is infinite"
        )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                meant = (k for k, others in _MISTAKEN_KEYS.items() if str(key).lower() in others)
                guess = next((k for k in meant if k in cls.model_fields), str(key))
                raise Invalid(f"unknown key.{suggest(guess, cls.model_fields)} {cls._usage()}", key)
        return table

    @classmethod
    def _usage(cls) -> str:
        return (
            f"Give {cls.ways}. For mean and std, any two of mean, median, characteristic "
            "(with its fractile), std and cov will do."
        )

    def _check_keys(self) -> None:
        if (self.characteristic is None) != (self.fractile is None):
            absent = "fractile" if self.fractile is None else "characteristic"
            raise Invalid('"characteristic" and "fractile" go together, so give this too.', absent)
        if not 0 < number_or(self.fractile, 0.5) < 1:
            message = "should be the probability of a lower value, such as 0.05 or 0.98."
            raise Invalid(message, "fractile")
        keys = self._numbers.keys() - {"fractile", *_CUTS}
        repeated = len(self._numbers) < len(self._written) or {"mean", "std", "cov"} <= keys
        if repeated or not self._suffices(keys):
            found = ", ".join(self.formulas) or "no number"
            raise ValueError(
                f"{found}: these are too few, too many, or say one thing twice. {self._usage()}"
            )

    def _marginal(self, given: Numbers) -> Marginal:
        given, theirs = _apart(given)
        if self.moments_of:
            given["mean"], given["std"] = self.moments_of._marginal(theirs).moments()
        given = {self.synonyms.get(k, k): self._converted(k, x) for k, x in given.items()}
        if "cov" in given and "mean" in given:
            given["std"] = given.pop("cov") * np.abs(given["mean"])
        if not self.is_truncated:
            return self._untruncated(given)
        lower, upper = given.pop(_CUTS[0], -np.inf * ONE), given.pop(_CUTS[1], np.inf * ONE)
        if self.moments_of:
            return marginals.TruncatedMarginal.of(self._untruncated(given), lower, upper)
        return self._truncated(given, lower, upper)

    def _converted(self, key: str, number: Array) -> Array:
        """Return the number as the key's synonym would have it."""
        return 1 / number if key == "rate" else np.exp(number) if key == "log_mean" else number

    def _truncated(self, given: Numbers, lower: Array, upper: Array) -> Marginal:
        whole, keys = self._untruncated(given), matching.statistics_in(given)
        if not keys:
            return marginals.TruncatedMarginal.of(whole, lower, upper)
        unit = matching.half_spread(whole)

        def member(changes: Array) -> Marginal:
            before = {
                key: given[key] * np.exp(x) if key in ("std", "cov") else given[key] + unit * x
                for key, x in zip(keys, changes, strict=True)
            }
            parent = self._untruncated({**given, **before})
            return marginals.TruncatedMarginal.of(parent, lower, upper)

        return matching.match({**given, "from": lower, "to": upper}, member)


_CUTS = "truncated_below", "truncated_above"
_MISTAKEN_KEYS = {
    "std": {"sd", "stdev", "stddev", "std_dev", "standard_deviation", "variance", "var"},
    "cov": {"cv", "v", "variation", "coefficient_of_variation"},
    "fractile": {"p", "quantile", "percentile", "probability"},
    "log_mean": {"mu", "meanlog", "mu_ln", "mu_log", "lambda"},
    "log_std": {"sigma", "sdlog", "sigma_ln", "sigma_log", "zeta", "dispersion"},
    "freedom": {"df", "dof", "nu", "degrees_of_freedom", "shape"},
    "alpha": {"a", "q", "shape_a", "shape1", "shape"},
    "beta": {"b", "r", "shape_b", "shape2"},
    "lower": {"min", "minimum", "low"},
    "upper": {"max", "maximum", "high"},
    "mode": {"peak", "most_likely"},
    "location": {"loc", "mu", "threshold", "shift"},
    "scale": {"sigma"},
    "shape": {"xi", "k"},
    "rate": {"lambda"},
    "truncated_below": {"lower", "min"},
    "truncated_above": {"upper", "max"},
}


def _apart(numbers: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a distribution's own numbers, and those of the one whose moments it has."""
    own = {key: x for key, x in numbers.items() if not key.startswith(_OTHER)}
    return own, {key.removeprefix(_OTHER): x for key, x in numbers.items() if key not in own}


def number_or(formula: str | float | None, otherwise: float) -> float:
    return formula if isinstance(formula, float) else otherwise


class LocationScale(Continuous):
    """A family of the form location + scale · Z, where Z may have a shape."""

    shapes: ClassVar[Array | None] = None  # where to seek one, from the lightest upper tail on
    starts_at_zero: ClassVar[bool] = False  # unless the numbers suffice to say where else
    centres: ClassVar[tuple[str, ...]] = ()  # keys that its symmetry makes equal

    @abstractmethod
    def _member(self, location: Array, scale: Array, shape: Array) -> Marginal: ...

    def _standard(self, shape: Array) -> Marginal:
        return self._member(ZERO, ONE, shape)

    def _suffices(self, keys: set[str]) -> bool:
        if len(keys.intersection(self.centres)) > 1:
            return False
        if self._is_unshifted(keys):
            keys = keys | {"location"} if keys - {"cov", "shape"} else keys  # those have no unit
        has_shape = self.shapes is not None or "shape" in keys
        return len(keys) == 2 + has_shape and not keys.isdisjoint(matching.POSITIONS)

    def _is_unshifted(self, keys: Collection[str]) -> bool:
        """A location follows from the other numbers only if the shape is known."""
        count = len({*keys} - {"fractile", "shape", *_CUTS})
        is_shaped = self.shapes is None or "shape" in keys
        return self.starts_at_zero and "location" not in keys and not (is_shaped and count > 1)

    def _untruncated(self, given: Numbers) -> Marginal:
        if self._is_unshifted(given):
            given = {**given, "location": ZERO}
        shape = given.get("shape", ZERO)
        if "shape" not in given and self.shapes is not None:
            shape = self._shape(given)
        return self._member(*matching.location_and_scale(given, self._standard(shape)), shape)

    def _shape(self, given: Numbers) -> Array:
        assert self.shapes is not None
        return matching.find_shape(given, self._standard, self.shapes)
