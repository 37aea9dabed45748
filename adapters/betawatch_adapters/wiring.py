"""Where a channel's readings come from, and how they become the model's units."""

import sys
from collections.abc import Mapping
from typing import Annotated, NamedTuple, Self, cast

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from betawatch.errors import ReadingError
from betawatch.model.channel import Channel
from betawatch.model.values import Value
from betawatch.settings import Invalid, Number, Settings
from betawatch_adapters.formats.source import Source
from betawatch_adapters.observations import Marker, printable, quote
from betawatch_adapters.units import conversion

_LARGEST = sys.float_info.max
AS_STORED = "as stored"
"""The unit of a value that has been through its channel's scale and offset already."""


def _check_column(column: object) -> object:
    if (type(column) is int and column > 0) or (isinstance(column, str) and column.strip()):
        return column
    raise ValueError("should be a column's heading, or its number from 1.")


Column = Annotated[str | int, PlainValidator(_check_column)]


class Missing(ReadingError):
    """The sender says that it has no reading."""


class Wiring(Settings):
    """A part of a ``Channel``. A reading is put into ``unit``, then scaled, then offset."""

    source: Source | None = None
    column: Column | None = None
    unit: str | None = Field(None, min_length=1)
    scale: Number = 1.0
    offset: Number = 0.0

    @property
    def rescales(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        channel = cast(Channel, self)
        if self.scale == 0:
            raise Invalid("should not be zero.", "scale")
        if self.rescales and (channel.detects or channel.takes_data_sets):
            key = "offset" if self.offset else "scale"
            raise Invalid("this kind of channel has no use for this key.", key)
        return self

    def take(self, given: object, unit: object = None) -> Value:
        """Return a reading as it is stored: checked, converted, and in its one plain form."""
        value = self._check(given)
        if unit != AS_STORED and (self.rescales or (unit and self.unit)):
            value = self._convert(value, unit)
        # A marker that the channel would not count is kept, so that it raises the sensor's alert.
        if isinstance(given, Marker) and cast(Channel, self).accepts(np.asarray(value)):
            raise Missing(f"{given:.10g} marks a missing value.")
        return value

    def _convert(self, value: Value, unit: object) -> Value:
        if isinstance(value, float) and value in self._sentinels:
            return value
        factor, shift = conversion(str(unit), self.unit) if unit and self.unit else (1, 0)
        factor, shift = factor * self.scale, shift * self.scale + self.offset
        if (factor, shift) == (1, 0):
            return value
        if not isinstance(value, Mapping):
            return self._check(_along(value, factor, shift))
        if not value.keys() <= {"above", "below"}:
            raise ReadingError(f"a data set is not converted. Send it in {quote(self.unit)}.")
        ends = {"above": "below", "below": "above"} if factor < 0 else {}
        return self._check({ends.get(k, k): _along(x, factor, shift) for k, x in value.items()})

    @property
    def _sentinels(self) -> tuple[float, ...]:
        return getattr(self, "sentinels", None) or ()

    def _check(self, given: object) -> Value:
        channel = cast(Channel, self)
        if not (isinstance(given, dict) or channel.detects):
            if type(given) is bool or not isinstance(given, (float, int)):
                raise ReadingError(f"{quote(given)} is not a number.")
            if not -_LARGEST <= given <= _LARGEST:
                raise ReadingError(f"{quote(given)} is not a finite number.")
            if not channel.takes_data_sets:
                return float(given)
        try:
            value = channel.read(given)
        except ReadingError as error:
            raise ReadingError(printable(str(error)[:200])) from None  # It may quote the sender.
        return value if isinstance(value, float) else value.model_dump(exclude_defaults=True)


class Target(NamedTuple):
    """The channel that a field or a column feeds."""

    asset: str
    name: str
    channel: Wiring
    where: Mapping[str, object] = {}
    unit_path: str | None = None


def _along(value: float, factor: float, shift: float) -> float:
    # Rounded, so that 0.00031 m is the same reading as 0.31 mm.
    return float(f"{value * factor + shift:.15g}")
