"""The table of our ratios to the peers. Each job adds its rows, and the runner prints them."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rich.console import Console
from rich.table import Table

FILE = "JAXMETA_BENCHMARK_ROWS"
"""The environment variable that names the file in which rows are gathered."""


class Seconds(NamedTuple):
    """A job's time once compiled, and as a `whole`: with its tracing and compilation."""

    compiled: float
    whole: float


def add_row(
    job: str, peer: str, ours: Seconds, theirs: Seconds, target: str = "", whole_target: str = ""
) -> None:
    """The targets are those for the ratio once compiled, and for that of the whole job."""
    cells = [job, peer]
    for own, other, aim in zip(ours, theirs, (target, whole_target), strict=True):
        cells += [f"{own:.3g} s", f"{other / own:.3g}", aim]
    if FILE in os.environ:
        with Path(os.environ[FILE]).open("a", encoding="utf-8") as file:
            print(json.dumps(cells), file=file)


def show(lines: Sequence[str]) -> None:
    headings = "job", "peer", "compiled", "ratio", "target", "whole job", "ratio", "target"
    table = Table(*headings, title="The peer's time over ours")
    for line in lines:
        table.add_row(*json.loads(line))
    if lines:
        Console(width=130).print(table)
