"""The thresholds that set policy on accuracy, each with its reason.

Errors are on the β scale unless stated: 0.01 is 2% of a Pf of 0.1, and 4% of a Pf of 1e-4.
A constant that is merely part of one algorithm stays with that algorithm.
"""

# Tolerances hold in full up to this |β|, a Pf of 1e-15. No decision turns on a smaller Pf.
FULL_ACCURACY_BETA = 8.0

# β at one node: the standard error at which sampling stops. It is below the surface's tolerance,
# so that the grid does not grow to follow noise. A solver's every evaluation is costly.
LINE_SAMPLING_ERROR = 0.0012
LINE_SAMPLING_ERROR_OF_SOLVER = 0.003
# Importance sampling serves the nodes that do not suit lines, and converges more slowly.
IMPORTANCE_SAMPLING_ERROR = 0.0015
IMPORTANCE_SAMPLING_ERROR_OF_SOLVER = 0.005

# The share of Pf that a failure region may have and be left out. It is added to the node's error.
NEGLIGIBLE_REGION = 1e-3
# The same for a region that a simulation has missed: under half of the simulation's own error.
NEGLIGIBLE_MISSED_REGION = 0.01

# With fewer failed samples, or fewer effective ones at a place, even the error is unknown.
FEWEST_FAILURES = 10
FEWEST_EFFECTIVE_FAILURES = 20

# Subset simulation takes a probability below these for 0. Every level costs as much as the first,
# and a grid may have hundreds of nodes that cannot fail, so it gives up sooner at a node.
LEAST_PROBABILITY = 1e-36
LEAST_PROBABILITY_AT_NODE = 1e-24
# Chains that stall in a region likelier than this are no evidence that failure is impossible.
STALLED_PROBABILITY = 1e-12

# A patch grows until its root mean square error is below this, a fifth of the 0.01 that published
# figures are held to.
SURFACE_ERROR = 0.002
# Beyond the nodes another failure mode may take over. This error is assumed one standard deviation
# past them, and grows with the square of the distance.
EXTRAPOLATION_ERROR = 0.05
# A tail probe shows a missed mode if its β is this far below the surface, beyond the stated error.
TAIL_PROBE_GAP = 0.05
# A node this far off the surface shows a step in β. Less is curvature, which the probes measure.
DISCONTINUITY = 0.25

# The standard error that a simulation aims at: well below what makes an assessment unreliable.
SIMULATION_ERROR = 0.012
# A forecast takes a simulation for each of its ages, so it may be rougher.
SIMULATED_FORECAST_ERROR = 0.04
