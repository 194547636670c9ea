"""What all that is stored needs: files that appear whole or not at all, and what made them."""

import os
import platform
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path

_LIBRARIES = "jaxmeta jax jaxlib diffrax equinox optimistix lineax numpy scipy xarray h5netcdf"


def versions() -> dict[str, str]:
    """Those of Python and of the libraries that results depend on."""
    found = {"python": platform.python_version()}
    for name in _LIBRARIES.split():
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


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
