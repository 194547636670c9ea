"""The `jaxmeta` command: arguments in, files and messages out."""

import gc
import io
import os
import sys
from typing import Annotated

import jax
import typer

from jaxmeta import __version__
from jaxmeta.cli import cache
from jaxmeta.cli.demo import demo
from jaxmeta.cli.init import init
from jaxmeta.cli.models import models
from jaxmeta.cli.persistence import persistence
from jaxmeta.cli.reproduce import reproduce
from jaxmeta.cli.run import run
from jaxmeta.cli.terminal import explaining_mistakes

# Typer's exit code after Ctrl-C.
_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (persistence, run, init, models, demo, reproduce):
    app.command()(explaining_mistakes(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxmeta {__version__}")
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """A differentiable simulator for spatial ecology.

    \b
    Examples:
      jaxmeta persistence reefs.csv --source row --R 1
      jaxmeta init && jaxmeta run study.toml
    """
    jax.config.update("jax_enable_x64", True)
    cache.enable()


def main() -> None:
    """Run the command."""
    # A Windows code page has no letter for many a patch's name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Tracing makes many objects and little garbage, so the collector need seldom look at them.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(prog_name="jaxmeta")
    except SystemExit as leaving:
        if leaving.code != _INTERRUPTED:
            raise
        # Our files are closed. An ordinary exit would wait for whatever XLA is still computing.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(_INTERRUPTED)
