"""From an asset's stored readings to its assessment.

A ``Follower`` keeps an asset's running statistics in step with the store. A late reading or a
correction sends it back to a checkpoint, from which a ``Replay`` reads history again. An
``Updater``, from the core, turns the statistics into an assessment, and offers the jobs that would
improve it.

In the running agent, ``Assessing`` gives each asset an ``Assessor``, which never waits: it starts
jobs in the workers, publishes what it has, and is woken by their results. Commands use ``Offline``,
which has the same parts and waits for the final answer.
"""
