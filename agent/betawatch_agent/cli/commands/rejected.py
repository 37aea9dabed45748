import json

import click

from betawatch_adapters.observations import format_time, printable
from betawatch_agent.cli.commands.file_options import trust_clock_option
from betawatch_agent.cli.commands.options import site_argument
from betawatch_agent.ingest import deliveries
from betawatch_agent.site.settings import Site
from betawatch_agent.terminal.display import moment
from betawatch_agent.terminal.messages import excerpt
from betawatch_state.store import Store


@click.command()
@site_argument
@click.option("--retry", is_flag=True, help="First decode them again, with the site file as it is.")
@trust_clock_option
@click.option(
    "--count", type=click.IntRange(min=1), default=20, show_default=True, help="List this many."
)
@click.option("--json", "as_json", is_flag=True, help="Print one a line, with its whole payload.")
def rejected(site: Site, retry: bool, trust_clock: bool, count: int, as_json: bool) -> None:
    """List the latest messages and watched files of which some or all was not used.

    After mending the site file, --retry stores what can now be read. What counted before does not
    count again. It is safe beside a running agent, which needs a restart to use the mended file.
    """
    if trust_clock and not retry:
        raise click.UsageError("--trust-clock goes with --retry.")

    with Store.existing(site.store.path) as store:
        if retry:
            counts = deliveries.retry(site, store, trust_clock=trust_clock)
            summary = f"Stored {counts['readings']:,} reading(s), and settled {counts['mended']:,}"
            click.echo(f"{summary} message(s).", err=as_json)
        total, latest = store.rejected.count(), store.rejected.latest(count)
    for received, topic, reason, payload, _ in reversed(latest):
        is_file = topic.startswith(deliveries.FILE)
        if as_json:
            text = None if is_file else payload.decode(errors="backslashreplace")
            fields = {"time": format_time(received), "topic": topic, "reason": reason}
            click.echo(json.dumps(fields | {"payload": text}))
        else:
            click.secho(f"{moment(received)}  {printable(topic)}", bold=True)
            click.echo(f"  {reason}" if is_file else f"  {excerpt(payload)}\n  {reason}")
    if not as_json:
        click.echo(f"{len(latest):,} of {total:,} shown." if total else "Nothing is rejected.")
