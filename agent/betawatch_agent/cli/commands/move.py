from pathlib import Path

import click

from betawatch_agent.cli.commands.options import site_argument
from betawatch_agent.site.file import SiteFile

file_argument = click.argument("path", metavar="FILE", type=click.Path(path_type=Path))


@click.group(short_help="Carry assets' histories from one shard to another.")
def move() -> None:
    """Carry the histories of assets that the site file now assigns to another shard.

    First restart the agents with the new site file or number of shards. Then run "move out" on
    the old shard and "move in" on the new one, stopping each agent for its turn.
    """


@move.command(short_help="Take other shards' assets out of this store, into a file.")
@site_argument
@file_argument
def out(site_file: SiteFile, path: Path) -> None:
    """Write all that this shard has of other shards' assets to FILE, and then forget them."""
    from betawatch_agent.fleet.moving import move_out
    from betawatch_agent.site.settings import load_site

    site = load_site(site_file)
    for name, moved in move_out(site, path).items():
        shard = site.share and site.share.owner(name)
        click.echo(f"{name}: {moved.readings:,} reading(s), for --shard {shard}.")
    click.echo(f'{path} is now their only copy. Keep it until "betawatch move in" has taken all.')


@move.command("in", short_help="Take this shard's assets from such a file, or from a backup.")
@site_argument
@file_argument
def in_(site_file: SiteFile, path: Path) -> None:
    """Join the histories in FILE to what this shard has stored meanwhile. It is safe to repeat."""
    from betawatch_agent.fleet.moving import move_in
    from betawatch_agent.site.settings import listing, load_site

    taken, others = move_in(load_site(site_file), path)
    for name, moved in taken.items():
        click.echo(f"{name}: {moved.readings:,} reading(s), of which {moved.copies:,} were here.")
    if not taken:
        click.echo(f"{path} has nothing new for this shard.")
    if others:
        click.echo(f"Keep the file. It also has, for other shards: {listing(sorted(others))}.")
