from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import click

from betawatch.errors import BetawatchError, ModelError
from betawatch.settings import suggest
from betawatch_agent.alerts import compose_test
from betawatch_agent.cli.commands.options import site_file_argument
from betawatch_agent.site.file import SiteFile
from betawatch_agent.site.settings import load_site


@click.command()
@site_file_argument
@click.option("--test", is_flag=True, required=True, help="Yes, send real people a test message.")
@click.option("--route", metavar="NAME", help="Try only this route.")
def notify(site_file: SiteFile, test: bool, route: str | None) -> None:
    """Send a test message on each route of SITE, once, and say what became of it.

    It needs no running agent, and stores nothing. It exits with 1 if any route fails.
    """
    site = load_site(site_file)
    if not site.routes:
        raise ModelError(f"{site_file} has no [routes.NAME] table, so nobody is notified.")
    if route is not None and route not in site.routes:
        raise ModelError(f'The site has no route "{route}".{suggest(route, site.routes)}')

    def attempt(name: str) -> bool:
        message = compose_test(site.name, name, datetime.now(UTC))
        try:
            site.routes[name].send(message.model_dump_json())
        except BetawatchError as error:
            click.secho(f"{name}: FAILED: {error}", fg="red")
            return False
        click.echo(f"{name}: sent.")
        return True

    with ThreadPoolExecutor() as pool:
        if not all(list(pool.map(attempt, [route] if route else site.routes))):
            raise click.exceptions.Exit(1)
