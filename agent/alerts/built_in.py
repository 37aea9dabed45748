"""The alerts that need no rule, as the site file may tune them."""

from datetime import timedelta

from pydantic import Field

from agent.alerts.rules import Terms
from betawatch.durations import Duration
from betawatch.settings import Settings


class _Sensor(Terms):
    instruction: str = "Have the sensor and its connection checked."


class _Change(Terms):
    instruction: str = "Have an engineer find out whether the structure or the sensor has changed."


class _Unreliable(Terms):
    delay: Duration | None = Field(timedelta(minutes=5), alias="for")
    instruction: str = "Do not take the lack of other alerts for safety. Call the engineer."


class _Provisional(_Unreliable):
    delay: Duration | None = Field(timedelta(hours=12), alias="for")


class BuiltIn(Settings):
    sensor: _Sensor = _Sensor()
    change: _Change = _Change()
    unreliable: _Unreliable = _Unreliable()
    provisional: _Provisional = _Provisional()
