"""All that a likelihood depends on and no reading tells: parameters, and this very structure."""

from collections.abc import Sequence

import numpy as np

from betawatch.arrays import Array
from betawatch.likelihood.parameter_batch import ParameterBatch
from betawatch.model.compiled import CompiledModel
from betawatch.model.function import Function


class Unknowns:
    """Those of some channels, as the axes of a standard normal space."""

    def __init__(self, model: CompiledModel, channels: Sequence[str]) -> None:
        quantities = [model.channels[name].quantity for name in channels]
        read = model.correlated_with(set().union(*(model.read_by[name] for name in channels)))
        self._model, factors = model, model.field_factors
        self._parameters = [i for i, name in enumerate(model.parameters) if name in read]
        self._sizes = {
            name: factors[name].shape[1] if name in factors else model.entries(name) or 1
            for name in model.variables_in(quantities)
        }
        self.dimension = len(self._parameters) + sum(self._sizes.values())
        self.is_cheap = not any(isinstance(each, Function) for each in quantities)

    def at(self, u: Array) -> ParameterBatch:
        """Take points of shape (points, dimension)."""
        model, start, scores = self._model, len(self._parameters), {}
        of_parameters = np.zeros((len(u), len(model.parameters)))
        of_parameters[:, self._parameters] = u[:, :start]
        for name, size in self._sizes.items():
            score = u[:, start : start + size].T if model.entries(name) else u[:, start]
            factor, start = model.field_factors.get(name), start + size
            scores[name] = score if factor is None else factor @ score
        return ParameterBatch(model, model.theta(of_parameters), scores)
