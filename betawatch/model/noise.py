"""The error of a reading."""

from collections.abc import Mapping
from math import lgamma, log, pi, sqrt
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, field_validator
from scipy.special import log_ndtr, stdtr

from betawatch.arrays import Array
from betawatch.model.expression import parse
from betawatch.model.family import Formula
from betawatch.model.marginals import log_mass
from betawatch.settings import Number, Settings


class Noise(Settings):
    """Added to the quantity or, if ``relative``, a fraction of it.

    It is normal, or with ``freedom`` Student's t, which gives a stray reading less weight.
    """

    std: Formula
    relative: StrictBool = False
    freedom: Annotated[Number, Field(gt=2)] | None = None

    @field_validator("std")
    @classmethod
    def _check_std(cls, std: str | float) -> str | float:
        if not parse(std).names and not (parse(std)({}) > 0).all():
            raise ValueError("should be above 0. For exact bounds, leave the noise out.")
        return std

    def scale(self, scope: Mapping[str, Array], quantity: Array | float = 1.0) -> Array:
        """Return what the standard distribution is multiplied by; NaN if it is not positive."""
        std = parse(self.std)(scope)
        scale = np.where(std > 0, std, np.nan) * (sqrt(1 - 2 / self.freedom) if self.freedom else 1)
        return np.asarray(scale * np.abs(quantity) if self.relative else scale)

    def log_chance(self, quantity: Array, scale: Array, low: Array, high: Array | None) -> Array:
        """Return the log probability of a reading in a range or, with no ``high``, its density."""
        z, nu = (low - quantity) / scale, self.freedom
        if high is not None:
            below = (lambda x: np.log(stdtr(nu, x))) if nu else log_ndtr
            return log_mass(z, (high - quantity) / scale, below)
        if not nu:
            return np.asarray(-0.5 * (z * z + log(2 * pi)) - np.log(scale))
        constant = lgamma((nu + 1) / 2) - lgamma(nu / 2) - log(nu * pi) / 2
        return np.asarray(constant - (nu + 1) / 2 * np.log1p(z * z / nu) - np.log(scale))

    def __str__(self) -> str:
        std = self.std if isinstance(self.std, str) else f"{self.std:g}"
        kind = "relative noise" if self.relative else "noise"
        return f"{kind} {std}" + (f" (Student-t, {self.freedom:g})" if self.freedom else "")


def _expand(given: Any) -> Any:
    if type(given) in (int, float) and given == 0:
        return None
    return given if given is None or isinstance(given, dict | Noise) else {"std": given}


AnyNoise = Annotated[Noise | None, BeforeValidator(_expand)]
