"""The target reliability indices of the codes. None means anything without its period."""

from datetime import timedelta
from typing import NamedTuple

from betawatch.durations import YEAR


class Target(NamedTuple):
    beta: float
    period: timedelta


# EN 1990, Annex B: by years, for the reliability classes 1 to 3.
_EN_1990 = {1: (4.2, 4.7, 5.2), 50: (3.3, 3.8, 4.3)}
# The JCSS Probabilistic Model Code: by the cost of safety, for each class of consequences.
_JCSS = {"large": (3.1, 3.3, 3.7), "normal": (3.7, 4.2, 4.4), "small": (4.2, 4.4, 4.7)}

TARGETS = {
    f"EN1990-RC{number}-{years}y": Target(beta, years * YEAR)
    for years, betas in _EN_1990.items()
    for number, beta in enumerate(betas, start=1)
} | {
    f"JCSS-{cost}-cost-{consequences}-1y": Target(beta, YEAR)
    for cost, betas in _JCSS.items()
    for consequences, beta in zip(("minor", "moderate", "large"), betas, strict=True)
}
