"""Places on the structure, and the correlation of a random field between them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter

from betawatch.arrays import Array
from betawatch.settings import Number, Settings

Kernel = Literal["exponential", "separable", "gaussian"]
MOST_PLACES = 5000  # a field's covariance matrix is then 200 MB


class Span(Settings):
    """Evenly spaced coordinates, with both ends."""

    start: Number = Field(alias="from")
    to: Number
    count: Annotated[int, Field(strict=True, ge=2, le=MOST_PLACES)]


def _check_coordinates(given: Any) -> Span | tuple[float, ...]:
    if isinstance(given, dict | Span):
        return Span.model_validate(given)
    numbers = Annotated[tuple[Number, ...], Field(min_length=1)]
    return TypeAdapter[tuple[float, ...]](numbers).validate_python(given)


Coordinates = Annotated[Span | tuple[float, ...], PlainValidator(_check_coordinates)]


def lay_out(places: Mapping[str, Span | tuple[float, ...]]) -> dict[str, Array]:
    """Return each coordinate at every place. Lists are paired up, and spans form a mesh."""
    listed = {name: np.array(axis) for name, axis in places.items() if isinstance(axis, tuple)}
    if len({len(axis) for axis in listed.values()}) > 1:
        raise ValueError("each list has one entry for each place, so all have the same length.")
    found, count = listed, max(map(len, listed.values()), default=1)
    for name, span in places.items():
        if isinstance(span, Span) and count <= MOST_PLACES:
            found = {other: axis.repeat(span.count) for other, axis in found.items()}
            found[name] = np.tile(np.linspace(span.start, span.to, span.count), count)
            count *= span.count
    if count > MOST_PLACES:
        raise ValueError(f"there can be at most {MOST_PLACES} places.")
    return {name: found[name] for name in places}


def by_coordinate(given: float | Mapping[str, float], places: Mapping[str, Array]) -> Array:
    """Return a number for each coordinate, in their order."""
    if not places:
        raise ValueError('the asset has no "places".')
    if not isinstance(given, Mapping):
        return np.full(len(places), given)
    if given.keys() != places.keys():
        raise ValueError(f"should give a number for each coordinate: {', '.join(places)}.")
    return np.array([given[name] for name in places])


def find_place(at: float | Mapping[str, float], places: Mapping[str, Array]) -> int:
    wanted, points = by_coordinate(at, places), np.column_stack(list(places.values()))
    if len(places) > 1 and not isinstance(at, Mapping):
        raise ValueError(f"should give a number for each coordinate: {', '.join(places)}.")
    distances = np.linalg.norm(points - wanted, axis=1)
    nearest = int(distances.argmin())
    if distances[nearest] > 1e-5 * distances.max():
        shown = ", ".join(f"{name} = {axis[nearest]:.7g}" for name, axis in places.items())
        raise ValueError(f"this is not one of the places. The nearest is {shown}.")
    return nearest


def field_factor(places: Mapping[str, Array], lengths: Array, kernel: Kernel) -> Array:
    """Return a square root of the correlation matrix, which may be singular."""
    power = 1 if kernel == "separable" else 2
    axes = zip(places.values(), lengths, strict=True)
    distances = sum(np.abs((axis[:, None] - axis) / length) ** power for axis, length in axes)
    correlation = np.exp(-(np.sqrt(distances) if kernel == "exponential" else distances))
    variances, modes = np.linalg.eigh(correlation)
    kept = variances > 1e-10
    return np.asarray(modes[:, kept] * np.sqrt(variances[kept]))[:, ::-1].copy()
