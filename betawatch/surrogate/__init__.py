"""A surrogate for β(θ), so that a new reading costs no reliability analysis.

The ``grid`` is a table of ``nodes``, where β is computed, and patches of polynomial ``surface``
through them. It says which nodes it wants and takes their results, so they may come from a worker,
a cluster or other software, and it is stored whole.

- A ``patch`` is a ``smolyak`` sparse grid over one box of the parameters, with an ``axis`` for
  each. ``layout`` puts the first over the prior, and later ones where the posterior needs them.
- The surface's error is predicted from its coefficients, and checked at probes. ``tail_probes``
  add to it for a missed failure mode, and ``discontinuities`` for a step in β.
- For a model that ages, the axes are its ``drivers``, so one grid serves every age.
"""
