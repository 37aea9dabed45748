import tracemalloc

import numpy as np

from betawatch import Model, Monitor
from tests.reference import normal


def test_many_points_take_little_memory_beyond_their_values():
    parameters = {name: normal() for name in "abcd"}
    margin = "3 + 0.1 * (a + 1) * (b - 2) + 0.1 * c**2 - 0.2 * d - X"
    monitor = Monitor(Model(limit_state=margin, parameters=parameters, variables={"X": normal()}))
    monitor.assess()
    a, b, c, d = (u := np.random.default_rng(0).uniform(-2, 2, (65_536, 4))).T
    tracemalloc.start()
    values = monitor.grid.surface_at(u, u)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - held < 5e6
    exact = 3 + 0.1 * (a + 1) * (b - 2) + 0.1 * c**2 - 0.2 * d
    assert np.abs(values.beta - exact).max() < 0.01
