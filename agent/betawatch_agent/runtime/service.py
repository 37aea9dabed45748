"""The agent as a service: it obeys signals, and tells systemd how it is doing."""

import logging

from betawatch.errors import BetawatchError
from betawatch_adapters.systemd import Systemd
from betawatch_agent.runtime.process import ReloadSignal, StopSignal
from betawatch_agent.runtime.supervisor import Supervisor
from betawatch_agent.site.file import SiteFile
from betawatch_agent.site.settings import load_site

log = logging.getLogger(__name__)


def serve(site_file: SiteFile, stop: StopSignal, reload: ReloadSignal) -> None:
    systemd = Systemd()
    with Supervisor(load_site(site_file)) as supervisor:
        # Not only once connected: a broker that is down is no reason to be restarted.
        systemd.tell("READY=1", "STATUS=Running.")
        while not stop.wait(1):
            if reload.take():
                systemd.tell("RELOADING=1")
                status = _reload(supervisor, site_file)
                systemd.tell("READY=1", f"STATUS={status}")
            if not supervisor.poll():
                systemd.tell("WATCHDOG=1")
        systemd.tell("STOPPING=1")


def _reload(supervisor: Supervisor, site_file: SiteFile) -> str:
    try:
        site = load_site(site_file)
    except Exception as error:  # Whatever is wrong with the file, the structure stays watched.
        refusal: str | None = str(error) if isinstance(error, BetawatchError) else repr(error)
    else:
        refusal = supervisor.reload(site)
    status = f"Kept the former site. {refusal}" if refusal else f"Reloaded {site_file}."
    log.log(logging.ERROR if refusal else logging.INFO, "%s", status)
    return status
