"""The alerts that need no rule, as the site file may tune them."""

from datetime import timedelta

from pydantic import Field, field_validator

from betawatch.durations import Duration
from betawatch.settings import Number, Settings
from betawatch_agent.alerts.alert import Severity
from betawatch_agent.alerts.rules import Terms


class _Sensor(Terms):
    instruction: str = "Have the sensor and its connection checked."


class _Change(Terms):
    instruction: str = "Have an engineer find out whether the structure or the sensor has changed."


class _Unreliable(Terms):
    delay: Duration | None = Field(timedelta(minutes=5), alias="for")
    instruction: str = "Do not take the lack of other alerts for safety. Call the engineer."


class _Provisional(_Unreliable):
    delay: Duration | None = Field(timedelta(hours=12), alias="for")


class _Disk(Terms):
    below_mb: Number = Field(250, ge=0)
    instruction: str = "Make room. On a full disk, nothing is stored or assessed."


class _Store(Terms):
    severity: Severity = "critical"
    delay: Duration | None = Field(timedelta(minutes=1), alias="for")
    instruction: str = "The structures are not being watched. Have the gateway seen to."

    @field_validator("latch")
    @classmethod
    def _refuse_latch(cls, latch: bool) -> bool:
        if latch:
            raise ValueError("this alert cannot be acknowledged, so it would never clear.")
        return latch


class _Broker(Terms):
    delay: Duration | None = Field(timedelta(minutes=15), alias="for")
    instruction: str = "The figures are out of date. Have the broker and the network checked."


class _Backup(Terms):
    instruction: str = "Have the backup folder and its disk checked."


class _Route(_Broker):
    instruction: str = "Its recipients hear of no alert. Tell them, and have the route mended."


class BuiltIn(Settings):
    sensor: _Sensor = _Sensor()
    change: _Change = _Change()
    unreliable: _Unreliable = _Unreliable()
    provisional: _Provisional = _Provisional()
    disk: _Disk = _Disk()
    store: _Store = _Store()
    broker: _Broker = _Broker()
    backup: _Backup = _Backup()
    route: _Route = _Route()
