"""A response that is a sum of terms in covariates and age, measured with normal noise.

Given the noise and at most one other parameter, such as an exponent, the response is linear in
coefficients with normal priors. The posterior is then a mixture of Bayesian linear regressions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erf

from benchmarks.generated.draft import DAY, YEAR, Draft, rounded, whitened
from benchmarks.generated.families import POSITIVE_PRIORS, draw_parameter
from benchmarks.generated.posterior import (
    REACH,
    Cells,
    normal_mixture,
    normalised,
    resolved,
    support,
)


@dataclass(frozen=True)
class Term:
    """A function of a covariate or of age, and perhaps of a parameter b that is not linear."""

    of: str
    text: str
    value: Callable
    feature: str
    prior: tuple | None = None  # of b: its families, mean and coefficient of variation
    cycle: bool = False  # the limit state takes its amplitude


def linear_terms(age: float) -> list[Term]:
    knot, turn = rounded(0.8 * age), 2 * np.pi
    levels, shares = [0, 0.5, 0.8, 1.2], [0, 0.1, 0.5, 1.5]
    return [
        Term("T", "({v} - 10)", lambda v, b: v - 10, "covariates"),
        Term("T", "tanh({v} / 15)", lambda v, b: np.tanh(v / 15), "covariates"),
        Term("T", "max({v} - 12, 0)", lambda v, b: np.maximum(v - 12, 0), "covariates"),
        Term("T", "exp({v} / 20)", lambda v, b: np.exp(v / 20), "covariates"),
        Term("T", "erf({v} / 20)", lambda v, b: erf(v / 20), "covariates"),
        Term("T", "floor({v} / 5)", lambda v, b: np.floor(v / 5), "covariates"),
        Term("h", "sinh(2 * {v})", lambda v, b: np.sinh(2 * v), "covariates"),
        Term(
            "h",
            f"interp({{v}}, {levels}, {shares})",
            lambda v, b: np.interp(v, levels, shares),
            "covariates",
        ),
        Term("h", "{v}", lambda v, b: v, "covariates"),
        Term("h", "{v}**4", lambda v, b: v**4, "covariates"),
        Term("h", "sqrt({v})", lambda v, b: np.sqrt(v), "covariates"),
        Term("h", "({v} > 0.7)", lambda v, b: 1.0 * (v > 0.7), "covariates"),
        Term("h", "sin(14 * {v})", lambda v, b: np.sin(14 * v), "covariates"),
        Term("t", "t", lambda v, b: v, "ageing"),
        Term("t", "sqrt(t)", lambda v, b: np.sqrt(v), "ageing"),
        Term("t", "log(1 + t)", lambda v, b: np.log1p(v), "ageing"),
        Term("t", f"max(t - {knot}, 0)", lambda v, b: np.maximum(v - knot, 0), "ageing"),
        Term("t", "sin(2 * pi * t)", lambda v, b: np.sin(turn * v), "cycles", cycle=True),
        Term("t", "cos(4 * pi * t)", lambda v, b: np.cos(2 * turn * v), "cycles", cycle=True),
        *2 * [_cycle("sin(2 * pi * 365.25 * t)", 365.25)],
    ]


def nonlinear_terms(age: float) -> list[Term]:
    def positive(mean, cov):
        return POSITIVE_PRIORS, mean, cov

    phase, knot = ({"uniform": 1}, 1.0, 0.5), ({"uniform": 1, "beta": 1}, 0.75 * age, 0.1)
    return [
        Term("t", "t**{b}", lambda v, b: v**b, "ageing", positive(0.6, 0.15)),
        Term(
            "t", "(1 - exp(-t / {b}))", lambda v, b: -np.expm1(-v / b), "ageing", positive(age, 0.4)
        ),
        Term("t", "max(t - {b}, 0)", lambda v, b: np.maximum(v - b, 0), "ageing", knot),
        _cycle("sin(2 * pi * t + {b})", 1, phase),
        _cycle("sin(2 * pi * 365.25 * t + {b})", 365.25, phase),
        Term("T", "exp({b} * {v})", lambda v, b: np.exp(b * v), "covariates", positive(0.03, 0.2)),
        Term(
            "T",
            "max({v} - {b}, 0)",
            lambda v, b: np.maximum(v - b, 0),
            "covariates",
            positive(12, 0.2),
        ),
        Term("h", "{v}**{b}", lambda v, b: v**b, "covariates", positive(2.5, 0.3)),
    ]


def _cycle(text: str, per_year: float, prior=None) -> Term:
    return Term("t", text, lambda v, b: np.sin(2 * np.pi * per_year * v + b), "cycles", prior, True)


DESIGN = {"T": 35, "h": 1.1}  # the covariates in the limit state, beyond most of their readings


def covariate(draft: Draft, name: str) -> np.ndarray:
    """Return the ages, air temperatures or relative water levels at the readings' times."""
    if name == "t":
        draft.allow_age()
        return draft.age(draft.times)
    if name not in draft.readings:
        season, day = (np.sin(2 * np.pi * draft.times / period) for period in (YEAR, DAY))
        scatter = draft.rng.standard_normal(draft.count)
        values = {
            "T": 10 + 9 * season + 4 * day + 2 * scatter,
            "h": np.clip(0.6 + 0.25 * season + 0.1 * scatter, 0.02, 1),
        }
        draft.read(name, {"covariate": True}, values[name].round(3))
    return np.array(draft.readings[name])


def draw(draft: Draft, level: float, tag: str = "", most_terms: int = 4) -> tuple[str, Cells]:
    """Add a measured response. Return its expression at the design values, and that posterior."""
    draft.schedule()
    age = draft.age(draft.now)
    options = linear_terms(age)
    picked = draft.rng.choice(len(options), draft.rng.integers(most_terms), replace=False)
    terms = [Term("", "", lambda v, b: np.ones_like(v), ""), *(options[k] for k in picked)]
    # The outer parameter is inside the last term, or is its coefficient and is not normal.
    outer = draft.choose({"none": 5, "inside": 3, "coefficient": 2}) if terms[1:] else "none"
    if outer == "inside":
        terms[-1] = draft.choose(nonlinear_terms(age))
        draft.features.add("nonlinear response")
    draft.features.update(term.feature for term in terms[1:])
    inputs = [covariate(draft, term.of) if term.of else np.zeros(draft.count) for term in terms]
    design = [np.float64(DESIGN.get(term.of, age)) for term in terms]
    prior, b = None, 0.0
    if outer == "inside":
        prior, b = draw_parameter(draft, f"b{tag}", *terms[-1].prior)

    means, stds, truth, response, limit = [], [], [], [], []
    for k, term in enumerate(terms):
        name = f"{'acdef'[k]}{tag}"
        size = 1 if term.cycle else abs(term.value(design[k], prior.mean if term.prior else 0))
        mean = level * (draft.uniform(0.1, 0.6) if k else 1) / size
        if outer == "coefficient" and k == len(terms) - 1:
            prior, value = draw_parameter(
                draft, name, POSITIVE_PRIORS, mean, draft.uniform(0.2, 0.5)
            )
            mean, std = 0.0, 0.0
        else:
            cov = draft.uniform(0.25, 0.8) if k else draft.uniform(0.05, 0.2)
            law, value = draw_parameter(draft, name, {"normal": 1}, mean, cov)
            mean, std = law.mean, law.std
        means.append(mean)
        stds.append(std)
        truth.append(value)
        product = f"{name} * {term.text}" if k else name
        response.append(product.format(v=term.of, b=f"b{tag}"))
        limit.append(name if term.cycle else product.format(v=DESIGN.get(term.of), b=f"b{tag}"))

    sigma = rounded(level * draft.log_uniform(0.01, 0.3))
    channel: dict = {"measures": " + ".join(response), "noise": sigma}
    noise = None
    if not tag and draft.chance(0.25, "unknown scatter"):
        noise, sigma = draw_parameter(
            draft, "sigma", POSITIVE_PRIORS, sigma, draft.uniform(0.2, 0.5)
        )
        channel["noise"] = "sigma"
    rho = draft.correlate(channel, 0.3)
    columns = np.array(
        [t.value(v, b if t.prior else 0) for t, v in zip(terms, inputs, strict=True)]
    )
    values = truth @ columns + sigma * draft.noise(rho)
    draft.read(f"y{tag}", channel, values)

    fixed = whitened(np.vstack([columns, values]), rho)
    gram = fixed @ fixed.T
    at_design = [
        1 if t.cycle else t.value(v, b if t.prior else 0)
        for t, v in zip(terms, design, strict=True)
    ]

    def regressions(z):
        """Return the Gram matrix, prior means and design values at each score of b."""
        grams, centres, designs = (
            np.repeat([each], len(z), 0) for each in (gram, means, at_design)
        )
        centres, designs = centres.astype(float), designs.astype(float)
        if outer == "coefficient":
            centres[:, -1] = prior.at(z)
        if outer == "inside":
            column = whitened(terms[-1].value(inputs[-1], prior.at(z)[:, None]), rho)
            grams[:, -2, :] = grams[:, :, -2] = column @ fixed.T
            grams[:, -2, -2] = np.einsum("bn,bn->b", column, column)
            designs[:, -1] = 1 if terms[-1].cycle else terms[-1].value(design[-1], prior.at(z))
        return grams, centres, designs

    def solve(z, v):
        """Return the regression at each score z of the outer parameter, and v of the noise."""
        sigmas = noise.at(v) if noise else np.array([sigma])
        logs, mean, std = _solve(*regressions(z), np.array(stds), sigmas, draft.count)
        return np.stack([logs - (z[:, None] ** 2 + v**2) / 2, mean, np.log(std)], -1)

    return " + ".join(limit), _mixture(solve, prior is not None, noise is not None, draft.fineness)


def _solve(gram, means, design, stds, sigmas, count: int):
    """Return the log evidence, and the mean and the standard deviation at the design values.

    ``gram`` (b, k + 1, k + 1) has the products of the whitened terms and readings; ``means`` and
    ``design`` are (b, k), and the results (b, sigmas).
    """
    residual = np.column_stack([-means, np.ones(len(means))])
    products = np.einsum("bij,bj->bi", gram, residual)
    squares = np.einsum("bi,bi->b", products, residual)[:, None]
    values, vectors = np.linalg.eigh(gram[:, :-1, :-1] * np.outer(stds, stds))
    pull = np.einsum("bij,bi->bj", vectors, products[:, :-1] * stds)[:, None]
    gain = np.einsum("bij,bi->bj", vectors, design * stds)[:, None]
    variance = sigmas[:, None] ** 2
    total = values.clip(0)[:, None] + variance
    # Rounding must not leave a perfect fit, which would make a vanishing noise the likeliest.
    misfit = np.maximum(squares - (pull**2 / total).sum(-1), 1e-13 * squares) / sigmas**2
    logs = -count * np.log(sigmas) - (np.log(total / variance).sum(-1) + misfit) / 2
    mean = (design * means).sum(-1)[:, None] + (gain * pull / total).sum(-1)
    return logs, mean, np.sqrt((gain**2 * variance / total).sum(-1))


def _mixture(solve, outer: bool, noise: bool, fineness: int) -> Cells:
    """Sum the regressions over the outer parameter and the noise, if they are unknown."""

    def log_density(z, v):
        logs = solve(z if outer else z[:1], v if noise else v[:1])[..., 0]
        return np.broadcast_to(logs, (len(z), len(v)))

    span, of_noise = support(log_density, (-REACH, REACH), (-REACH, REACH))
    # A bounded prior leaves a wide span of scores, even where the posterior is narrow.
    v = (
        np.linspace(*of_noise, max(36, int(5 * np.ptp(of_noise))) * fineness)
        if noise
        else np.zeros(1)
    )
    if outer:
        nodes, rows = resolved(lambda z: solve(z, v), span, fineness)
        # The rows must be so close that their normals overlap, or else be widened a trifle.
        steps = np.abs(np.gradient(rows[..., 1], axis=0)) / np.exp(rows[..., 2])
        count = len(nodes) * steps[rows[..., 0] > rows[..., 0].max() - 36].max()
        z = np.linspace(*span, int(min(count, 1500 * fineness)) + len(nodes))
        rows = CubicSpline(nodes, rows)(z)
        rows[..., 2] = np.fmax(
            rows[..., 2], np.log(0.6 * np.abs(np.gradient(rows[..., 1], axis=0)))
        )
    else:
        rows = solve(np.zeros(1), v)
    logs, mean, log_std = rows.reshape(-1, 3).T
    return normal_mixture(normalised(logs), mean, np.exp(log_std), fineness)
