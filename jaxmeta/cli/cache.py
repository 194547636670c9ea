"""Compiled code kept between commands, since compiling is most of a command's time."""

import contextlib
import os
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import platformdirs

_LARGEST = 2**30
# This warning is all that JAX does about an entry that it cannot read. It never replaces one.
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")


def enable() -> None:
    """Use the folder that JAXMETA_CACHE names, or the user's own, unless JAX has one already."""
    setting = os.environ.get("JAXMETA_CACHE", "")
    if setting.lower() in ("off", "0") or jax.config.jax_compilation_cache_dir:
        return
    # A cache that cannot be written, or a home that cannot be found, only makes things slower.
    with contextlib.suppress(OSError, RuntimeError):
        chosen = setting or platformdirs.user_cache_dir("jaxmeta", appauthor=False, opinion=False)
        folder = Path(chosen).expanduser().absolute() / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        _prune(folder)
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def replacing_damage(show: Callable[..., None]) -> Callable[..., None]:
    """A `warnings.showwarning` that deletes an unreadable entry, so that JAX writes it anew."""

    def show_or_delete(message: Warning | str, *details: Any) -> None:
        folder = jax.config.jax_compilation_cache_dir
        if folder and (found := _UNREADABLE.match(str(message))):
            # The warning names the function, which several entries may share.
            with contextlib.suppress(OSError):
                for path in Path(folder).glob(f"{found[1]}-*-cache"):
                    path.unlink(missing_ok=True)
                return
        show(message, *details)

    return show_or_delete


def _prune(folder: Path) -> None:
    """Delete the oldest entries, down to the largest size."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    size = 0
    for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (size := size + stat.st_size) > _LARGEST:
            path.unlink(missing_ok=True)
