"""The kinds of channel. Each knows which keys it takes, what a reading is, and how to say so."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import ClassVar

import numpy as np

from betawatch.model.expression import parse
from betawatch.model.function import Function
from betawatch.model.noise import Noise
from betawatch.model.values import Bound, DataSet, Matrix, as_matrix
from betawatch.settings import Invalid

NO_USE = "this kind of channel has no use for this key."
_SENSOR_KEYS = frozenset({"valid", "sentinels", "frozen"})
_SERIES_KEYS = _SENSOR_KEYS | {"noise", "block", "correlation_time", "memory"}


class Kind(ABC):
    keys: ClassVar[frozenset[str]]  # the optional keys that it takes; others are refused
    takes_numbers: ClassVar[bool] = True

    def read(self, value: object) -> float | Bound | DataSet:
        """Check one reading, or raise ``ValueError``."""
        if isinstance(value, Mapping | Bound):
            return Bound.model_validate(value)
        return _number(value, "should be a finite number, or a bound.")

    @abstractmethod
    def __str__(self) -> str:
        """Complete the sentence "Each reading is ..."."""


@dataclass(frozen=True)
class Draw(Kind):
    variable: str
    keys = _SERIES_KEYS

    def __str__(self) -> str:
        return f"a fresh draw of {self.variable}"


@dataclass(frozen=True)
class Measurement(Kind):
    quantity: str | Function
    at: float | dict[str, float] | None
    keys = _SERIES_KEYS | {"at", "discrepancy"}

    def __str__(self) -> str:
        return f"{_name(self.quantity)}{_place(self.at)}"


@dataclass(frozen=True)
class Detection(Kind):
    probability: str | Function
    at: float | dict[str, float] | None
    keys = frozenset({"at", "memory"})
    takes_numbers = False

    def read(self, value: object) -> float:
        if isinstance(value, Real | np.bool_) and value in (0, 1):
            return float(value)
        raise ValueError("should be 1 or true for found, 0 or false for not found.")

    def __str__(self) -> str:
        return f"1, with probability {_name(self.probability)}, or 0{_place(self.at)}"


class Covariate(Kind):
    keys = _SENSOR_KEYS

    def read(self, value: object) -> float:
        return _number(value, "should be a finite number.")

    def __str__(self) -> str:
        return "a value for other channels' expressions"


@dataclass(frozen=True)
class DataSets(Kind):
    """A ``matrix`` or a ``model`` turns one draw of the variables into raw data."""

    variables: tuple[str, ...]
    matrix: Matrix | None
    model: str | Function | None
    noise: Noise | None
    keys = frozenset({"noise", "matrix", "model"})
    takes_numbers = False

    def __post_init__(self) -> None:
        if self.matrix and self.model:
            raise Invalid(NO_USE, "matrix")
        if self.matrix:
            as_matrix(self.matrix, (len(self.matrix), len(self.variables)), "matrix")
        if (noise := self.noise) and (noise.relative or noise.freedom or parse(noise.std).names):
            raise Invalid("should be a number. Leave it out to estimate it from the data.", "noise")

    def read(self, value: object) -> DataSet:
        given, size = DataSet.model_validate(value), len(self.variables)
        if given.estimate and len(given.estimate) != size:
            raise Invalid(
                f"should have a number for each of {', '.join(self.variables)}.", "estimate"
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
            needed = set(parse(self.model).names) - set(self.variables)
            if any(len(given.inputs.get(name, ())) != len(given.data) for name in needed):
                names = ", ".join(sorted(needed))
                raise Invalid(f"should give {names}, each as long as the data.", "inputs")
        return given

    def __str__(self) -> str:
        return f"a data set, with its own draw of {', '.join(self.variables)}"


def _number(value: object, complaint: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
        raise ValueError(complaint)
    return float(value)


def _name(quantity: str | Function) -> str:
    return quantity.name or "a function" if isinstance(quantity, Function) else quantity


def _place(at: float | dict[str, float] | None) -> str:
    return f"{'' if at is None else f' at {at}'} on this very structure"
