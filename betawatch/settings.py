"""The base of every table in a site file, and the wording of its mistakes."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from betawatch.errors import ModelError

# A plain float would accept "NAN" and True.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class Invalid(ValueError):
    """Raised in a validator to blame a key below the table that is being validated."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path = path


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence, with its leading space, that offers the nearest of the known names."""
    by_lower_case = {option.lower(): option for option in known}
    if nearest := get_close_matches(name.lower(), by_lower_case, n=1):
        return f' Did you mean "{by_lower_case[nearest[0]]}"?'
    if 0 < len(by_lower_case) <= 12:
        return f" Choose from: {', '.join(by_lower_case.values())}."
    return ""


def explain(error: ValidationError) -> list[str]:
    """Return a line for each mistake, in the form ``path.to.key: what is wrong``."""
    lines = []
    for mistake in error.errors():
        path, message = mistake["loc"], mistake["msg"]
        cause = mistake.get("ctx", {}).get("error")
        if isinstance(cause, ValueError):
            path, message = path + getattr(cause, "path", ()), str(cause)
        elif mistake["type"] == "missing":
            message = "this key is required."
        elif mistake["type"] in ("dict_type", "model_type"):
            message = "should be a table of keys and values."
        else:
            message = message.removeprefix("Input ").replace("valid tuple", "list") + "."
        place = ".".join(str(part) for part in path if part != "[key]")
        lines.append(f"{place}: {message}" if place else message)
    return lines


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _ExplainsMistakes(ModelMetaclass):
    # Wrapping __init__ instead would also catch nested tables, and lose the path to them.
    def __call__(cls, *args: Any, **keys: Any) -> Any:
        try:
            return super().__call__(*args, **keys)
        except ValidationError as error:
            raise ModelError("\n".join(explain(error))) from None


class Settings(BaseModel, metaclass=_ExplainsMistakes):
    """A frozen table that refuses unknown keys. Its constructor raises ``ModelError``."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in table:
                if key not in known:
                    raise Invalid(f"unknown key.{suggest(str(key), known)}", key)
        return table
