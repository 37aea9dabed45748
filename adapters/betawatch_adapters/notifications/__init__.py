"""Carries a message to a person, through Apprise, or to a program's webhook.

A ``destination`` holds a route's URL, and passes a message to ``services`` or to ``webhook``. Each
makes one attempt, and raises ``DeliveryError`` unless the message was accepted; queues and retries
are the agent's. A URL holds passwords and tokens, so no error or log line may quote it.
"""
