"""`jaxmeta init`"""

import shlex
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from jaxmeta.cli.terminal import Force, say


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("study.toml"),
    force: Force = False,
) -> None:
    """Write a commented study that runs as it is.

    \b
    Examples:
      jaxmeta init
      jaxmeta init reefs/enrichment.toml
    """
    from jaxmeta.io.writing.output_files import require_writable
    from jaxmeta.numerics.storage import atomic

    require_writable([path], force)
    text = resources.files("jaxmeta.study").joinpath("template.toml").read_text("utf-8")
    stem = "".join(letter if letter.isalnum() or letter in " -." else "_" for letter in path.stem)
    with atomic(path, force) as partial:
        partial.write_text(text.replace("results/study", f"results/{stem}"), "utf-8")
    say(f"Wrote {path}. Run it with: jaxmeta run {shlex.quote(str(path))}")
