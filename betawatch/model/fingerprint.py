"""Short names for parts of a model, under which grids and summaries are stored.

They are in users' stores and grid files, so the same model must keep the same fingerprint.
"""

import hashlib
import json
import re
from typing import Any

from betawatch.model.channel import Channel
from betawatch.model.family import Distribution
from betawatch.model.function import Function
from betawatch.settings import Settings


def fingerprint(*parts: object) -> str:
    text = json.dumps([_plain(part) for part in parts], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _plain(value: Any) -> Any:
    """Return a form in which spacing, and keys left at their defaults, make no difference."""
    if isinstance(value, Function):
        return ["function", value.name]
    if isinstance(value, Distribution):
        return [value.distribution, _plain({key: item for key, item in value if item is not None})]
    if isinstance(value, Settings):
        # The site file adds keys to a channel that do not bear on what its readings mean.
        fields = (Channel if isinstance(value, Channel) else type(value)).model_fields
        return _plain({k: v for k, v in value if k in fields and v != fields[k].default})
    if isinstance(value, dict):
        return [[key, _plain(item)] for key, item in value.items()]
    return "".join(re.sub(r"#.*", "", value).split()) if isinstance(value, str) else value
