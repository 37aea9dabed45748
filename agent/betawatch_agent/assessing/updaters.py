"""An asset's updater, as the agent and the commands both set it up."""

from betawatch.inference.auditor import KeptAudit
from betawatch.series.statistics import RunningStatistics
from betawatch.surrogate.grid import Grid
from betawatch.updater import Updater
from betawatch_adapters.solvers import can_solve
from betawatch_agent.alerts import forecast_thresholds
from betawatch_agent.site.settings import Asset
from betawatch_state.store import Store


def updater_for(
    name: str,
    asset: Asset,
    store: Store,
    statistics: RunningStatistics,
    grid: Grid,
    former: Updater | None,
    *,
    keeps_audit: bool = False,
) -> Updater:
    """The former one serves, unless a replay has replaced its statistics or an import its grid."""
    if former and former.statistics is statistics and former.grid is grid:
        return former
    return Updater(
        statistics,
        grid,
        name=name,
        thresholds=forecast_thresholds(asset.alerts),
        stages=store.stages,
        can_solve=can_solve(asset),
        kept_audit=KeptAudit(store.stages, f"audit of {name}") if keeps_audit else None,
    )
