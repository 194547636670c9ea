"""Files that appear whole or not at all, and replace others only when told to."""

import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def require_writable(paths: Iterable[Path], force: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise now for whatever would stop these files from being written after the work is done."""
    paths, inputs = list(paths), list(inputs)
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


@contextmanager
def atomic(path: Path, force: bool = False) -> Iterator[Path]:
    """Yield a file to write, which takes the name `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    token = secrets.token_hex(4)
    partial = path.with_name(f".{token}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if force:
            partial.replace(path)
        elif not _claim(partial, path):
            kept = partial.replace(path.with_stem(f"{path.stem}-{token}"))
            raise FileExistsError(f"{path} already exists, so the new file is {kept}.")
    finally:
        partial.unlink(missing_ok=True)


def _claim(partial: Path, path: Path) -> bool:
    """Give the file its name, unless another has it."""
    try:
        # Unlike a rename, a link fails if the name is taken.
        os.link(partial, path)
    except OSError:
        # FAT and some network drives have no links.
        if os.path.lexists(path):
            return False
        partial.replace(path)
    return True
