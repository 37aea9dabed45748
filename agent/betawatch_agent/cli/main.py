"""The ``betawatch`` command."""

import importlib
import io
import os
import pkgutil
import sys
from typing import Any

import click

import betawatch_agent.cli.commands

# Each module of agent/commands holds the command of its own name, and imports its work lazily.
_FOUND = [
    each
    for module in pkgutil.iter_modules(betawatch_agent.cli.commands.__path__)
    for each in vars(
        importlib.import_module(f"betawatch_agent.cli.commands.{module.name}")
    ).values()
    if isinstance(each, click.Command) and each.name == module.name.rstrip("_")
]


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
    commands=_FOUND,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="betawatch", prog_name="betawatch")
def main() -> None:
    """Turn a structure's sensor readings into its failure probability, and alert on it.

    Start with "betawatch demo" to see it work, then "betawatch init" for a site file to edit.
    """
