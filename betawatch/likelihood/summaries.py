"""Short tables of weighted rows that stand for any number of readings.

A log-likelihood is a sum over readings. Each kind of summary is a quadrature rule for that sum,
exact or nearly so for the densities that it is chosen for.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeAlias

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.stored import Stored

_CHUNK = 2**16  # values of one intermediate array, so that it stays in the processor's cache
SPARE_ROWS = 24  # that an exact summary takes before it is shortened again, which is slow

Pieces: TypeAlias = tuple[tuple[float, "Summary"], ...]  # summaries, with a weight each


class Summary(Stored):
    """The readings themselves, for the few cases that nothing shorter can stand for.

    In every kind, new rows go at the end until there are more than ``limit``. From then on, a kind
    that is not exact also passes its readings to a random sample, against which it is audited.
    """

    limit: float = np.inf
    fewest: int | None = None  # rows that lose nothing, if the summary is exact
    empty_sample: "Summary | None" = None
    sample: Pieces = ()  # none for as long as the rows lose nothing
    rows: Array = np.zeros((0, 0))
    weights: Array = np.zeros(0)

    def take(self, readings: Array, weights: Array) -> Self:
        """Return it with more readings, shape (readings, columns)."""
        return self.add(readings, weights)

    def add(self, rows: Array, weights: Array) -> Self:
        """Return it with more rows of its own kind."""
        longer = self.copy(rows=appended(self.rows, rows), weights=appended(self.weights, weights))
        if self.sample:
            longer.sample = ((1.0, self._merged_sample().add(rows, weights)),)
        return longer._shortened() if longer._is_long() else longer

    def merge(self, pieces: Pieces) -> "Summary":
        """Return the pieces as one, if this is the empty summary of their kind."""
        if len(pieces) == 1 and pieces[0][0] == 1:
            return pieces[0][1]
        if not pieces:
            return self
        merged = self.copy(
            rows=np.concatenate([each.rows for _, each in pieces]),
            weights=np.concatenate([weight * each.weights for weight, each in pieces]),
        )
        is_long = merged._is_long()
        if self.empty_sample and (is_long or any(each.sample for _, each in pieces)):
            merged.sample = tuple(
                (weight * share, part)
                for weight, each in pieces
                for share, part in each.sample or each._as_sample()
            )
        return merged._shortened() if is_long else merged

    def with_shares(self, other: "Summary", shares: Callable[[Array], Array]) -> Self:
        """Return another's pairs of readings, with the gap of each turned into its share."""
        rows, sample = other.rows.copy(), self.empty_sample
        rows[:, 0] = shares(rows[:, 0])
        kept = [(w, sample.with_shares(each, shares)) for w, each in other.sample if sample]
        return self.copy(rows=rows, weights=other.weights, sample=tuple(kept))

    def dump(self) -> tuple[Array, ...]:
        return self.rows, self.weights, *(self._merged_sample().dump() if self.sample else ())

    def load(self, contents: Sequence[Array]) -> Self:
        rows, weights, *sample = (np.asarray(each, float) for each in contents)
        if rows.ndim != 2 or weights.shape != rows.shape[:1]:
            raise ValueError("a summary has one weight for each row")
        if sample and self.empty_sample:
            kept = ((1.0, self.empty_sample.load(sample)),)
            return self.copy(rows=rows, weights=weights, sample=kept)
        return self.add(rows, weights)

    def shortest(self) -> Self:
        """Return it in the form that is quickest to evaluate."""
        return self._shortened() if self.fewest and len(self.weights) > self.fewest else self

    def parts(self, points: int, first: int = 0) -> Iterator[tuple[Array, Array]]:
        """Yield the rows from ``first`` on, a few at a time, with their weights."""
        stride = rows_at_once(points)
        for start in range(first, len(self.weights), stride):
            yield self.rows[start : start + stride], self.weights[start : start + stride]

    def extends(self, other: "Summary") -> bool:
        """Whether it begins with the other's rows and weights."""
        count = len(other.weights)
        return (
            self.weights[:count].tobytes() == other.weights.tobytes()
            and self.rows[:count].tobytes() == other.rows.tobytes()
        )

    def _is_long(self) -> bool:
        return len(self.weights) > self.limit

    def _as_sample(self) -> Pieces:
        sample = self.empty_sample
        return ((1.0, sample.add(self.rows, self.weights)),) if sample else ()

    def _merged_sample(self) -> "Summary":
        assert self.empty_sample
        return self.empty_sample.merge(self.sample)

    def _shortened(self) -> Self:
        with np.errstate(all="ignore"):
            rows, weights = self._shorten(self.rows, self.weights)
        sample = self.sample or self._as_sample()
        return self.copy(rows=np.ascontiguousarray(rows), weights=weights, sample=sample)

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        return rows, weights


def rows_at_once(points: int) -> int:
    return max(_CHUNK // max(points, 1), 1)


def appended(first: Array, second: Array) -> Array:
    """Return the rows of both. The first may be empty and of any width."""
    return np.ascontiguousarray(np.concatenate((first, second)) if len(first) else second)


class Moments(Summary):
    """Two rows a column, with the readings' mean and covariance, perhaps those of their logs.

    That is exact for normal and lognormal densities.
    """

    def __init__(self, in_logs: Sequence[bool]) -> None:
        self.in_logs, self.fewest = list(in_logs), 2 * len(in_logs)
        self.limit = self.fewest + SPARE_ROWS

    @property
    def normal_rows(self) -> Array:
        """The rows on the scale on which their density is normal."""
        if not any(self.in_logs):
            return self.rows
        return np.asarray(np.log(self.rows, out=self.rows.copy(), where=self.in_logs))

    def _shorten(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        y, total, size = self.normal_rows, weights.sum(), rows.shape[1]
        mean = y[0] + weights @ (y - y[0]) / total
        root = np.linalg.qr((y - mean) * np.sqrt(size * weights / total)[:, None]).R
        y = mean + np.concatenate([root, -root])
        return np.where(self.in_logs, np.exp(y), y), np.full(len(y), total / len(y))
