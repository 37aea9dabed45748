"""β for given parameters, at a batch of nodes at once. ``solve`` is the way in.

A ``Problem`` is the limit state in standard normal space, and each method turns one into a
``Reliability``: β, its error, its cost and a status for every node.

- ``form`` and ``sorm`` approximate the limit state at its ``design_point``.
- ``auto``, the default, finds all ``regions`` of failure and corrects their planes by sampling
  along ``lines``. Nodes where that stays imprecise get importance sampling.
- ``sampled`` has Monte Carlo, importance sampling and subset simulation. The samplers themselves
  are in ``betawatch.sampling``, and see one node as a ``rare_event``.

Every node gets the same random numbers, so that β is smooth enough to interpolate.
"""
