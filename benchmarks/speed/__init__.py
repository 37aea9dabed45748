"""The table in docs/performance.md: each cost beside that of a peer, or of release 0.1.0.

Both sides of a ratio are measured in one run, so the machine's speed cancels. ``updates`` calls the
library. The other groups of rows see the agent only from outside: its command, its topics and
pages, its store, and what Linux counts of its processes.

``gateway`` runs an agent beside a broker, in one of the ``versions``, and ``loggers`` simulate its
readings. A group of rows is a function that takes ``quick`` and yields each ``table.Row``;
``__main__`` lists them. The peers are OpenTURNS in ``peers``, and paho in ``bare_client``.
"""
