"""Readings as the caller gives them, checked and turned into arrays."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from betawatch.arrays import Array
from betawatch.errors import ReadingError
from betawatch.model.ageing import AGE
from betawatch.model.channel import Channel
from betawatch.model.compiled import CompiledModel
from betawatch.model.values import Bound, DataSet, Value
from betawatch.settings import suggest

Readings: TypeAlias = Mapping[str, ArrayLike | Value | Sequence[Value | None]]
Times: TypeAlias = datetime | Sequence[datetime] | ArrayLike


class Column(NamedTuple):
    """The ends are equal for a number, and NaN where a row has no number or bound."""

    low: Array
    high: Array
    data_sets: Mapping[int, DataSet] = MappingProxyType({})  # by row


def read_columns(model: CompiledModel, readings: Readings) -> dict[str, Column]:
    """Return the columns in the order of the model's channels, or raise ``ReadingError``."""
    columns = {}
    for name, given in readings.items():
        if name not in model.channels:
            raise ReadingError(f'"{name}" is not a channel.{suggest(str(name), model.channels)}')
        try:
            columns[name] = _column(model.channels[name], given)
        except ReadingError as error:
            raise ReadingError(f"{name}: {error}") from None
    if len({len(column.low) for column in columns.values()}) > 1:
        raise ReadingError(
            "the channels have different numbers of readings. A row is one observation: "
            "fill its gaps with None, or add the channels separately."
        )
    return {name: columns[name] for name in model.channels if name in columns}


def _column(channel: Channel, given: Any) -> Column:
    try:
        values = np.array(given, ndmin=1)
    except ValueError:
        values = np.zeros((0, 0))
    if values.ndim != 1:
        raise ReadingError("should be a flat list of readings.")
    is_plain = not (channel.takes_data_sets or channel.detects)
    if is_plain and values.dtype.kind in "fiu" and not np.isinf(values).any():
        return Column(values.astype(float), values.astype(float))
    ends, data_sets = np.full((len(values), 2), np.nan), {}
    for row, value in enumerate(values.tolist()):
        if value is not None and value == value:  # None and NaN are gaps
            if isinstance(read := channel.read(value), DataSet):
                data_sets[row] = read
            else:
                ends[row] = read.ends if isinstance(read, Bound) else read
    return Column(ends[:, 0], ends[:, 1], data_sets)


def read_times(
    model: CompiledModel, times: Times | None, columns: Mapping[str, Column], now: float
) -> Array:
    """Return seconds since 1970 for each row. A time that names no zone is in UTC."""
    rows = len(next(iter(columns.values())).low)
    if times is None:
        for name in columns:
            channel = model.channels[name]
            if (
                channel.block
                or AGE in model.covariates[name]
                or {type(channel.memory), type(channel.correlation_time)} & {timedelta}
            ):
                raise ReadingError(f'{name}: this channel needs the "times" of its readings.')
        return np.full(rows, now)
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
        or not ((given > -6e10) & (given < 2.5e11)).all()
    ):
        raise ReadingError("times: should be a datetime, or seconds since 1970, for each row.")
    return np.broadcast_to(given.astype(float), rows)
