"""Pf without the surface, for a cheap limit state whose readings inform only parameters.

It audits the grid, and replaces it where no polynomial can follow β: at a fixed limit, across a
narrow band, or where many members each have parameters of their own.

- ``groups`` parts the posterior into independent groups of parameters, and maps standard normal
  points to each.
- ``joint`` simulates parameters and variables together, one failure mode at a time. That gives the
  mean of Pf, however far in the posterior's tail the risk lies.
- ``pointwise`` lays many points of the posterior for the quantiles, and ``solver`` gives each a β.
- ``job`` does both, now and at the ages of ``sampled``.
- ``figures`` weights their points for later readings.
"""
