from contextlib import nullcontext
from datetime import UTC, datetime
from queue import Empty, Queue

import click

from betawatch_adapters.formats.source import check_filter
from betawatch_adapters.mqtt.filters import cover
from betawatch_adapters.mqtt.link import Message
from betawatch_adapters.observations import printable
from betawatch_agent.cli.broker_session import temporary_session
from betawatch_agent.cli.commands.options import site_argument
from betawatch_agent.ingest.deliveries import site_router, wanted_topics
from betawatch_agent.ingest.ingest import EMBEDDED_FILTERS
from betawatch_agent.runtime.process import StopSignal, start_logging
from betawatch_agent.site.settings import Site
from betawatch_agent.terminal.messages import describe_message, excerpt
from betawatch_state.store import Store


@click.command()
@site_argument
@click.option("--topic", metavar="FILTER", help='Listen to this instead: "#" is everything.')
@click.option("--count", type=click.IntRange(min=1), help="Stop after this many messages.")
def listen(site: Site, topic: str | None, count: int | None) -> None:
    """Show each message on the site's topics, and the readings that it gives or why it does not.

    It has a session of its own and stores nothing, so the agent is not disturbed. Ctrl-C ends it.
    """
    with Store(site.store.path) if site.store.path.exists() else nullcontext() as store:
        router = site_router(site, store)
    try:
        wanted = [check_filter(topic)] if topic else wanted_topics(site, router)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--topic") from None
    filters = cover(wanted, most=None if site.mqtt else EMBEDDED_FILTERS)
    start_logging("WARNING")
    stop, shown = StopSignal(), 0
    messages: Queue[Message] = Queue(100)
    with temporary_session(site, filters, messages.put):
        click.echo(f"Listening to {', '.join(filters)}", err=True)
        while shown != count and not stop.wait(0):
            try:
                message = messages.get(timeout=0.2)
            except Empty:
                continue
            message.acknowledge()
            now, shown = datetime.now(UTC), shown + 1
            retained = " (retained)" if message.retained else ""
            click.secho(f"{now:%H:%M:%S}Z {printable(message.topic)}{retained}", bold=True)
            decoded = router.decode(message.topic, message.payload, now)
            for line in [excerpt(message.payload), *describe_message(decoded)]:
                click.echo(f"  {line}")
