"""Samplers in standard normal space. They know nothing of models or readings.

A caller states its problem as an ``Integrand``: a weight and a margin at each point. A sampler
returns an ``Integral``: the mean of the weight over the event "margin ≤ 0", its error, and points
of that event. With no weight that is a failure probability, and with no margin a model's evidence.

- ``subset`` reaches a rare event through nested ones, with the Markov moves of ``chains``.
- ``importance`` samples from a density, which ``cross_entropy`` or ``subspace`` has fitted.
- ``audit`` looks for parts of the event that these have missed.

A posterior of a few parameters needs only its log density: ``proposal`` covers it with a
``mixture``, from its ``modes`` or by ``tempering``. All random numbers come from ``streams``.
"""
