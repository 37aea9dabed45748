"""Commits an assessment, the alerts that it changes and their messages, all or nothing."""

import logging
from collections.abc import Mapping
from datetime import datetime

from adapters import topics
from agent.alerts import Alert, Rule, step
from agent.site import Asset
from betawatch import Assessment
from state.store import Store

log = logging.getLogger(__name__)


def current_alerts(store: Store, asset: str) -> dict[str, Alert]:
    texts = store.alerts.current(asset)
    return {name: Alert.model_validate_json(text) for name, text in texts.items()}


def record(
    store: Store, assessment: Assessment, rules: Mapping[str, Rule], now: datetime
) -> list[Alert]:
    """Return the alerts that changed. Their state is in the store alone, so it cannot drift."""
    asset = assessment.asset
    with store.transaction():
        before = current_alerts(store, asset)
        steps = [step(name, rules[name], before.get(name), assessment, now) for name in rules]
        changed = [alert for alert in steps if alert is not None]
        for alert in changed:
            store.alerts.add(asset, alert.alert, text := alert.model_dump_json())
            store.outbox.put(topics.alert(asset, alert.alert), text)
        store.assessments.add(asset, now, text := assessment.model_dump_json(), pinned=any(changed))
        store.outbox.put(topics.assessment(asset), text, supersede=True)
    return changed


def retire_removed(store: Store, assets: Mapping[str, Asset]) -> None:
    """Withdraw what has left the site file: nobody would keep its retained message true."""
    kept = {topics.assessment(name) for name in assets}
    kept |= {topics.alert(name, rule) for name in assets for rule in assets[name].alerts}
    with store.transaction():
        store.outbox.retire_all_but(kept)
        for asset in store.alerts.assets():
            for name, alert in current_alerts(store, asset).items():
                if topics.alert(asset, name) not in kept:
                    log.warning("%s: alert %s was %s, and is removed.", asset, name, alert.state)
                    store.alerts.add(asset, name, None)
