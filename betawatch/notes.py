"""A sentence for the reader of an assessment, with the best quality that it allows."""

from typing import Literal

Quality = Literal["ok", "provisional", "unreliable"]
Note = tuple[Quality, str]
