"""What the dashboard and the API know of the running agent."""

from collections.abc import Callable
from typing import Any, Self

from agent.alerting import Alerting
from agent.site import Site
from agent.workers import Workers
from state.store import Store


class Dashboard:
    def __init__(
        self,
        site: Site,
        store: Store,
        *,
        workers: Workers,
        alerting: Alerting,
        reassess: Callable[[str], object],
        health: Callable[[], dict[str, Any]],
    ) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def changed(self, asset: str) -> None:
        """Hear, on any thread, that an asset's assessment or alerts have been recorded."""
