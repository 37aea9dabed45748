"""Other processes for jobs, on this machine or on a cluster.

``Workers`` decides which part of which job goes next, and gives it to a ``Slot``. A local slot
keeps one ``WorkerProcess``, which it replaces after a crash or a time limit. A Dask slot passes the
call to a local slot on another machine. Either way, a solver's fault ends in an ``AnalysisError``
for that part, and never in the agent.
"""
