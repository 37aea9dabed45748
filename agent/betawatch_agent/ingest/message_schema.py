"""The form of a message of readings, for schemas. The adapters' ``payloads`` reads one."""

from datetime import datetime

from pydantic import BaseModel, ConfigDict, SkipValidation

from betawatch.model.values import Bound, DataSet


class ReadingsMessage(BaseModel):
    """Values, by channel, that were measured together. Sent again with one id, they count once."""

    model_config = ConfigDict(extra="forbid", title="Readings")

    id: str | int | None = None
    time: datetime | None = None
    values: dict[str, SkipValidation[float | bool | Bound | DataSet | None]]
