"""What a reliability method returns for a batch of nodes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri_exp

from betawatch.arrays import Array, Indices, Mask
from betawatch.model.compiled import CompiledModel
from betawatch.tolerances import FULL_ACCURACY_BETA

BETA_LIMIT = 40.0  # stands for infinity: Φ(-40) is 0 in floating point


def beta_of(log_probability: Array | float) -> Array:
    beta = -ndtri_exp(np.minimum(log_probability, 0.0))
    return np.asarray(np.minimum(np.maximum(beta, -BETA_LIMIT), BETA_LIMIT))  # quicker than clip


def tolerance_scale(beta: Array | float) -> Array:
    """Return the factor on every tolerance: 1 in the range of full accuracy, and growing beyond."""
    return np.asarray(np.maximum(np.abs(beta) / FULL_ACCURACY_BETA, 1) ** 4)


def beta_error(log_probability: Array | float, relative_error: Array | float) -> Array:
    """Carry a probability's relative error over to its β."""
    log_density = -0.5 * (beta_of(log_probability) ** 2 + np.log(2 * np.pi))
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(relative_error * np.exp(log_probability - log_density))


@dataclass(frozen=True)
class Reliability:
    """One row for each node. ``beta`` is NaN, with a ``reason``, unless ``status`` is "ok".

    The other statuses are "pending", "unconverged", "undefined" (the model has no meaning at the
    node) and "failed" (the solver broke, so another try may help).
    """

    beta: Array
    error: Array  # one standard error of β; NaN where the method has no estimate of it
    doubt: Array  # how far β would rise if undefined points were safe instead of failed
    cost: Indices  # evaluations of the limit state
    status: NDArray[np.object_]
    reason: NDArray[np.object_]
    method: NDArray[np.object_]
    importance: Array  # (nodes, variables); NaN where unknown
    shares: Array  # (nodes, modes); NaN where unknown

    @classmethod
    def blank(
        cls, model: CompiledModel, count: int, status: str = "pending", reason: str = ""
    ) -> Self:
        return cls.sized(count, len(model.variables), len(model.modes), status, reason)

    @classmethod
    def sized(cls, count: int, variables: int, modes: int, status: str, reason: str) -> Self:
        return cls(
            beta=np.full(count, np.nan),
            error=np.full(count, np.nan),
            doubt=np.zeros(count),
            cost=np.zeros(count, dtype=np.int64),
            status=np.full(count, status, dtype=object),
            reason=np.full(count, reason, dtype=object),
            method=np.full(count, "", dtype=object),
            importance=np.full((count, variables), np.nan),
            shares=np.full((count, modes), np.nan),
        )

    @classmethod
    def failed(cls, model: CompiledModel, count: int, reason: str) -> Self:
        return cls.blank(model, count, "failed", reason)

    @classmethod
    def given(cls, model: CompiledModel, beta: ArrayLike, error: ArrayLike | None = None) -> Self:
        """Wrap values of β that other software computed."""
        values = np.clip(np.asarray(beta, dtype=float), -BETA_LIMIT, BETA_LIMIT)
        known = np.flatnonzero(~np.isnan(values))
        errors = np.broadcast_to(np.nan if error is None else error, values.shape)
        return cls.blank(model, len(values), "undefined", "no β was given").solved(
            known, "imported", beta=values[known], error=errors[known]
        )

    def __len__(self) -> int:
        return len(self.beta)

    @property
    def ok(self) -> Mask:
        return np.asarray(self.status == "ok")

    @property
    def methods(self) -> str:
        """Those that the nodes needed, commonest first."""
        return ", ".join(name for name, _ in Counter(self.method[self.ok]).most_common())

    def columns(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, rows: Indices | Mask | slice) -> Self:
        return type(self)(**{name: column[rows] for name, column in self.columns().items()})

    def join(self, other: "Reliability") -> Self:
        return self.joined([self, other])

    @classmethod
    def joined(cls, parts: Sequence["Reliability"]) -> Self:
        return cls(**{k: np.concatenate([vars(p)[k] for p in parts]) for k in parts[0].columns()})

    def changed(self, rows: Indices | Mask | int, **columns: Any) -> Self:
        """Return a copy with new values in these rows of the named columns."""
        copies = {name: getattr(self, name).copy() for name in columns}
        for name, values in columns.items():
            copies[name][rows] = values
        return replace(self, **copies)

    def solved(self, rows: Indices | Mask | int, method: str, **columns: Any) -> Self:
        return self.changed(rows, status="ok", reason="", method=method, **columns)
