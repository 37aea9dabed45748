"""What each sensor has sent, and what must be said about it."""

from datetime import datetime
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

from betawatch.arrays import Array, Mask
from betawatch.model.channel import Channel
from betawatch.series.rows import LOW, moment
from betawatch.series.segments import Change
from betawatch.series.series import ChannelSeries


class Sensor(BaseModel):
    """What one channel has sent, and what is wrong with it now."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    readings: int = 0
    excluded: int = 0
    effective: float | None = None  # how many independent observations its readings amount to
    last_time: datetime | None = None
    last_value: float | None = None
    fault: Literal["silent", "frozen", "invalid", "sentinel"] | None = None
    changed: datetime | None = None  # since when its readings have not fitted the earlier ones
    unconfirmed: Change | None = None  # towards safety, with memory = "auto"
    awaits_covariate: bool = False  # whether its latest reading is not counted, for want of one


def accepted(channel: Channel, low: Array, high: Array) -> Mask:
    """Return which readings pass "valid" and "sentinels". The open end of a bound always does."""
    return (channel.accepts(low) | np.isinf(low)) & (channel.accepts(high) | np.isinf(high))


class Health(NamedTuple):
    accepted: int = 0
    refused: int = 0
    last_time: float | None = None
    last_value: float | None = None
    last_fault: Literal["invalid", "sentinel"] | None = None

    def after(self, channel: Channel, sent: Array, refused: int) -> "Health":
        """Take rows in time order, of which so many were refused. A data set's ends are NaN."""
        counts = self.accepted + len(sent) - refused, self.refused + refused
        time, low, high = sent[-1].tolist()
        if self.last_time is not None and time < self.last_time:
            return Health(*counts, self.last_time, self.last_value, self.last_fault)
        fault: Literal["invalid", "sentinel"] | None = None
        if refused and not accepted(channel, *sent[-1, LOW:]):
            fault = "sentinel" if low in channel.sentinels else "invalid"
        return Health(*counts, time, low if low == high else None, fault)

    def falls_silent(self, channel: Channel, listening_since: float) -> float:
        """Return when the sensor is silent, if nothing more comes."""
        heard = listening_since if self.last_time is None else self.last_time
        return heard + channel.silent.total_seconds() if channel.silent else np.inf

    def sensor(self, series: ChannelSeries | None, *, is_silent: bool) -> Sensor:
        freezing, changed = (series.freezing, series.changed) if series else (None, None)
        dropped, evidence = freezing.dropped if freezing else 0, series and series.evidence()
        fault = self.last_fault or ("frozen" if freezing and freezing.is_frozen else None)
        return Sensor(
            readings=self.accepted - dropped - (series.unmatched if series else 0),
            excluded=self.refused + dropped,
            effective=round(evidence[1], 1) if evidence else None,
            last_time=None if self.last_time is None else moment(self.last_time),
            last_value=self.last_value,
            fault="silent" if is_silent else fault,
            changed=None if changed is None else moment(changed),
        )
