"""The ``betawatch`` command.

``main`` imports the subcommand that is asked for from ``commands``, and turns a ``BetawatchError``
into a message and the exit status 2.

A command works with or without a running agent. It writes to the same store, in which the agent
finds the change within a second, and reaches the broker by a ``broker_session`` of its own.
"""
