"""A reading's value in its column: a number as it is, and a bound or a data set as JSON."""

import json

from betawatch.model.values import Value


def encode(value: Value) -> float | str:
    """Equal values give equal text, since repeats are found by comparing it."""
    if isinstance(value, (float, int)):
        return float(value)
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def decode(stored: float | str) -> Value:
    value: Value = json.loads(stored) if isinstance(stored, str) else stored
    return value
