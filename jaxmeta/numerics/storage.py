"""What all that is stored needs: files that appear whole or not at all, and what made them."""

import contextlib
import hashlib
import os
import platform
import secrets
from collections.abc import Iterator, Mapping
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


@contextlib.contextmanager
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
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def write_through(files: Mapping[Path, bytes]) -> None:
    """Write files, and return only once they and their names are on the disk."""
    for path, content in files.items():
        with path.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    for folder in {path.parent for path in files}:
        sync_folder(folder)


def sync_folder(folder: Path) -> None:
    """Wait until the names in a folder are on the disk."""
    # Windows and some network drives cannot do this.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def with_checksum(content: bytes) -> bytes:
    """The content, followed by its SHA-256."""
    return content + hashlib.sha256(content).digest()


def checked(stored: bytes) -> bytes | None:
    """The content that `with_checksum` was given, or None if it has been damaged."""
    content = stored[: -hashlib.sha256().digest_size]
    return content if with_checksum(content) == stored else None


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
