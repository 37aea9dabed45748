"""Turns an MQTT message into observations, for each asset that it concerns.

The ``router`` looks at the topic. An asset's own topics carry the product's JSON, or a bare number,
which ``payloads`` reads. Any other topic is some channel's ``source``: channels that read the same
messages in the same way share one of the ``feeds``, which runs the format's decoder once.

No message can raise an error. A bad value costs only itself, and a bad time or id only its own
observation. What went wrong is noted in the ``Delivery``, and the agent keeps the message.
"""
