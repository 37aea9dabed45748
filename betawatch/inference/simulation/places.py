"""β at each place of a limit state that is a vector.

Each place has a design point, and one set of samples around all of them serves every place.
"""

import numpy as np

from betawatch.arrays import Array
from betawatch.inference.simulation.margins import Margins
from betawatch.inference.simulation.transport import TransportMap
from betawatch.reliability.result import beta_error, beta_of
from betawatch.sampling.importance import sample_many_events
from betawatch.sampling.integrand import BATCH, Integral
from betawatch.tolerances import FEWEST_EFFECTIVE_FAILURES

_DISTANCES = np.linspace(0, 10, 11)


def at_places(
    transport: TransportMap, posterior: Integral, points: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return β and its standard error at each place; NaN where they are out of reach."""
    transport, centre = transport.take(slice(1)), posterior.z.mean(axis=(0, 1))
    centre *= np.abs(centre) > 0.1  # the rest is sampling noise
    by_place = Margins(transport.space.model).by_place
    batch = max(BATCH // len(centre), 64)

    def margins(z: Array) -> Array:
        parts = np.array_split(z, len(z) // batch + 1)
        return np.hstack([by_place(transport.at(part[None])) for part in parts])

    steps = 0.02 * np.eye(len(centre) + 1, len(centre), -1)
    near = margins(centre + steps)
    sides, places = np.where(near[:, 0] > 0, 1.0, -1.0), np.arange(len(near))

    def own_margins(z: Array) -> Array:
        return np.asarray(margins(z)[places, places] * sides)

    def design_points(values: Array) -> Array:
        """Follow each place's gradient both ways to the other side of its limit state."""
        with np.errstate(all="ignore"):
            slopes = (values[:, 1:] - values[:, :1]) * sides[:, None]
            down = np.nan_to_num(-slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
            rays = np.stack([down, -down])
            along = np.array([[own_margins(centre + s * ray) for s in _DISTANCES] for ray in rays])
            first = np.maximum((along <= 0).argmax(axis=1), 1)[:, None]
            before, after = (np.take_along_axis(along, i, axis=1)[:, 0] for i in (first - 1, first))
            reach = _DISTANCES[first[:, 0] - 1] + np.nan_to_num(before / (before - after), nan=0.5)
        return np.asarray(centre + np.where(after <= 0, reach, np.nan)[..., None] * rays)

    found = design_points(near)
    for _ in range(2 if len(places) * len(centre) < points else 0):
        starts = np.where(np.isnan(found[0]), centre, found[0])
        found = design_points(np.array([margins(starts[j] + steps)[j] for j in places]))
    defensive = np.tile(centre, (len(places) // 8 + 1, 1))
    means = np.vstack([found[np.isfinite(found[..., 0])], defensive])

    def log_weights(z: Array) -> Array:
        log_weight, at = transport.weigh(z[None])
        return np.where((by_place(at) <= 0) == (sides[:, None] > 0), log_weight, -np.inf)

    log_mass, relative = sample_many_events(log_weights, means, points, rng)
    is_known = relative < FEWEST_EFFECTIVE_FAILURES**-0.5
    log_probability = np.where(is_known, log_mass - posterior.log_mean, np.nan)
    return sides * beta_of(log_probability), beta_error(log_probability, relative)
