"""β for given parameters, at a batch of nodes at once. ``solve`` is the way in.

A ``Problem`` is the limit state in standard normal space, and each method turns one into a
``Reliability``: β, its error, its cost and a status for every node.

- ``form`` and ``sorm`` approximate each mode at its ``design_point``.
- ``sampled`` has Monte Carlo, importance sampling and subset simulation. The samplers themselves
  are in ``betawatch.sampling``, and see one node as a ``rare_event``.
- ``auto``, the default, works as hard as its ``effort`` says, in one of two ways.

``whole`` finds the ``regions`` of failure, and any narrow ``bands``, and corrects their planes by
sampling along ``lines``. Where that stays imprecise it samples at all nodes at once, from
``shifted`` normals and tilted ``states`` or through ``subsets``; or with a fitted density, at one
node after another.

``by_parts`` first reads the formulas' ``terms`` for ``cut_sets`` and ``strata``. Each of these
``parts`` is solved so, in its own variables. Strata are summed, and cut sets are joined by
sampling their ``union`` with a ``comb``. Either way, a system is held to its ``bounds``.

Every node gets the same random numbers, so that β is smooth enough to interpolate, unless it is
to be rough.
"""
