"""Messages and their readings as a person reads them."""

from collections.abc import Iterator

from betawatch.model.values import Value
from betawatch_adapters.decoding.router import Decoded
from betawatch_adapters.files.cells import write_value
from betawatch_adapters.observations import format_time, printable

SHOWN = 10  # Observations of one message.
EXCERPT = 200  # Characters.


def describe_message(decoded: Decoded | None) -> Iterator[str]:
    if decoded is None:
        yield "No channel has this topic as its source."
        return
    for asset, observations in decoded.observations.items():
        for each in observations[:SHOWN]:
            values = ", ".join(f"{name} = {brief(x)}" for name, x in each.values.items())
            time = format_time(each.time) if each.time else "arrival"
            yield f"{asset}: {values} at {time}" + (f", id {each.id}" if each.id else "")
        if observations[SHOWN:]:
            yield f"{asset}: and {len(observations) - SHOWN:,} more."
    yield from (f"Rejected: {each}" for each in decoded.delivery.problems)
    if not decoded.observations and not decoded.delivery.problems:
        yield "No readings."


def excerpt(payload: bytes) -> str:
    """Return a payload's beginning, in a form that is safe on a terminal."""
    text = " ".join(payload[: 8 * EXCERPT].decode(errors="backslashreplace").split())
    shown = printable(text)[:EXCERPT]
    return f"{shown}… ({len(payload):,} bytes)" if len(text) > EXCERPT else shown or "(empty)"


def brief(value: Value) -> str:
    text = write_value(value)
    return "a data set" if text.startswith("{") else text
