"""The member of a family that has a given mean, spread, quantile or own parameter.

A member is location + scale · Z, where Z depends on the shape alone. So each given number is one
equation that is linear in the location and the scale. Two such equations fix both, and a third
fixes the shape: it is the one at which all three agree. Families that have another form, or have
been truncated, are matched by Newton's method. All is done for every node at once.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array
from betawatch.model.marginals import Marginal, TriangularMarginal

Numbers = Mapping[str, Array]
Equation = tuple[Array | float, Array | float, Array | float]  # a · location + b · scale = c
POSITIONS = "location", "upper", "mean", "characteristic", "median", "mode", "cov"


def positive(number: Array) -> Array:
    return np.where((number > 0) & (number < np.inf), number, np.nan)


def _statistics(marginal: Marginal, given: Numbers) -> Numbers:
    """Return the marginal's own numbers for the given keys."""
    levels = {"median": 0.5, "characteristic": given.get("fractile", 0.5), "upper": 1.0}
    found = {
        k: marginal.from_standard(np.asarray(ndtri(p))) for k, p in levels.items() if k in given
    }
    if not given.keys().isdisjoint(("mean", "std", "cov")):
        mean, std = marginal.moments()
        found |= {"mean": mean, "std": std, "cov": std / np.abs(mean)}
    if isinstance(marginal, TriangularMarginal):
        found["mode"] = marginal.lower + marginal.width * marginal.peak
    return found


def _equations(given: Numbers, standard: Marginal) -> list[Equation]:
    """Return one for each number, starting with the two that best fix the location and scale."""
    first = next(key for key in POSITIONS if key in given)
    # Far from its location, a narrow distribution's scale follows better from a position.
    order = (first, "scale", *(POSITIONS[:-2] if first == "location" else ()), "std", *POSITIONS)
    equations: list[Equation] = []
    z = _statistics(standard, given)
    for key in filter(given.__contains__, dict.fromkeys(order)):
        if key in ("location", "scale"):
            equations.append(
                (1.0, 0.0, given[key]) if key == "location" else (0.0, 1.0, given[key])
            )
        elif key == "cov":  # std = cov · |mean|, and the mean has the sign of the other positions
            side = given[next((k for k in reversed(POSITIONS[:-1]) if k in given), key)]
            slope = np.copysign(positive(given[key]), side)
            if first == "characteristic" and "median" not in given:
                # A negative one that is over a mean's length from the mean fits either sign.
                reach = given[key] * (z["mean"] - z[first]) / z["std"]
                slope = np.where((side < 0) & (reach >= 1), np.nan, slope)
            equations.append((slope, slope * z["mean"] - z["std"], 0.0))
        else:
            equations.append((float(key != "std"), z[key], given[key]))
    return equations


def location_and_scale(given: Numbers, standard: Marginal) -> tuple[Array, Array]:
    """``standard`` is the distribution of Z."""
    (a, b, c), (d, e, f), *_ = _equations(given, standard)
    scale = positive(np.asarray(given.get("scale", np.divide(a * f - d * c, a * e - d * b))))
    return given["location"] if "location" in given else (c - b * scale) / a, scale


def find_shape(given: Numbers, standard: Callable[[Array], Marginal], shapes: Array) -> Array:
    """Return the first shape, in the order of ``shapes``, at which three equations agree."""

    def determinant(shape: Array) -> Array:
        (a, b, c), (d, e, f), (g, h, i) = _equations(given, standard(shape))
        return np.asarray(b * (f * g - d * i) + e * (a * i - c * g) + h * (c * d - a * f))

    values = determinant(shapes.reshape(-1, *[1] * max(map(np.ndim, given.values()))))
    crosses = np.sign(values[:-1]) * np.sign(values[1:]) <= 0
    first = crosses.argmax(axis=0)
    x0, x1 = (np.where(crosses.any(axis=0), shapes[first + k], np.nan) for k in (0, 1))
    y0, y1 = (np.take_along_axis(values, first[None] + k, axis=0)[0] for k in (0, 1))
    for _ in range(60):  # the Illinois method, or bisection beside an infinite moment
        x = np.where(
            np.isfinite(y0 - y1) & (y0 != y1), x1 - y1 * (x1 - x0) / (y1 - y0), x0 / 2 + x1 / 2
        )
        if not (np.abs(x - x1) > 1e-10 * np.abs(x)).any():
            break
        y = determinant(x)
        keeps = np.sign(y) == np.sign(y1)
        x0, y0, x1, y1 = np.where(keeps, x0, x1), np.where(keeps, y0 / 2, y1), x, y
    return x


def match(given: Numbers, member: Callable[[Array], Marginal]) -> Marginal:
    """Return the member that has the given statistics, or NaN at nodes where none is found.

    ``member`` takes one unknown for each of them on the first axis. The unknowns start at zero,
    and a step of 1 should be a large one.
    """
    keys = statistics_in(given)

    def misses(x: Array) -> Array:
        found = _statistics(member(x), given)
        return np.stack(
            [
                np.log(found[key] / given[key])
                if key in ("std", "cov")
                else np.arcsinh((found[key] - given[key]) / unit)
                for key in keys
            ]
        )

    count, nodes = len(keys), np.broadcast_shapes(*map(np.shape, given.values()))
    x, length = np.zeros((count, *nodes)), np.ones(nodes)
    unit = half_spread(member(x))
    miss, nudges = misses(x), 1e-6 * np.eye(count).reshape(count, count, *[1] * len(nodes))
    for _ in range(80):
        size = np.linalg.norm(miss, axis=0)
        if not ((size > 1e-8) & (length > 1e-3)).any():
            break
        slopes = np.stack([np.moveaxis(misses(x + each) - miss, 0, -1) for each in nudges], -1)
        is_regular = np.abs(np.linalg.det(slopes)) > 0
        slopes = np.where(is_regular[..., None, None], slopes / 1e-6, np.eye(count))
        step = np.moveaxis(
            np.linalg.solve(slopes, np.moveaxis(miss, 0, -1)[..., None])[..., 0], -1, 0
        )
        trial = x - length * step / np.maximum(np.abs(step).max(axis=0), 1)
        is_better = np.linalg.norm(there := misses(trial), axis=0) < size
        x, miss = np.where(is_better, trial, x), np.where(is_better, there, miss)
        length = np.where(is_better, np.minimum(2 * length, 1), length / 4)
    return member(np.where(np.linalg.norm(miss, axis=0) < 1e-6, x, np.nan))


def statistics_in(given: Numbers) -> list[str]:
    """Return the keys that describe the quantity itself, and not the family's own parameters."""
    return [key for key in ("mean", "median", "characteristic", "std", "cov") if key in given]


def half_spread(marginal: Marginal) -> Array:
    """Return a stand-in for the standard deviation, which is always finite."""
    return (marginal.from_standard(np.ones(())) - marginal.from_standard(-np.ones(()))) / 2
