"""The templates, and the files that go with them. Whatever a template is given stays text."""

from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from zoneinfo import ZoneInfo

import jinja2
from markupsafe import Markup

from betawatch_adapters.web.wording import FILTERS

STATIC = Path(__file__).with_name("static")
# Only its JavaScript is used: importing the package would cost memory for nothing.
_PLOTLY = metadata.distribution("plotly")
PLOTLY = Path(str(_PLOTLY.locate_file("plotly/package_data/plotly.min.js")))
PLOTLY_NAME = f"plotly-{_PLOTLY.version}.js"


def render(template: str, zone: ZoneInfo, **context: object) -> str:
    return _environment().get_template(template).render(context, zone=zone, now=datetime.now(UTC))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(STATIC.with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {each.__name__: each for each in FILTERS}
    environment.globals |= {"plotly": PLOTLY_NAME, "source": _source, "version": metadata.version}
    return environment


def _source(name: str) -> Markup:
    """Return a static file, to be written into a page that must stand alone."""
    return Markup((PLOTLY if name == PLOTLY_NAME else STATIC / name).read_text("utf-8"))
