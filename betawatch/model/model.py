"""The model of one asset: what is unknown, what is random, what fails and what is read."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from pydantic import model_validator

from betawatch.model.checks import check
from betawatch.model.compiled import CompiledModel
from betawatch.model.description import describe
from betawatch.model.effective_age import with_effective_ages
from betawatch.model.schema import Schema
from betawatch.model.worst_draw import at_worst_draws


class Model(Schema):
    """One asset's model. It takes the keys of an ``[assets.NAME]`` table, apart from alerts."""

    @cached_property
    def compiled(self) -> CompiledModel:
        return at_worst_draws(with_effective_ages(CompiledModel.of(self)))

    def describe(self) -> list[str]:
        """Say in sentences which methods will be used, and what looks like an oversight."""
        return describe(self.compiled)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Return a checked copy; pydantic's own would carry over what was cached."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return type(self)(**given | dict(update or {}))

    @model_validator(mode="after")
    def _check(self) -> Self:
        check(CompiledModel.of(self))
        return self
