"""The wander that the model declares for a channel, which is no change."""

from typing import NamedTuple

import numpy as np

from betawatch.durations import YEAR
from betawatch.likelihood.unknowns import Unknowns
from betawatch.model.compiled import CompiledModel
from betawatch.sampling import streams


class DeclaredWander(NamedTuple):
    std: float = 0.0  # in the readings' unit; infinite if it is that of their ageing
    seconds: float = np.inf

    @classmethod
    def of(cls, model: CompiledModel, name: str) -> "DeclaredWander":
        """What is to be learnt is taken near the most that its prior allows."""
        if name not in model.wandering:
            return cls()
        if model.read_ages[name] or not (discrepancy := model.channels[name].discrepancy):
            return cls(np.inf)
        unknowns = Unknowns(model, [name])
        at = unknowns.at(streams.TREND().standard_normal((256, unknowns.dimension)))
        scales = np.nan_to_num(np.broadcast_arrays(*discrepancy.scales(at.scope)), nan=np.inf)
        std, years = np.quantile(scales.reshape(2, -1), 0.9, axis=1, method="higher").tolist()
        return cls(std, years * YEAR.total_seconds())
