"""One asset's report: a file that stands alone, from which its figures can be reproduced."""

import io
from base64 import b64encode
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import tomli_w

from betawatch_adapters.files.reader import write_observations
from betawatch_adapters.web.templating import render
from betawatch_agent.alerts import current_alerts
from betawatch_agent.assessing.follower import confirmed_starts
from betawatch_agent.assessing.offline import Offline
from betawatch_agent.ingest.exporting import stored_observations
from betawatch_agent.site.file import SiteFile
from betawatch_agent.site.models import apply_models
from betawatch_agent.site.settings import Site, load_site
from betawatch_agent.site.tables import read_tables
from betawatch_agent.web.asset_summary import AssetSummary
from betawatch_agent.web.asset_view import AssetView
from betawatch_agent.workers.pool import Workers
from betawatch_state.store import Store

MOST_ATTACHED = 200_000  # Readings, which take about 10 MB.


class Attachment(NamedTuple):
    name: str
    text: str

    @property
    def address(self) -> str:
        return f"data:application/octet-stream;base64,{b64encode(self.text.encode()).decode()}"

    @property
    def digest(self) -> str:
        return sha256(self.text.encode()).hexdigest()


def write_report(site_file: SiteFile, asset: str | None, output: Path | None) -> Path:
    site = load_site(site_file)
    name, model = site.one(asset)
    with Store.existing(site.store.path) as store, Workers() as workers:
        offline = Offline(name, model, store, workers)
        offline.assess(datetime.now(UTC))  # The slow part, before the store is held still.
        with store.snapshot():
            assessment = offline.assess(now := datetime.now(UTC))
            alerts = list(current_alerts(store, name).values())
            summary = AssetSummary(
                asset=name, assessment=assessment, alerts=alerts, rules=model.alerts
            )
            view = AssetView(summary, model, store)
            view.plot_data = offline.plot_data(now)
            tallies = store.overview.tallies(name)
            few = sum(each.readings for each in tallies.values()) <= MOST_ATTACHED
            html = render(
                "report.html",
                ZoneInfo(site.agent.timezone),
                view=view,
                on_paper=True,
                tallies=tallies,
                retracted=store.overview.retracted(name),
                model=_model_file(site_file, site, name),
                data=_readings_file(store, site, name) if few else None,
            )
    output = output or Path(f"{name}-report.html")
    output.write_text(html, encoding="utf-8")
    return output


def _model_file(site_file: SiteFile, site: Site, name: str) -> Attachment:
    """Return the asset's own table, filled in from its model. The others hold passwords."""
    apply_models(whole := read_tables(site_file.path))
    table = {key: x for key, x in whole["assets"][name].items() if key not in ("model", "shard")}
    tables = {"agent": {"timezone": site.agent.timezone}, "assets": {name: table}}
    return Attachment(f"{name}.toml", tomli_w.dumps(tables))


def _readings_file(store: Store, site: Site, name: str) -> Attachment:
    """Return the readings that no correction sets aside."""
    starts = confirmed_starts(store, name, site.assets[name].compiled)
    observations = stored_observations(store, name, starts)
    write_observations(text := io.StringIO(), site.assets[name].channels, observations)
    return Attachment(f"{name}.csv", text.getvalue())
