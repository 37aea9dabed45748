"""The ``betawatch`` command: its subcommands, and what they print."""
