import tracemalloc

import numpy as np

from betawatch import Model
from betawatch.surrogate.grid import Grid
from tests.reference import normal
from tests.updaters import settled, updater


def test_many_points_take_little_memory_beyond_their_values():
    parameters = {name: normal() for name in "abcd"}
    margin = "3 + 0.1 * (a + 1) * (b - 2) + 0.1 * c**2 - 0.2 * d - X"
    model = Model(limit_state=margin, parameters=parameters, variables={"X": normal()})
    settled(updater(model, grid=(grid := Grid(model.compiled))))
    a, b, c, d = (u := np.random.default_rng(0).uniform(-2, 2, (65_536, 4))).T
    tracemalloc.start()
    values = grid.surface_at(u, u)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - held < 5e6
    exact = 3 + 0.1 * (a + 1) * (b - 2) + 0.1 * c**2 - 0.2 * d
    assert np.abs(values.beta - exact).max() < 0.01
