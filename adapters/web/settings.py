import re

from pydantic import field_validator

from betawatch.settings import Settings


class WebSettings(Settings):
    listen: str = "127.0.0.1:8080"

    @field_validator("listen")
    @classmethod
    def _check_address(cls, listen: str) -> str:
        if not (match := re.fullmatch(r".+:([0-9]{1,5})", listen)) or int(match[1]) > 65535:
            raise ValueError('should look like "127.0.0.1:8080".')
        return listen
