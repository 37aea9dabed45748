"""β at each place of a limit state that is a vector.

Each place has a design point, and one set of samples around all of them serves every place, as
in Au and Beck's method for first passage.
"""

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.simulation.margins import Margins
from betawatch.inference.simulation.target import Target
from betawatch.reliability.result import beta_error, beta_of
from betawatch.sampling.weights import log_sum

_DISTANCES = np.linspace(0, 10, 11)
_FEWEST = 20  # effective points; with fewer, even the error is unknown


def at_places(
    target: Target, centre: Array, log_evidence: float, points: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return β and its standard error at each place; NaN where they are out of reach."""
    target = target.rows(slice(1))
    by_place = Margins(target.frame.space.model).by_place
    batch = max(2**20 // len(centre), 64)

    def margins(z: Array) -> Array:
        parts = np.array_split(z, len(z) // batch + 1)
        return np.hstack([by_place(target.at(part[None])) for part in parts])

    steps = 0.02 * np.eye(len(centre) + 1, len(centre), -1)
    near = margins(centre + steps)
    sides, places = np.where(near[:, 0] > 0, 1.0, -1.0), np.arange(len(near))

    def design_points(values: Array) -> Array:
        """Follow each place's gradient both ways to the other side of its limit state."""
        with np.errstate(all="ignore"):
            slopes = (values[:, 1:] - values[:, :1]) * sides[:, None]
            down = np.nan_to_num(-slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
            rays = np.stack([down, -down])
            along = np.array(
                [
                    [margins(centre + s * ray)[places, places] * sides for s in _DISTANCES]
                    for ray in rays
                ]
            )
            first = np.maximum((along <= 0).argmax(axis=1), 1)[:, None]
            before, after = (np.take_along_axis(along, i, axis=1)[:, 0] for i in (first - 1, first))
            reach = _DISTANCES[first[:, 0] - 1] + np.nan_to_num(before / (before - after), nan=0.5)
        return np.asarray(centre + np.where(after <= 0, reach, np.nan)[..., None] * rays)

    found = design_points(near)
    for _ in range(2 if len(places) * len(centre) < points else 0):
        starts = np.where(np.isnan(found[0]), centre, found[0])
        found = design_points(np.array([margins(starts[j] + steps)[j] for j in places]))
    means = np.vstack(
        [found[np.isfinite(found[..., 0])], np.tile(centre, (len(places) // 8 + 1, 1))]
    )

    count = -(-points // len(means)) * len(means)
    sums = squares = np.full(len(places), -np.inf)
    for start in range(0, count, batch):
        own = means[np.arange(start, min(start + batch, count)) % len(means)]
        z = own + rng.standard_normal(own.shape)
        log_weight, at = target.weigh(z[None])
        log_ratio = np.log(len(means)) - log_sum(z @ means.T - (means**2).sum(axis=1) / 2)
        rare = (by_place(at) <= 0) == (sides[:, None] > 0)
        logs = np.where(rare, log_weight + log_ratio, -np.inf)
        sums, squares = np.logaddexp(sums, log_sum(logs)), np.logaddexp(squares, log_sum(2 * logs))
    with np.errstate(invalid="ignore"):
        relative = np.exp(squares / 2 - sums)
    log_probability = np.where(
        relative < _FEWEST**-0.5, sums - np.log(count) - log_evidence, np.nan
    )
    return sides * beta_of(log_probability), beta_error(log_probability, relative)
