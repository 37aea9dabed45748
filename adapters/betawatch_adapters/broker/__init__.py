"""The broker that the agent runs when the site has none: NATS, speaking MQTT 3.1.1.

``settings`` is the site file's ``[broker]`` table, and ``configuration`` translates it for NATS,
with every message synced to disk. ``embedded`` starts the server, and starts it again if it dies.
It runs under ``guard``, a small process that stops it even when the agent is killed.

The agent connects to it through ``mqtt``, as it would to any other broker.
"""
