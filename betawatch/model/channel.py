"""What the readings on a channel are."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from betawatch.arrays import Array, Mask
from betawatch.settings import Invalid, Settings

Bound = Annotated[float, Field(strict=True)]  # may be inf, for a range that is open at one end


class Channel(Settings):
    """Each reading is a fresh draw of the variable ``samples``.

    Readings outside ``valid`` are not counted.
    """

    samples: str
    valid: tuple[Bound, Bound] | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.valid and not self.valid[0] < self.valid[1]:
            raise Invalid("should be [low, high], with low below high.", "valid")
        return self

    def accepts(self, values: Array) -> Mask:
        low, high = self.valid or (-np.inf, np.inf)
        return (values >= low) & (values <= high)
