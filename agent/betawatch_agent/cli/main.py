"""The ``betawatch`` command."""

import importlib
import io
import os
import pkgutil
import sys
from typing import Any

import click

from betawatch_agent.cli import commands


def _find_commands() -> list[click.Command]:
    """Return those that the modules of ``commands`` define, less the subcommands of a group."""
    names = (each.name for each in pkgutil.iter_modules(commands.__path__, f"{commands.__name__}."))
    defined = [x for name in names for x in vars(importlib.import_module(name)).values()]
    nested = [
        x for group in defined if isinstance(group, click.Group) for x in group.commands.values()
    ]
    return [x for x in defined if isinstance(x, click.Command) and x not in nested]


class _Commands(click.Group):
    def main(self, *args: Any, **keys: Any) -> Any:
        # The arrays are small: a pool of BLAS threads would only spin, on a gateway's few cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Windows would redirect output in a code page that has no β.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        return super().main(*args, **keys)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except Exception as error:
            from betawatch.errors import BetawatchError

            if isinstance(error, BetawatchError):
                click.echo(error, err=True)
            elif isinstance(error, OSError) and error.filename:
                click.echo(f"{error.filename}: {error.strerror}.", err=True)
            else:
                raise
            context.exit(2)


@click.group(
    cls=_Commands,
    commands=_find_commands(),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="betawatch", prog_name="betawatch")
def main() -> None:
    """Turn a structure's sensor readings into its failure probability, and alert on it.

    Start with "betawatch demo" to see it work, then "betawatch init" for a site file to edit.
    """
