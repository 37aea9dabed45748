import shlex
import shutil
import tomllib
from pathlib import Path

import click

from betawatch_agent.cli.commands.options import PATH
from betawatch_agent.cli.examples import companions, examples, summary


@click.command()
@click.argument("site_file", metavar="[SITE]", type=PATH, default="site.toml")
@click.option(
    "--example",
    type=click.Choice(list(examples())),
    default="bar",
    show_default=True,
    help="The example to copy.",
)
@click.option("--list", "list_only", is_flag=True, help="Describe the examples, and write nothing.")
def init(site_file: Path, example: str, list_only: bool) -> None:
    """Write an example's site file to SITE (site.toml), and its sample readings beside it.

    If SITE is a folder, the site file is site.toml in it. No file is ever overwritten.
    """
    if list_only:
        for name, path in examples().items():
            click.echo(f"{name:18}{summary(path)}")
        return
    if site_file.is_dir() or not site_file.suffix:
        site_file /= "site.toml"
    source = examples()[example]
    copies = {site_file: source} | {site_file.with_name(p.name): p for p in companions(source)}
    for target, original in copies.items():
        if target.exists() and (
            target == site_file or target.read_bytes() != original.read_bytes()
        ):
            raise click.UsageError(f"{target} already exists. Choose another name or folder.")
    site_file.parent.mkdir(parents=True, exist_ok=True)
    for target, original in copies.items():
        shutil.copyfile(original, target)
        click.echo(f"Wrote {target}")
    site = shlex.quote(str(site_file))
    readings = "".join(
        f" {shlex.quote(str(path))}" for path in copies if path.suffix in (".csv", ".json")
    )
    first, *others = tomllib.loads(source.read_text(encoding="utf-8"))["assets"]
    if readings and others:
        readings += f" --asset {first}"
    click.echo(f"\nNext:\n  betawatch check {site}\n  betawatch assess {site}{readings}")
    click.echo(f"  betawatch run {site}")
