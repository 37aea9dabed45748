"""From evidence to the posterior, and from the posterior to the distribution of Pf.

A ``Posterior`` is a set of weighted points of the parameters. New readings change only the
weights, which is why an update is cheap. Every published figure is a function of it.

An ``Engine`` makes one. ``GridEngine`` lays points where the posterior lies (``adaptive``) and
reads β at each off the grid's surface (``integrals``). It serves when the readings inform only
parameters. ``AuditedEngine`` has its figures checked (``auditor``, ``audit``), and switches to the
``direct`` method where the surface fails. ``SimulationEngine`` samples parameters and variables
together, for readings of this very structure and for fields. ``UpdatedEngine`` needs no such
thing where those readings only change single variables (``updated_variables``).

An engine never does slow work. It answers with what it has, says what that lacks, and offers a
``Job`` that would improve it. A ``JobLoop`` runs jobs, here or in other processes.
"""
