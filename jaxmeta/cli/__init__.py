"""The `jaxmeta` command: arguments in, files and messages out."""

import sys

import jax
import typer

from jaxmeta.cli.demo import demo
from jaxmeta.cli.reproduce import reproduce

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(demo)
app.command()(reproduce)


@app.callback()
def _() -> None:
    """A differentiable simulator for spatial ecology."""
    jax.config.update("jax_enable_x64", True)


def main() -> None:
    """Run the command. A file that cannot be read or written is a message, not a traceback."""
    try:
        app()
    except OSError as error:
        sys.exit(f"jaxmeta: {error}")
