"""Readings as the caller gives them, checked and turned into arrays."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from betawatch.arrays import Array
from betawatch.errors import ReadingError
from betawatch.model.channel import Channel
from betawatch.model.compiled import CompiledModel
from betawatch.model.values import Bound, DataSet, Value
from betawatch.settings import suggest

Readings: TypeAlias = Mapping[str, ArrayLike | Value | Sequence[Value | None]]
Times: TypeAlias = datetime | Sequence[datetime] | ArrayLike


class ReadingColumns(NamedTuple):
    """The ends of each reading, shape (channels, rows), in the order of the model's channels.

    They are equal for a number, and NaN where a row has no number or bound.
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    data_sets: Mapping[str, Mapping[int, DataSet]] = MappingProxyType({})  # by channel and row


def read_columns(model: CompiledModel, readings: Readings) -> ReadingColumns:
    """Check the readings, or raise ``ReadingError``."""
    lows, highs, data_sets = {}, {}, {}
    for name, given in readings.items():
        if name not in model.channels:
            raise ReadingError(f'"{name}" is not a channel.{suggest(str(name), model.channels)}')
        try:
            lows[name], highs[name], found = _column(model.channels[name], given)
        except ReadingError as error:
            raise ReadingError(f"{name}: {error}") from None
        if found:
            data_sets[name] = found
    if len(set(map(len, lows.values()))) > 1:
        raise ReadingError(
            "the channels have different numbers of readings. A row is one observation: "
            "fill its gaps with None, or add the channels separately."
        )
    names = tuple(filter(lows.__contains__, model.channels))
    low, high = [lows[name] for name in names], [highs[name] for name in names]
    return ReadingColumns(names, np.array(low, float), np.array(high, float), data_sets)


def _column(channel: Channel, given: Any) -> tuple[Array, Array, dict[int, DataSet]]:
    try:
        values = np.array(given, ndmin=1)
    except ValueError:
        values = np.zeros((0, 0))
    if values.ndim != 1:
        raise ReadingError("should be a flat list of readings.")
    are_numbers = values.dtype.kind in "fiu" and not np.count_nonzero(np.isinf(values))
    if are_numbers and channel.takes_numbers:
        return values, values, {}
    ends, data_sets = np.full((len(values), 2), np.nan), {}
    for row, value in enumerate(values.tolist()):
        if value is not None and value == value:  # None and NaN are gaps
            if isinstance(read := channel.read(value), DataSet):
                data_sets[row] = read
            else:
                ends[row] = read.ends if isinstance(read, Bound) else read
    return ends[:, 0], ends[:, 1], data_sets


def read_times(times: Times, rows: int) -> Array:
    """Return seconds since 1970, for each row or for all. A time that names no zone is in UTC."""
    given = np.array(times, ndmin=1)
    if given.dtype.kind == "M":
        given = (given - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    elif all(isinstance(each, datetime) for each in given.flat):
        given = np.array(
            [each.replace(tzinfo=each.tzinfo or UTC).timestamp() for each in given.flat]
        )
    if (
        given.dtype.kind not in "fiu"
        or given.shape not in ((rows,), (1,))
        or np.count_nonzero((given > -6e10) & (given < 2.5e11)) < len(given)
    ):
        raise ReadingError("times: should be a datetime, or seconds since 1970, for each row.")
    return given
