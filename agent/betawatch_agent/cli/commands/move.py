from pathlib import Path

import click

from betawatch_agent.cli.commands.options import file_argument, site_argument
from betawatch_agent.fleet.moving import move_in, move_out
from betawatch_agent.site.settings import Site, listing


@click.group()
def move() -> None:
    """Carry the histories of assets that the site file now assigns to another shard.

    First restart the agents with the new site file or number of shards. Then run "move out" on
    the old shard and "move in" on the new one, stopping each agent for its turn.
    """


@move.command(short_help="Take other shards' assets out of this store, into a file.")
@site_argument
@file_argument
def out(site: Site, path: Path) -> None:
    """Write all that this shard has of other shards' assets to FILE, and then forget them."""
    for name, moved in move_out(site, path).items():
        shard = site.share and site.share.owner(name)
        click.echo(f"{name}: {moved.readings:,} reading(s), for --shard {shard}.")
    click.echo(f'{path} is now their only copy. Keep it until "betawatch move in" has taken all.')


@move.command("in", short_help="Take this shard's assets from such a file, or from a backup.")
@site_argument
@file_argument
def in_(site: Site, path: Path) -> None:
    """Join the histories in FILE to what this shard has stored meanwhile. It is safe to repeat."""
    taken, others = move_in(site, path)
    for name, moved in taken.items():
        click.echo(f"{name}: {moved.readings:,} reading(s), of which {moved.copies:,} were here.")
    if not taken:
        click.echo(f"{path} has nothing new for this shard.")
    if others:
        click.echo(f"Keep the file. It also has, for other shards: {listing(sorted(others))}.")
