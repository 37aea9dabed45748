"""Time zones by name."""

from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator

from betawatch.settings import suggest


def _check_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ValueError, LookupError, OSError):
        hint = suggest(name, available_timezones())
        raise ValueError(f'should be a time zone such as "Europe/London".{hint}') from None
    return name


Zone = Annotated[str, AfterValidator(_check_zone)]
