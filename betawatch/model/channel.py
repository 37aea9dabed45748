"""What the readings on a channel are."""

from collections.abc import Mapping
from math import isfinite
from numbers import Real
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, StrictBool, ValidationError, model_validator

from betawatch.arrays import Array, Mask
from betawatch.errors import ReadingError
from betawatch.model.expression import parse
from betawatch.model.function import Function
from betawatch.model.noise import AnyNoise
from betawatch.model.timing import Timing
from betawatch.model.values import Bound, DataSet, Matrix, as_matrix
from betawatch.settings import Invalid, Number, explain

End = Annotated[float, Field(strict=True)]  # may be inf, for a range that is open at one end


def _check_quantity(source: object) -> str | Function | None:
    if source is None or isinstance(source, Function):
        return source
    if callable(source):
        return Function(call=source)
    if not isinstance(source, str):
        raise ValueError("should be an expression in quotes.")
    parse(source)
    return source


def _check_samples(source: Any) -> str | tuple[str, ...] | None:
    if source is None or isinstance(source, str):
        return source
    names = tuple(source) if isinstance(source, list | tuple) else ()
    if names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
        return names
    raise ValueError("should name a variable or, for data sets, list different variables.")


Quantity = Annotated[str | Function | None, PlainValidator(_check_quantity)]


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

    @property
    def quantity(self) -> str | Function | None:
        return self.measures or self.detects

    @property
    def sampled(self) -> tuple[str, ...]:
        return (self.samples,) if isinstance(self.samples, str) else self.samples or ()

    @property
    def formulas(self) -> list[str | float | Function | None]:
        """All that its likelihood is computed from."""
        return [self.quantity, *self.sampled, self.noise.std if self.noise else None]

    @property
    def takes_data_sets(self) -> bool:
        return isinstance(self.samples, tuple)

    @property
    def takes_numbers(self) -> bool:
        return not (self.takes_data_sets or self.detects)

    @property
    def is_signal(self) -> bool:
        """Whether its readings are numbers that have a likelihood."""
        return self.takes_numbers and not self.covariate

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if sum(map(bool, (self.samples, self.measures, self.detects, self.covariate))) != 1:
            raise ValueError(
                'say what the readings are, with one of "samples" (fresh draws of a variable), '
                '"measures" (a quantity of this very structure), "detects" and "covariate".'
            )
        applies = {
            "at": self.quantity,
            "noise": not (self.detects or self.covariate),
            "matrix": self.takes_data_sets and not self.model,
            "model": self.takes_data_sets,
            **dict.fromkeys(("valid", "sentinels", "frozen"), self.takes_numbers),
            **dict.fromkeys(("block", "correlation_time"), self.is_signal),
            "memory": self.is_signal or (self.detects and self.memory != "auto"),
        }
        for key, does in applies.items():
            if getattr(self, key) not in (None, ()) and not does:
                raise Invalid("this kind of channel has no use for this key.", key)
        if self.valid and not self.valid[0] < self.valid[1]:
            raise Invalid("should be [low, high], with low below high.", "valid")
        if self.matrix:
            as_matrix(self.matrix, (len(self.matrix), len(self.sampled)), "matrix")
        noise = self.noise
        if (
            self.takes_data_sets
            and noise
            and (noise.relative or noise.freedom or parse(noise.std).names)
        ):
            raise Invalid("should be a number. Leave it out to estimate it from the data.", "noise")
        return self

    def accepts(self, values: Array) -> Mask:
        low, high = self.valid or (-np.inf, np.inf)
        inside = (values >= low) & (values <= high)
        return inside & ~np.isin(values, self.sentinels) if self.sentinels else inside

    def read(self, value: object) -> float | Bound | DataSet:
        """Check one reading, or raise ``ReadingError`` with the reason why it does not fit."""
        try:
            if self.takes_data_sets:
                return self._data_set(value)
            if self.detects:
                if isinstance(value, Real | np.bool_) and value in (0, 1):
                    return float(value)
                raise ValueError("should be 1 or true for found, 0 or false for not found.")
            if isinstance(value, Mapping | Bound) and not self.covariate:
                return Bound.model_validate(value)
            if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
                raise ValueError(
                    f"should be a finite number{'' if self.covariate else ', or a bound'}."
                )
            return float(value)
        except ValidationError as error:
            raise ReadingError(explain(error)[0]) from None
        except (ValueError, OverflowError) as error:
            place = "".join(f"{key}: " for key in getattr(error, "path", ()))
            raise ReadingError(f"{place}{error}") from None

    def _data_set(self, value: object) -> DataSet:
        given, size = DataSet.model_validate(value), len(self.sampled)
        if given.estimate and len(given.estimate) != size:
            raise Invalid(
                f"should have a number for each of {', '.join(self.sampled)}.", "estimate"
            )
        if not given.data:
            return given
        if not self.noise and len(given.data) < size + 5:
            raise Invalid('too few to estimate the noise from. Give the channel "noise".', "data")
        if matrix := given.matrix or self.matrix:
            columns = as_matrix(matrix, (len(given.data), size), "matrix")
            if np.linalg.matrix_rank(columns / (np.abs(columns).max(axis=0) + 1e-300)) < size:
                raise Invalid("its columns do not tell the variables apart.", "matrix")
        elif not self.model:
            raise Invalid('raw data need a "matrix", or a channel with a "model".', "data")
        elif isinstance(self.model, str):
            needed = set(parse(self.model).names) - set(self.sampled)
            if any(len(given.inputs.get(name, ())) != len(given.data) for name in needed):
                names = ", ".join(sorted(needed))
                raise Invalid(f"should give {names}, each as long as the data.", "inputs")
        return given

    def __str__(self) -> str:
        what = (
            self.quantity.name or "a function"
            if isinstance(self.quantity, Function)
            else self.quantity
        )
        if self.takes_data_sets:
            text = f"a data set, with its own draw of {', '.join(self.sampled)}"
        elif self.covariate:
            text = "a value for other channels' expressions"
        elif self.samples:
            text = f"a fresh draw of {self.samples}"
        else:
            text = f"1, with probability {what}, or 0" if self.detects else str(what)
            text += "" if self.at is None else f" at {self.at}"
            text += " on this very structure"
        text += f", with {self.noise}" if self.noise else ""
        text += f", and counts from {self.valid[0]:g} to {self.valid[1]:g}" if self.valid else ""
        return "; ".join([f"each reading is {' '.join(text.split())}", *self.describe_timing()])
