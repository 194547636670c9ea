"""The checks of output paths, made before any work is done."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path


def require_writable(paths: Iterable[Path], force: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise now for whatever would stop these files from being written after the work is done."""
    paths = list(paths)
    inputs = list(inputs)
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Name a file to write.")
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise FileExistsError(f"{path} is also an input. Choose another name for the output.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(f"Cannot write {path}: {folder}: {error.strerror}.") from None
    if not force and (taken := [path for path in paths if os.path.lexists(path)]):
        others = f", and so do {len(taken) - 1} more of the outputs" * (len(taken) > 2)
        raise FileExistsError(
            f"{taken[0]} already exists{others}. Pass --force to replace what is there, "
            "or name another output."
        )
