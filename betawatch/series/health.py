"""What each sensor has sent, and what must be said about it."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Literal, Self

import numpy as np

from betawatch.arrays import Array
from betawatch.evidence.columns import Column
from betawatch.model.channel import Channel
from betawatch.series.series import Series
from betawatch.updating.assessment import Sensor


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)


@dataclass(frozen=True)
class Health:
    accepted: int = 0
    refused: int = 0
    last_time: float = -np.inf
    last_value: float | None = None
    last_fault: Literal["invalid", "sentinel"] | None = None

    def after(self, channel: Channel, sent: Column, screened: Column, times: Array) -> Self:
        present = (
            np.flatnonzero(~np.isnan(sent.low))
            if not sent.data_sets
            else np.array(list(sent.data_sets))
        )
        refused = int(np.count_nonzero(np.isnan(screened.low) & ~np.isnan(sent.low)))
        health = replace(
            self, accepted=self.accepted + len(present) - refused, refused=self.refused + refused
        )
        if (
            not len(present)
            or times[last := present[::-1][times[present][::-1].argmax()]] < self.last_time
        ):
            return health
        low, is_refused = (
            float(sent.low[last]),
            np.isnan(screened.low[last]) and channel.takes_numbers,
        )
        return replace(
            health,
            last_time=float(times[last]),
            last_value=low if low == sent.high[last] else None,
            last_fault=("sentinel" if low in channel.sentinels else "invalid")
            if is_refused
            else None,
        )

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
