"""Distributions: each as scipy has it, and as a model's table states it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import gammaln, ndtr

from benchmarks.generated.draft import Draft, rounded

SCIPY = {
    "normal": stats.norm,
    "lognormal": stats.lognorm,
    "gamma": stats.gamma,
    "weibull": stats.weibull_min,
    "gumbel": stats.gumbel_r,
    "gev": stats.genextreme,
    "exponential": stats.expon,
    "uniform": stats.uniform,
    "beta": stats.beta,
    "truncated_normal": stats.truncnorm,
}
# How often each family serves in each role.
PRIORS = {"normal": 8, "lognormal": 4, "gamma": 1, "weibull": 1, "uniform": 2, "gumbel": 1}
POSITIVE_PRIORS = {"lognormal": 6, "gamma": 2, "weibull": 1, "uniform": 2, "beta": 1}
LOADS = {"normal": 5, "gumbel": 5, "lognormal": 3, "gamma": 1, "gev": 1, "exponential": 1}
STRENGTHS = {"normal": 5, "lognormal": 6, "weibull": 2, "gamma": 1}
BOUNDED = {"uniform": 0.5, "beta": 0.5, "truncated_normal": 0.5}


@dataclass(frozen=True)
class Law:
    family: str
    shapes: tuple
    loc: float
    scale: float
    mean: float
    std: float

    def __call__(self, method: str, values):
        """Return scipy's ``cdf``, ``sf``, ``logpdf`` or the like."""
        return getattr(SCIPY[self.family], method)(values, *self.shapes, self.loc, self.scale)

    def at(self, scores):
        """Return the values that have these normal scores."""
        if self.family == "normal":
            return self.loc + self.scale * scores
        if self.family == "lognormal":
            return self.loc + self.scale * np.exp(self.shapes[0] * scores)
        scores = np.asarray(scores, float)
        values, low = np.empty_like(scores), scores < 0
        values[low] = self("ppf", ndtr(scores[low]))
        values[~low] = self("isf", ndtr(-scores[~low]))
        return values

    def times(self, factor: float) -> "Law":
        sizes = ("loc", "scale", "mean", "std")
        return replace(self, **{size: getattr(self, size) * factor for size in sizes})

    def shape_keys(self) -> dict:
        """Return what a table needs besides the mean and the standard deviation."""
        keys: dict = {"distribution": self.family}
        if self.family == "gev":
            keys["shape"] = -self.shapes[0]  # scipy has the opposite sign
        return keys

    def stated(self, draft: Draft) -> dict:
        """Return the law's table."""
        numbers = {"mean": self.mean, "std": self.std}
        if self.family in BOUNDED:
            bounds = {"lower": self("ppf", 0), "upper": self("ppf", 1)}
            numbers = bounds if self.family == "uniform" else numbers | bounds
        return self.shape_keys() | {key: rounded(value, 10) for key, value in numbers.items()}


def draw_law(draft: Draft, families: dict, mean: float, cov: float) -> Law:
    """Return a law of one of the families, with this mean and coefficient of variation."""
    family = draft.choose(families)
    if family not in ("normal", "lognormal"):
        draft.features.add("other families")
    shapes = _shapes(draft, family, cov)
    centre, variance = SCIPY[family].stats(*shapes)
    if family in BOUNDED:  # it stays above 0
        cov = min(cov, 0.9 * np.sqrt(variance) / (centre - SCIPY[family].support(*shapes)[0]))
    scale = mean * cov / np.sqrt(variance)
    return Law(
        family, shapes, rounded(1 - centre * scale / mean, 13) * mean, scale, mean, mean * cov
    )


def _shapes(draft: Draft, family: str, cov: float) -> tuple:
    """Return the shape parameters. A family that starts at 0 has them from its scatter."""
    match family:
        case "lognormal":
            return (np.sqrt(np.log1p(cov**2)),)
        case "gamma":
            return (cov**-2,)
        case "weibull":
            spread = np.log1p(cov**2)
            return (
                brentq(lambda k: gammaln(1 + 2 / k) - 2 * gammaln(1 + 1 / k) - spread, 0.3, 1e7),
            )
        case "gev":
            return (draft.choose([0.1, 0.05, -0.05, -0.1]),)
        case "beta":
            return draft.uniform(1.5, 3), draft.uniform(3, 5)
        case "truncated_normal":
            return -draft.uniform(1, 2.5), draft.uniform(2, 4)
    return ()


def draw_parameter(draft: Draft, name: str, families: dict, mean: float, cov: float):
    """Add a parameter to the model. Return its prior and its true value."""
    prior = draw_law(draft, families, rounded(mean), cov)
    if prior.family != "normal":
        draft.features.add("non-normal prior")
    draft.table["parameters"][name] = prior.stated(draft)
    return prior, float(prior.at(draft.true_score()))
