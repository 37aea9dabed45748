"""How accurate an assessment must be. Errors are on the β scale."""

# The verdict.
ACCEPTABLE_ERROR = 0.03  # of an "ok" assessment on a grid: about a tenth of Pf at 1e-3
ACCEPTABLE_SAMPLING_ERROR = 0.05  # one standard error of a simulated mean; twice that of quantiles
WORTHLESS_ERROR = 0.25  # a factor of two or more in Pf, so the figures are withheld
NOTABLE_DOUBT = 0.002  # from points at which the limit state is undefined; more gets a note
NOTABLE_SHARE = 1e-3  # of the posterior with no distribution, or an infinite β; more gets a note
SERIOUS_SHARE = 0.01  # of the posterior with no distribution; more is "unreliable"

# The budget of a grid's error, which leaves most of the acceptable error spare.
INTEGRATION_ERROR = 0.004
SURFACE_ERROR = 0.005
FIT_ERROR = 0.002  # between a fitted curve and the points

# A forecast may be rougher, since its thresholds are years away.
FORECAST_SURFACE_ERROR = 0.03
WORTHLESS_FORECAST_SURFACE = 0.1  # a surface left so rough can be worse than it says

# When points have to be replaced, or their errors estimated again.
FEWEST_EFFECTIVE_POINTS = 50  # with fewer, even the error cannot be estimated
WEIGHT_DRIFT = 0.2  # the χ² divergence from the weights at which the errors were estimated
REUSABLE_SHARE = 0.7  # of a simulation's effective sample size, after weighting for new readings
