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
    "gumbel_min": stats.gumbel_l,
    "frechet": stats.invweibull,
    "rayleigh": stats.rayleigh,
    "generalized_pareto": stats.genpareto,
    "student_t": stats.t,
    "triangular": stats.triang,
    "log_uniform": stats.loguniform,
}
FROM_ZERO = ("lognormal", "gamma", "weibull", "frechet")  # their shape goes with their scatter

# How often each family serves in each role.
BOUNDED = dict.fromkeys(["uniform", "beta", "truncated_normal", "triangular", "log_uniform"], 0.4)
POSITIVE_PRIORS = {"lognormal": 6, "gamma": 2, "weibull": 1} | BOUNDED | {"uniform": 1.5}
PRIORS = POSITIVE_PRIORS | {"normal": 12, "gumbel": 1, "student_t": 1}
LOADS = {"normal": 6, "gumbel": 6, "lognormal": 3, "gamma": 1, "gev": 1, "exponential": 1}
LOADS |= dict.fromkeys(["frechet", "rayleigh", "generalized_pareto", "student_t"], 0.7)
STRENGTHS = {"normal": 5, "lognormal": 6, "weibull": 2, "gamma": 1, "gumbel_min": 0.7}
STRENGTHS |= {"shifted lognormal": 0.7, "shifted weibull": 0.7}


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
        if self.family == "generalized_pareto":
            keys["shape"] = self.shapes[0]
        if self.family == "student_t":
            keys["freedom"] = self.shapes[0]
        return keys

    def stated(self, draft: Draft) -> dict:
        """Return the law's table, in one of the ways that the manual allows."""
        moments, cov = {"mean": self.mean, "std": self.std}, {"cov": self.std / self.mean}
        own = {"location": self.loc, "scale": self.scale}
        if self.family == "lognormal":
            own = {"location": self.loc, "log_mean": np.log(self.scale), "log_std": self.shapes[0]}
        elif self.family in FROM_ZERO:
            own["shape"] = self.shapes[0]

        if self.family in BOUNDED:
            numbers = {"lower": self("ppf", 0), "upper": self("ppf", 1)}
            if self.family == "triangular":
                numbers["mode"] = self.loc + self.scale * self.shapes[0]
            elif self.family in ("beta", "truncated_normal"):
                numbers |= moments
        elif self.family in ("rayleigh", "generalized_pareto", "exponential"):
            numbers = own if self.family != "exponential" else moments
        elif self.family in FROM_ZERO and self.loc:
            numbers = draft.choose([own, moments | {"location": self.loc}])
        elif draft.chance(0.25, "cov, fractile or own parameters"):
            fractile = draft.choose([0.05, 0.95, 0.98])
            characteristic = {"characteristic": self("ppf", fractile), "fractile": fractile}
            if characteristic["characteristic"] < 0:  # with a cov, it fits a mean of either sign
                characteristic = {"mean": self.mean}
            levels = [{"mean": self.mean}, {"median": self("ppf", 0.5)}, characteristic]
            own = {key: value for key, value in own.items() if value or key != "location"}
            numbers = draft.choose([own, *(level | cov for level in levels)])
        else:
            numbers = moments
        return self.shape_keys() | {key: rounded(value, 10) for key, value in numbers.items()}


def draw_law(draft: Draft, families: dict, mean: float, cov: float) -> Law:
    """Return a law of one of the families, with this mean and coefficient of variation."""
    choice = draft.choose(families)
    if choice not in ("normal", "lognormal"):
        draft.features.add("other families")
    family = choice.removeprefix("shifted ")
    start = draft.uniform(0.2, 0.6) if family != choice else 0  # as a share of the mean
    shapes = _shapes(draft, family, cov / (1 - start))
    centre, variance = SCIPY[family].stats(*shapes)
    if family == "log_uniform":
        cov = np.sqrt(variance) / centre
    elif family in BOUNDED:  # it stays above 0
        cov = min(cov, 0.9 * np.sqrt(variance) / (centre - SCIPY[family].support(*shapes)[0]))
    scale = mean * cov / np.sqrt(variance)
    loc = start * mean if family in FROM_ZERO else mean - centre * scale
    return Law(family, shapes, loc, scale, mean, mean * cov)


def _shapes(draft: Draft, family: str, cov: float) -> tuple:
    match family:
        case "lognormal":
            return (np.sqrt(np.log1p(cov**2)),)
        case "gamma":
            return (cov**-2,)
        case "weibull" | "frechet":
            sign = 1 if family == "weibull" else -1

            def excess(power):
                return gammaln(1 + 2 * power) - 2 * gammaln(1 + power) - np.log1p(cov**2)

            return (sign / brentq(excess, 0, 3 if sign > 0 else -0.499),)
        case "gev" | "generalized_pareto":
            return (draft.choose([0.1, 0.05, -0.05, -0.1]),)
        case "student_t":
            return (draft.choose([5, 10, 30]),)
        case "beta":
            return draft.uniform(1.5, 3), draft.uniform(3, 5)
        case "truncated_normal":
            return -draft.uniform(1, 2.5), draft.uniform(2, 4)
        case "triangular":
            return (draft.uniform(0.2, 0.8),)
        case "log_uniform":
            return 1, np.exp(np.sqrt(12) * cov)
    return ()


def draw_parameter(draft: Draft, name: str, families: dict, mean: float, cov: float):
    """Add a parameter to the model. Return its prior and its true value."""
    prior = draw_law(draft, families, rounded(mean), cov)
    if prior.family != "normal":
        draft.features.add("non-normal prior")
    draft.table["parameters"][name] = prior.stated(draft)
    return prior, float(prior.at(draft.true_score()))
