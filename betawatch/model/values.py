"""What a reading can be besides a number: a bound, or a whole data set."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from betawatch.arrays import Array
from betawatch.settings import Invalid, Number, Settings

Value: TypeAlias = float | Mapping[str, Any]  # a number, or the keys of a Bound or a DataSet


class Bound(Settings):
    """The reading was above this, below that, or between the two."""

    above: Number | None = None
    below: Number | None = None

    @property
    def ends(self) -> tuple[float, float]:
        return (
            -np.inf if self.above is None else self.above,
            np.inf if self.below is None else self.below,
        )

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError('a bound needs "above" or "below".')
        if not self.ends[0] < self.ends[1]:
            raise ValueError('"above" must be less than "below".')
        return self


def _as_lists(given: Any) -> Any:
    return given.tolist() if isinstance(given, np.ndarray) else given


Numbers = Annotated[list[Number], Field(min_length=1), BeforeValidator(_as_lists)]
Matrix = Annotated[list[Numbers], Field(min_length=1), BeforeValidator(_as_lists)]


class DataSet(Settings):
    """One campaign: an ``estimate`` with its ``covariance``, or raw ``data``.

    Raw data may bring the ``matrix`` of a linear model, or the ``inputs`` of the channel's model.
    """

    estimate: Numbers | None = None
    covariance: Matrix | None = None
    data: Numbers | None = None
    matrix: Matrix | None = None
    inputs: dict[str, Numbers] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if self.estimate and self.covariance and not (self.data or self.matrix or self.inputs):
            _check_covariance(self.covariance, len(self.estimate))
        elif not self.data or self.estimate or self.covariance:
            raise ValueError('a data set has either "estimate" and "covariance", or "data".')
        return self


def as_matrix(rows: list[list[float]], shape: tuple[int, int], key: str) -> Array:
    if len(rows) != shape[0] or any(len(row) != shape[1] for row in rows):
        raise Invalid(f"should have {shape[0]} row(s) of {shape[1]} number(s).", key)
    return np.array(rows)


def _check_covariance(rows: list[list[float]], size: int) -> None:
    matrix = as_matrix(rows, (size, size), "covariance")
    if (np.diag(matrix) > 0).all():
        spreads = np.sqrt(np.diag(matrix))
        with np.errstate(over="ignore"):
            unit = np.clip(matrix / spreads / spreads[:, None], -2, 2)
        if np.allclose(unit, unit.T, atol=1e-4) and np.linalg.eigvalsh(unit).min() > 1e-12:
            return
    raise Invalid("should be symmetric and positive definite.", "covariance")
