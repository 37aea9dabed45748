"""What only the commands print.

``alerts`` words rules and routes for ``check`` and ``assess``, and ``intake`` words files and
messages. The wording that the running agent needs too is in ``betawatch_agent.terminal``.
"""
