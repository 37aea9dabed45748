"""The keys of a channel that concern its sensor, and the times of its readings."""

from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, StrictBool, model_validator

from betawatch.durations import YEAR, Duration, format_duration, parse_duration
from betawatch.settings import Invalid, Number, Settings

DAY = timedelta(days=1)


def _duration_or_auto(given: Any) -> timedelta | str | None:
    try:
        return given if given in (None, "auto") else parse_duration(given)
    except ValueError as error:
        raise ValueError(f'{str(error)[:-1]}, or be "auto".') from None


def _duration_or_count(given: Any) -> timedelta | int | None:
    if type(given) is int and given < 3:
        raise ValueError("a count of equal readings should be at least 3.")
    return given if given is None or type(given) is int else parse_duration(given)


DurationOrAuto = Annotated[Duration | Literal["auto"] | None, PlainValidator(_duration_or_auto)]


class Block(Settings):
    """One observation for each period. A period with less than ``coverage`` is incomplete."""

    every: Duration
    take: Literal["max", "min", "mean"]
    coverage: Annotated[Number, Field(ge=0, le=1)] = 0.8

    @model_validator(mode="after")
    def _check_alignment(self) -> Self:
        if DAY % self.every and self.every % DAY and self.years is None:
            message = "blocks start at midnight, so this should divide a day or be whole days."
            raise Invalid(message, "every")
        return self

    @property
    def years(self) -> int | None:
        """The number of calendar years, if that is what was given."""
        count, rest = divmod(self.every, YEAR)
        return None if rest else count


class Timing(Settings):
    block: Block | None = None
    correlation_time: DurationOrAuto = None
    memory: DurationOrAuto = None
    change_test: StrictBool = True
    frozen: Annotated[Duration | int | None, PlainValidator(_duration_or_count)] = None
    silent: Duration | None = None
    sentinels: tuple[Number, ...] = ()
    max_age: Duration = timedelta(hours=3)  # of a reading that serves as a covariate

    @model_validator(mode="after")
    def _check_memory(self) -> Self:
        if self.memory == "auto" and not self.change_test:
            raise Invalid('"auto" needs the change test.', "memory")
        return self

    def describe_timing(self) -> list[str]:
        phrases = {
            "correlation_time": "correlation time {}",
            "memory": "memory {}",
            "frozen": "frozen after {}",
            "silent": "silent after {}",
        }
        given = {key: value for key in phrases if (value := getattr(self, key))}
        parts = [phrases[key].format(_shown(value)) for key, value in given.items()]
        if self.block:
            parts.insert(0, f"the {self.block.take} of every {_shown(self.block.every)} counts")
        if self.sentinels:
            parts.append(f"missing is {' or '.join(f'{each:g}' for each in self.sentinels)}")
        return parts


def _shown(value: timedelta | int | str) -> str:
    if isinstance(value, int):
        return f"{value} equal readings"
    return value if isinstance(value, str) else format_duration(value)
