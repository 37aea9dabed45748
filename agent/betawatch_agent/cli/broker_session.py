"""A command's own connection to the site's broker, which leaves the agent's session alone."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from threading import Event

from betawatch.errors import BetawatchError
from betawatch_adapters.mqtt.link import Link, Message, Subscription
from betawatch_agent.site.settings import Site
from betawatch_state.claim import is_claimed

CONNECT_TIMEOUT = 10  # Seconds.


@contextmanager
def temporary_session(
    site: Site,
    filters: Sequence[str] = (),
    on_message: Callable[[Message], object] = lambda _: None,
) -> Iterator[Link]:
    if site.mqtt is None and not is_claimed(site.store.path):
        raise BetawatchError(
            'The embedded broker runs with the agent. Start "betawatch run" first.'
        )
    mqtt, online = site.mqtt or site.broker.mqtt, Event()
    name = f"betawatchvisit{secrets.token_hex(4)}"
    with Link(mqtt, Subscription(name, None, filters, on_message, online.set)) as link:
        if not online.wait(CONNECT_TIMEOUT):
            raise BetawatchError(f"The broker at {mqtt.address} cannot be reached.")
        yield link
