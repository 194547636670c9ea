"""A file that is being read, whether it lies on disk or in an archive."""

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from jaxmeta.io.tables import decoding

Members = dict[str, Callable[[], bytes]]
"""How to get each file of an archive or a folder."""


class Source(NamedTuple):
    """`file` is its name in messages. Whatever is opened for it is closed with `resources`."""

    file: str
    data: bytes
    resources: ExitStack
    beside: Callable[[], Members] = dict
    path: Path | None = None

    @classmethod
    def of_path(cls, file: str, resources: ExitStack) -> "Source":
        path = Path(os.path.expanduser(file)).absolute()

        def beside() -> Members:
            return {x.name: lambda x=x: decoding.load(str(x)) for x in path.parent.glob("*")}

        # A pipe cannot be read twice.
        return cls(file, decoding.load(file), resources, beside, path if path.is_file() else None)

    @property
    def suffix(self) -> str:
        return Path(self.file).suffix.lower()

    def sidecars(self) -> Members:
        """Its namesakes, by their endings: map.tif may have ".tfw" and ".tif.msk"."""
        stem = Path(self.file).stem.lower()
        named = {name.lower(): get for name, get in self.beside().items()}
        return {name[len(stem) :]: named[name] for name in named if name.startswith(f"{stem}.")}

    def on_disk(self) -> Path:
        """Its own path, or that of a copy with its sidecars, for libraries that look for those."""
        if self.path is not None:
            return self.path
        folder = Path(self.resources.enter_context(tempfile.TemporaryDirectory()))
        for ending, get in (self.sidecars() | {self.suffix: lambda: self.data}).items():
            (folder / f"copy{ending}").write_bytes(get())
        return folder / f"copy{self.suffix}"
