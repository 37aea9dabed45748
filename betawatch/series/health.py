"""What each sensor has sent, and what must be said about it."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from betawatch.arrays import Array
from betawatch.likelihood.columns import Column
from betawatch.model.channel import Channel
from betawatch.series.series import Series

Fault = Literal["invalid", "sentinel"]


class Sensor(BaseModel):
    """What one channel has sent, and what is wrong with it now."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    readings: int = 0
    excluded: int = 0
    effective: float | None = None  # how many independent observations its readings are worth
    last_time: datetime | None = None
    last_value: float | None = None
    fault: Literal["silent", "frozen", "invalid", "sentinel"] | None = None
    changed: datetime | None = None  # since when its readings have not fitted the earlier ones


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)


@dataclass(frozen=True)
class Health:
    accepted: int = 0
    refused: int = 0
    last_time: float = -np.inf
    last_value: float | None = None
    last_fault: Fault | None = None

    def after(self, channel: Channel, sent: Column, screened: Column, times: Array) -> Self:
        is_number = ~np.isnan(sent.low)
        present = np.array(list(sent.data_sets)) if sent.data_sets else is_number.nonzero()[0]
        if not len(present):
            return self
        refused = 0 if screened is sent else int((np.isnan(screened.low) & is_number).sum())
        counts = self.accepted + len(present) - refused, self.refused + refused
        last = present[-1 - times[present][::-1].argmax()]
        if times[last] < self.last_time:
            return replace(self, accepted=counts[0], refused=counts[1])
        low = float(sent.low[last])
        fault: Fault | None = None
        if refused and np.isnan(screened.low[last]):
            fault = "sentinel" if low in channel.sentinels else "invalid"
        value = low if low == sent.high[last] else None
        return type(self)(*counts, float(times[last]), value, fault)

    def heard(self, listening_since: float) -> float:
        """Return when the sensor's silence began."""
        return self.last_time if self.last_time > -np.inf else listening_since

    def sensor(
        self,
        channel: Channel,
        series: Series | None,
        effective: float | None,
        listening_since: float,
        now: float,
    ) -> Sensor:
        frozen = series.freezing if series else None
        left_out = (frozen.dropped if frozen else 0) + (series.unmatched if series else 0)
        is_silent = (
            channel.silent and now - self.heard(listening_since) > channel.silent.total_seconds()
        )
        changed = series.changed if series else None
        return Sensor(
            readings=self.accepted - left_out,
            excluded=self.refused + (frozen.dropped if frozen else 0),
            effective=None if effective is None else round(effective, 1),
            last_time=moment(self.last_time) if self.last_time > -np.inf else None,
            last_value=self.last_value,
            fault="silent"
            if is_silent
            else self.last_fault or ("frozen" if frozen and frozen.is_frozen else None),
            changed=None if changed is None else moment(changed),
        )
