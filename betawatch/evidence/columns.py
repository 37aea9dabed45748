"""Readings as the caller gives them, checked and turned into arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from betawatch.arrays import Array
from betawatch.errors import ReadingError
from betawatch.model.channel import Channel
from betawatch.model.model import Model
from betawatch.model.values import Bound, DataSet, Value
from betawatch.settings import suggest

Readings: TypeAlias = Mapping[str, ArrayLike | Value | Sequence[Value | None]]


class Column(NamedTuple):
    """The ends are equal for a number, and NaN where a row has no number or bound."""

    low: Array
    high: Array
    data_sets: tuple[DataSet, ...] = ()


def read_columns(model: Model, readings: Readings) -> dict[str, Column]:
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
    ends, data_sets = np.full((len(values), 2), np.nan), []
    for row, value in enumerate(values.tolist()):
        if value is not None and value == value:  # None and NaN are gaps
            if isinstance(read := channel.read(value), DataSet):
                data_sets.append(read)
            else:
                ends[row] = read.ends if isinstance(read, Bound) else read
    return Column(ends[:, 0], ends[:, 1], tuple(data_sets))
