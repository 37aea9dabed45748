"""Retracts readings, starts an asset afresh and confirms a change, in somebody's name."""

import logging
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from betawatch import Assessment
from betawatch.analysis.history import unconfirmed_change
from betawatch.errors import ReadingError
from betawatch.settings import Invalid, Number, Settings, explain, suggest
from betawatch_adapters.mqtt.link import Message
from betawatch_adapters.observations import format_time, quote
from betawatch_adapters.times import parse_time
from betawatch_agent.site.settings import Site
from betawatch_state.corrections import Confirmed, Correction
from betawatch_state.history import Found
from betawatch_state.store import Store

log = logging.getLogger(__name__)


def _time(given: object, info: ValidationInfo) -> datetime:
    return given if isinstance(given, datetime) else parse_time(given, info.context or UTC)


def _not_blank(text: str) -> str:
    if not text.strip():
        raise ValueError("should not be blank.")
    return text


Time = Annotated[datetime, BeforeValidator(_time)]
Words = Annotated[str, Field(max_length=1000), AfterValidator(_not_blank)]


class Selection(Settings):
    """Readings by their ``id``, or by ``channel`` with a ``time``, a ``value`` or both."""

    id: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    channel: str | None = None
    time: Time | None = None
    until: Time | None = None
    value: Number | None = None

    @model_validator(mode="after")
    def _check_enough(self) -> Self:
        if self.id is None and not (self.channel and (self.time or self.value is not None)):
            raise Invalid('give an "id", or a "channel" with a "time" or a "value".')
        if self.until and not (self.time and self.time <= self.until):
            raise Invalid('needs an earlier "time" to start from.', "until")
        return self

    def find(self, store: Store, asset: str) -> list[Found]:
        """Return the readings, unless there are none, or it could mean one of several."""
        times = (self.time, self.until or self.time) if self.time else None
        found = store.history.find(
            asset, sender_id=self.id, channel=self.channel, times=times, value=self.value
        )
        if not found:
            raise ReadingError(f"{asset} has no such reading. Its export lists them all.")
        different = list(
            dict.fromkeys(f"{quote(each.value)} at {format_time(each.time)}" for each in found)
        )
        if len(different) > 1 and self.id is None and not self.until:
            raise ReadingError(
                f"{len(found)} readings match, such as {' and '.join(different[:2])}. Give both "
                '"time" and "value" for one, or "until" for all in a span of time.'
            )
        return found


class ChangeSelection(Settings):
    """A channel's unconfirmed change. With ``since``, it must be the one that began then."""

    channel: str
    since: Time | None = None


class Order(Settings):
    """What a message or a command asks for."""

    retract: Selection | None = None
    reset: Time | None = None
    confirm: ChangeSelection | None = None
    by: Words
    reason: Words

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if [self.retract, self.reset, self.confirm].count(None) != 2:
            raise Invalid('give one of "retract", "reset" and "confirm".')
        return self

    @classmethod
    def read(cls, given: bytes | dict[str, object], site: Site) -> Self:
        """Take JSON or keys. A time that names no zone is in the site's, as a reading's is."""
        zone = ZoneInfo(site.agent.timezone)
        try:
            if isinstance(given, bytes):
                return cls.model_validate_json(given[:10_000], context=zone)
            return cls.model_validate(given, context=zone)
        except ValidationError as error:
            raise ReadingError(explain(error)[0]) from None

    def carry_out(self, store: Store, asset: str, assessment: Assessment | None = None) -> str:
        """Return what was done, in words. Doing it again changes nothing."""
        now = datetime.now(UTC)
        if self.confirm:
            return confirm(store, asset, self.confirm, assessment, by=self.by, reason=self.reason)
        if self.retract:
            readings = [each.reading for each in self.retract.find(store, asset)]
            new = retract(store, asset, readings, by=self.by, reason=self.reason)
            return f"{new} reading(s) retracted" + (", as it was done before" * (not new))
        assert self.reset is not None
        if self.reset > now:
            raise ReadingError("a fresh start in the future would hide every reading until then.")
        with store.transaction():
            if store.corrections.start(asset) != self.reset:
                store.corrections.add(
                    asset, [Correction(None, self.reset, now, self.by, self.reason)]
                )
        return f"only readings from {format_time(self.reset)} on count"


def retract(store: Store, asset: str, readings: Collection[int], *, by: str, reason: str) -> int:
    """Stop counting readings, given by their row ids. Return how many were still counted."""
    now = datetime.now(UTC)
    with store.transaction():
        new = set(readings) - {each.reading for each in store.corrections.of(asset)}
        store.corrections.add(asset, [Correction(i, None, now, by, reason) for i in sorted(new)])
    return len(new)


def confirm(
    store: Store,
    asset: str,
    which: ChangeSelection,
    assessment: Assessment | None = None,
    *,
    by: str,
    reason: str,
) -> str:
    """Confirm the change that the assessment shows, or else the latest published one."""
    published = map(Assessment.model_validate_json, store.assessments.latest(asset))
    if not ((assessment := assessment or next(published, None)) and assessment.channels):
        raise ReadingError(f"{asset} has no assessment of any channel yet.")
    change = unconfirmed_change(assessment, which.channel)
    began = format_time(change.since)
    if which.since and which.since != change.since:
        raise ReadingError(f"the change that waits is another one, since {began}. Look again.")
    confirmed = Confirmed(which.channel, change.model_dump(mode="json"))
    with store.transaction():
        if confirmed not in store.corrections.confirmations(asset):
            correction = Correction(None, None, datetime.now(UTC), by, reason, confirmed)
            store.corrections.add(asset, [correction])
    return f"the change on {quote(which.channel)} at {began} is confirmed"


def correct(site: Site, store: Store, message: Message) -> str | None:
    """Obey a message, and return the asset that it changes."""
    if (asset := message.topic.split("/")[2]) not in site.assets:
        if site.mqtt:  # It is another agent's.
            return None
        raise ReadingError(
            f"the site has no asset {quote(asset)}.{suggest(asset[:60], site.assets)}"
        )
    order = Order.read(message.payload, site)
    log.info("%s: %s, by %s.", asset, order.carry_out(store, asset), quote(order.by))
    return asset
