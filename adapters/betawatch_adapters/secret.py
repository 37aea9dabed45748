"""A secret in the site file: the text itself, or the file or environment variable that has it."""

import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, SecretStr, ValidationInfo, model_validator

from betawatch.errors import ModelError
from betawatch.settings import Invalid, Settings
from betawatch_adapters.text_files import read_text


def _from_the_site_file(file: Path, info: ValidationInfo) -> Path:
    return Path(info.context["path"]).parent / file if info.context else file


SitePath = Annotated[Path, AfterValidator(_from_the_site_file)]


class _Place(Settings):
    text: SecretStr | None = None
    file: SitePath | None = None
    env: str | None = None

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if len(self.model_fields_set) != 1:
            raise Invalid('should be text, { file = "PATH" } or { env = "NAME" }.')
        return self

    def reveal(self) -> str:
        """Read it only now, so that a command with no use for it needs no right to it."""
        if self.file:
            return read_text(self.file).strip()
        if self.env is None:
            return self.text.get_secret_value().strip() if self.text else ""
        if self.env not in os.environ:
            raise ModelError(f"the environment variable {self.env} is not set.")
        return os.environ[self.env].strip()


def _as_table(given: Any) -> Any:
    return {"text": given} if isinstance(given, str) else given


Secret = Annotated[_Place, BeforeValidator(_as_table, json_schema_input_type=str | _Place)]
