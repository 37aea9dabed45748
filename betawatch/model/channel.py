"""What the readings on a channel are."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, StrictBool, ValidationError, model_validator

from betawatch.arrays import Array, Mask
from betawatch.errors import ReadingError
from betawatch.model.discrepancy import Discrepancy
from betawatch.model.expression import check_expression
from betawatch.model.function import Function, function_or
from betawatch.model.kinds import NO_USE, Covariate, DataSets, Detection, Draw, Kind, Measurement
from betawatch.model.noise import AnyNoise
from betawatch.model.timing import Timing
from betawatch.model.values import Bound, DataSet, Matrix
from betawatch.settings import Invalid, Number, explain

_KEYS_OF_SOME_KINDS = sorted(Measurement.keys | DataSets.keys)
End = Annotated[float, Field(strict=True)]  # may be inf, for a range that is open at one end


def _check_samples(source: Any) -> str | tuple[str, ...] | None:
    if source is None or isinstance(source, str):
        return source
    names = tuple(source) if isinstance(source, list | tuple) else ()
    if names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
        return names
    raise ValueError("should name a variable or, for data sets, list different variables.")


Quantity = Annotated[str | Function | None, function_or(check_expression)]


class Channel(Timing):
    """Each reading ``samples`` a variable afresh, ``measures`` this structure, or ``detects``.

    If ``samples`` is a list, each reading is a data set, and a ``matrix`` or a ``model`` turns one
    draw of those variables into raw data. A ``covariate`` only serves other channels' expressions.
    Readings outside ``valid`` are not counted.
    """

    samples: Annotated[str | tuple[str, ...] | None, PlainValidator(_check_samples)] = None
    measures: Quantity = None
    detects: Quantity = None  # the probability of a reading of 1 rather than 0
    covariate: StrictBool = False
    at: Number | dict[str, Number] | None = None
    noise: AnyNoise = None
    matrix: Matrix | None = None
    model: Quantity = None
    valid: tuple[End, End] | None = None
    discrepancy: Discrepancy | None = None

    @cached_property
    def kind(self) -> Kind:
        if isinstance(self.samples, tuple):
            return DataSets(self.samples, self.matrix, self.model, self.noise)
        if self.samples:
            return Draw(self.samples)
        if self.measures:
            return Measurement(self.measures, self.at)
        return Detection(self.detects, self.at) if self.detects else Covariate()

    @property
    def quantity(self) -> str | Function | None:
        return self.measures or self.detects

    @property
    def sampled(self) -> tuple[str, ...]:
        return (self.samples,) if isinstance(self.samples, str) else self.samples or ()

    @property
    def formulas(self) -> list[str | float | Function | None]:
        """The expressions, variables and errors that its likelihood is computed from."""
        wander = self.discrepancy.formulas if self.discrepancy else ()
        return [self.quantity, *self.sampled, self.noise.std if self.noise else None, *wander]

    @property
    def takes_data_sets(self) -> bool:
        return isinstance(self.kind, DataSets)

    @property
    def takes_numbers(self) -> bool:
        return self.kind.takes_numbers

    @property
    def has_numeric_likelihood(self) -> bool:
        """Whether its readings are numbers that have a likelihood."""
        return isinstance(self.kind, Draw | Measurement)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if sum(map(bool, (self.samples, self.measures, self.detects, self.covariate))) != 1:
            raise ValueError(
                'say what the readings are, with one of "samples" (fresh draws of a variable), '
                '"measures" (a quantity of this very structure), "detects" and "covariate".'
            )
        kind = self.kind  # which checks its own keys
        for key in _KEYS_OF_SOME_KINDS:
            if getattr(self, key) not in (None, ()) and key not in kind.keys:
                raise Invalid(NO_USE, key)
        if self.memory == "auto" and not self.has_numeric_likelihood:
            raise Invalid(NO_USE, "memory")
        if self.valid and not self.valid[0] < self.valid[1]:
            raise Invalid("should be [low, high], with low below high.", "valid")
        return self

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        copy = super().model_copy(update=update, deep=deep)
        vars(copy).pop("kind", None)  # it was cached for the keys as they were
        return copy

    def accepts(self, values: Array) -> Mask:
        low, high = self.valid or (-np.inf, np.inf)
        inside = (values >= low) & (values <= high)
        return inside & ~np.isin(values, self.sentinels) if self.sentinels else inside

    def read(self, value: object) -> float | Bound | DataSet:
        """Check one reading, or raise ``ReadingError`` with the reason why it does not fit."""
        try:
            return self.kind.read(value)
        except ValidationError as error:
            raise ReadingError(explain(error)[0]) from None
        except (ValueError, OverflowError) as error:
            place = "".join(f"{key}: " for key in getattr(error, "path", ()))
            raise ReadingError(f"{place}{error}") from None

    def __str__(self) -> str:
        text = str(self.kind)
        text += f", with {self.noise}" if self.noise else ""
        text += f" and {self.discrepancy}" if self.discrepancy else ""
        text += f", and counts from {self.valid[0]:g} to {self.valid[1]:g}" if self.valid else ""
        return "; ".join([f"each reading is {' '.join(text.split())}", *self.describe_timing()])
