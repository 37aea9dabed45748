"""The points at which a likelihood is wanted."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from betawatch.arrays import Array
from betawatch.model.compiled import CompiledModel
from betawatch.model.joint import Joint
from betawatch.model.scope import Scope


class ParameterBatch:
    """Values of the parameters, with what follows from them, worked out when first needed.

    A simulation adds the normal ``scores`` of this structure's variables; a vector's entries are
    on the first axis. ``given`` are the age and covariates. Terms keep in ``cache`` what they
    have worked out for these points, which is a few values a point for each.
    """

    def __init__(
        self,
        model: CompiledModel,
        theta: Array,
        scores: Mapping[str, Array] | None = None,
        given: Mapping[str, Array] | None = None,
    ) -> None:
        self.model, self.theta, self.count = model, theta, theta.shape[-2]
        self.scores, self._given = scores or {}, given or {}
        self.responses: dict[str, Array] = {}
        self.cache: dict[Hashable, Any] = {}
        self._joints: dict[tuple[str, ...], Joint] = {}

    @cached_property
    def scope(self) -> Scope:
        model, scope = self.model, self.model.scope(self.theta)
        scope.update(dict.fromkeys(model.outside_names, np.asarray(np.nan)) | dict(self._given))
        scope.update(model.variables_at(self.scores, scope))
        return scope

    def given(self, values: Mapping[str, Array]) -> "ParameterBatch":
        """Return the batch for readings with these ages and covariates, each of shape (rows, 1)."""
        if not values:
            return self
        scores = {name: score[..., None, :] for name, score in self.scores.items()}
        return ParameterBatch(self.model, self.theta[None], scores, values)

    def joint(self, variables: tuple[str, ...]) -> Joint:
        if variables not in self._joints:
            self._joints[variables] = self.model.joint(variables, self.scope)
        return self._joints[variables]

    def response(self, channel: str) -> Array:
        if channel not in self.responses:
            self.responses[channel] = self.model.response(channel, self.scope)
        return self.responses[channel]
