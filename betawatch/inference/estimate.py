"""What an updating method concludes, before it is judged and worded."""

from dataclasses import dataclass
from math import hypot, isnan

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.fits import BetaMoments, Curve


@dataclass(frozen=True)
class Estimate:
    """Errors are on the β scale, for the figure that is worst off; NaN where unknown."""

    figures: Array  # β of the mean Pf, then β of each quantile of Pf
    curve: Curve
    moments: BetaMoments
    means: Array  # of the parameters
    stds: Array
    integration_error: float
    surface_error: float
    reliability_error: float
    doubt: float  # from points at which the limit state is undefined
    parameter_shares: Array
    details: Array  # the variables' importance, then the modes' shares
    infinite: float  # the probability that Pf is exactly 0 or 1
    undefined: float = 0.0  # the probability of parameters that give no valid distribution
    method: str = ""
    notes: tuple[str, ...] = ()
    cloud: tuple[Array, Array] | None = None  # the posterior's parameter values and their weights

    @property
    def total_error(self) -> float:
        reliability = 0 if isnan(self.reliability_error) else self.reliability_error
        return hypot(reliability, self.surface_error, self.integration_error)


def difference(first: Array | float, second: Array | float) -> float:
    """Return the largest difference in β, each counted at its own ``tolerance_scale``."""
    return float(np.abs(squeezed(first) - squeezed(second)).max())


def squeezed(beta: Array | float) -> Array:
    """Return the integral of 1 / ``tolerance_scale``: β itself up to 8, levelling off beyond."""
    if (size := np.abs(beta)).max() <= 8:
        return np.asarray(beta)
    return np.asarray(
        np.copysign(np.minimum(size, 8) + (1 - (8 / np.maximum(size, 8)) ** 3) * 8 / 3, beta)
    )
