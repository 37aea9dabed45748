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

# Each point of a system of many modes costs an evaluation of them all.
UNION_ERROR = 0.0018
# A rough β serves one of thousands of points, whose noise averages out.
ROUGH_ERROR = 0.008
# What a rough β is taken to be out by if there are more regions of failure than were looked for.
INCOMPLETE_SEARCH_ERROR = 0.1

# A system's β may pass its bounds by this many standard errors, which chance seldom gives.
AUDITED_ERRORS = 4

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
LEAST_JOINT_PROBABILITY = 1e-20  # an audit has an event for every mode, and stops at a β of 9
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
# The same for formulas of scalar variables, which are held to the acceptable error of a grid.
CHEAP_SIMULATION_ERROR = 0.007
# A forecast takes a simulation for each of its ages, so it may be rougher.
SIMULATED_FORECAST_ERROR = 0.04

# A summary's largest error in the log-likelihood where the posterior is, beyond which it is made
# again. It moves a mean by about a third as many of its standard deviations.
SUMMARY_ERROR = 0.08
# Effective readings. With fewer, a learnt correlation time can be a third out, and gets a note.
FEWEST_TO_LEARN_CORRELATION = 30

# A change towards safety, with memory = "auto", is a finding only if all of these are reached.
CLEAR_CHANGE = 6.5  # standard errors: the change test picks the worst of many places
FEWEST_SINCE_CHANGE = 10  # observations, since the few that gave the alarm were picked too
NOTABLE_CHANGE = 0.25  # standard deviations
NOTABLE_FORGETTING = 0.1  # by which forgetting raises β, if the change's direction is unknown

# An audit's simulation: three standard errors, and the gap that it lets pass, stay within 0.02.
AUDIT_ERROR = 0.004
AUDIT_FORECAST_ERROR = 0.015
AUDIT_NODES = 4  # for a program instead: the nodes that must lie where the posterior does
# In its own standard deviations, how far the posterior may move before its audit no longer counts.
# Another starts at half of that, so a slow drift never makes an assessment provisional.
AUDITED_MOVE = 1.0
# Simulations in a row that readings may overtake. Each is then final for those it saw.
MOST_OVERTAKEN = 5

# The direct method: the standard error that it aims at, and a grid's total at which it takes over.
DIRECT_ERROR = 0.004
DIRECT_FORECAST_ERROR = 0.015
DIRECT_INSTEAD = 0.015

# The verdict.
ACCEPTABLE_ERROR = 0.03  # of an "ok" assessment on a grid: about a tenth of Pf at 1e-3
ACCEPTABLE_SAMPLING_ERROR = 0.05  # one standard error of a simulated mean; twice that of quantiles
WORTHLESS_ERROR = 0.25  # a factor of two or more in Pf, so the figures are withheld
NOTABLE_DOUBT = 0.002  # from points at which the limit state is undefined; more gets a note
NOTABLE_SHARE = 1e-3  # of the posterior with no distribution, or an infinite β; more gets a note
SERIOUS_SHARE = 0.01  # of the posterior with no distribution; more is "unreliable"

# A prior's effect on β is stated if two standard errors are within this, or this share of it.
PRIOR_SENSITIVITY_ERROR, PRIOR_SENSITIVITY_SHARE = 0.05, 0.4

# The budget of a grid's error, which leaves most of the acceptable error spare.
INTEGRATION_ERROR = 0.004
POSTERIOR_SURFACE_ERROR = 0.005  # more gets a new patch
FIT_ERROR = 0.002  # between a fitted curve and the points

# A forecast may be rougher, since its thresholds are years away.
FORECAST_SURFACE_ERROR = 0.03
WORTHLESS_FORECAST_SURFACE = 0.1  # a surface left so rough can be worse than it says

# When points have to be replaced, or their errors estimated again.
FEWEST_EFFECTIVE_POINTS = 50  # with fewer, even the error cannot be estimated
WEIGHT_DRIFT = 0.4  # the χ² divergence from those weights: an effective sample size of about 70%
REUSABLE_SHARE = 0.7  # of a simulation's effective sample size, after weighting for new readings

# The model checks. These chances of ever being wrong are bounds, which each test stays well within.
FALSE_FINDING = 0.004  # for each kind of misfit, among all of an asset's channels
FALSE_OUTLIER = 0.004
# What is large enough to matter, in the model's standard deviations. At β = 4, a shift of a half
# or a scatter that is a fifth wider, in the variable that governs, multiplies Pf by about ten.
LEAST_OUTLIER = 4.5
LEAST_LEAP = 4.0  # of an effective age, for every value of the parameters that fits
NOTABLE_SPIKE = 2.0  # of a correlated reading from its neighbours
NOTABLE_SHIFT = 0.5  # of the level, or of a tail
NOTABLE_SCATTER = 1 / 3, 1.2  # times the model's, for draws of a variable
NOTABLE_CORRELATION = 0.25  # between two variables, less the stated one
# A measurement's noise only sets how sure the figures are, and is often overstated on purpose.
NOTABLE_NOISE = 0.02, 1.5
NOTABLE_NOISE_SHAPE = 1.0
