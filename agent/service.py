"""The agent as a service: it obeys signals, and tells systemd how it is doing."""

import logging

from adapters.systemd import Systemd
from agent.pipeline import Pipeline
from agent.process import ReloadSignal, StopSignal
from agent.site.file import SiteFile
from agent.site.settings import load_site
from betawatch.errors import BetawatchError

log = logging.getLogger(__name__)


def serve(site_file: SiteFile, stop: StopSignal, reload: ReloadSignal) -> None:
    systemd = Systemd()
    with Pipeline(load_site(site_file)) as pipeline:
        # Not only once connected: a broker that is down is no reason to be restarted.
        systemd.tell("READY=1", "STATUS=Running.")
        while not stop.wait(1):
            if reload.take():
                systemd.tell("RELOADING=1")
                status = _reload(pipeline, site_file)
                systemd.tell("READY=1", f"STATUS={status}")
            if not pipeline.tend():
                systemd.tell("WATCHDOG=1")
        systemd.tell("STOPPING=1")


def _reload(pipeline: Pipeline, site_file: SiteFile) -> str:
    try:
        site = load_site(site_file)
    except Exception as error:  # Whatever is wrong with the file, the structure stays watched.
        refusal: str | None = str(error) if isinstance(error, BetawatchError) else repr(error)
    else:
        refusal = pipeline.reload(site)
    status = f"Kept the former site. {refusal}" if refusal else f"Reloaded {site_file}."
    log.log(logging.ERROR if refusal else logging.INFO, "%s", status)
    return status
