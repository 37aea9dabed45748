"""The running agent, from the outside in.

``service`` obeys signals and reports to systemd. ``supervisor`` holds what outlasts a reload: the
store and the embedded broker. For each version of the site file it starts a ``pipeline``, which
wires the other subpackages together, each on threads of its own, and stops them in reverse.

``publisher`` sends the outbox, and ``housekeeping`` thins and backs up the store. ``self_checks``
raises the agent's own alerts, ``watchdog`` finds a part that is stuck, and ``duplicate_session``
keeps a second agent from taking over the MQTT session.
"""
