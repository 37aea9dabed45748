"""Every source of random numbers, named for its purpose.

A stream starts afresh at each call, so a result depends only on its inputs: not on the order of
the work, nor on which process did it. Streams that meet in one estimate have different keys, which
makes them independent. Those that take the model's ``analysis.seed`` are called with it.
"""

from typing import NamedTuple

import numpy as np


class Stream(NamedTuple):
    key: int = 0
    default_seed: int = 0

    def __call__(self, seed: int | None = None) -> np.random.Generator:
        return np.random.default_rng([self.default_seed if seed is None else seed, self.key])


# Stored fingerprints and node tables depend on these draws, so they must never change.
DRIVER_PRIORS = Stream()
FIRST_STAGE_BOX = Stream()
PROBES = Stream()
TAIL_PROBES = Stream()
WORST_SIDE = Stream()

# β at a node. Every node gets the same numbers, so that β is smooth across the nodes.
MODE_SCALES = Stream(0)
REGION_SEARCH = Stream(1)
SURFACE_NORMAL = Stream(2)
LINE_SAMPLING = Stream(3)
RARE_SIDE = Stream(4)
IMPORTANCE_SAMPLING = Stream(5)
SUBSET_SIMULATION = Stream(6)
PROPOSAL_CHECK = Stream(7)
CROSS_ENTROPY = Stream(8)
SHIFTED_NORMALS = Stream(9)
UNION = Stream(10)
SIGN_PROBES = Stream(11)
BAND_SEARCH = Stream(12)

# The posterior of the parameters.
MODE_SEARCH = Stream()
PROPOSAL_PILOT = Stream()
TEMPERING = Stream()
INTEGRATION_POINTS = Stream(default_seed=1)
FIRST_STAGE_FIT = Stream()

# Updating by simulation.
PARAMETER_SCALING = Stream()
SIMULATION = Stream()

# The audit of a grid, and the direct method.
GROUP_FIT = Stream(20)
GROUP_EVIDENCE = Stream(21)
REMOTE_POINTS = Stream(22)
AUDIT = Stream(23)
DIRECT = Stream(24)

# Questions asked of a posterior.
DIRECTION = Stream(30)
HISTORY = Stream(39)

# The checks of a model.
MODEL_CHECK = Stream(30)

# Readings in time.
TREND = Stream()

# Summaries of readings, and the samples that they are audited against.
CORESET = Stream(1)
AUDIT_SAMPLE = Stream(2)
FILTER_BANK = Stream(3)
LEAPS = Stream(4)
