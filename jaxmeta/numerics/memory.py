"""The one refusal of work that cannot fit in memory.

The system promises more memory than it has, and ends a process without a word when that is used.
So whatever grows with a user's input is refused before it is compiled or allocated.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax
import psutil

# Less than JAX itself occupies, so it fits wherever this code runs.
_ALWAYS_FITS = 64 * 2**20
_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")

Limit = tuple[int, str]
"""A number of bytes, and who sets it."""


def require(what: str, size: float, remedy: str) -> None:
    """Raise `MemoryError` unless `size` bytes fit. `what` continues "The", and `remedy` follows."""
    if size <= _ALWAYS_FITS:
        return
    limit, source = min(_limits())
    if size > limit:
        raise MemoryError(
            f"The {what} would need {_in_words(size)} of memory, but {source} "
            f"{_in_words(limit)}. {remedy}"
        )


def require_floats(what: str, count: float, remedy: str) -> None:
    """`require`, for so many numbers in the precision that is set."""
    require(what, count * (8 if jax.config.jax_enable_x64 else 4), remedy)


def require_dense(states: int, matrices: int) -> None:
    """`require`, for a method that holds so many square matrices of all the states."""
    require_floats(
        f"dense matrices of {states:,} states",
        matrices * states**2,
        "Use fewer patches. Only simulate, equilibrium, threshold and track have sparse methods, "
        "for local reactions on a landscape with few links.",
    )


def _in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def _limits() -> Iterator[Limit]:
    for limits in (_of_machine, _of_process, _of_control_groups, _of_slurm):
        # Each is absent on some systems.
        with contextlib.suppress(OSError, ValueError):
            yield from ((size, source) for size, source in limits() if size > 0)


def _of_machine() -> Iterator[Limit]:
    yield psutil.virtual_memory().total, "this machine has"


def _of_process() -> Iterator[Limit]:
    """As `ulimit` and some batch systems set them."""
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            yield resource.getrlimit(kind)[0], "this process is limited to"


def _of_control_groups() -> Iterator[Limit]:
    """Those of Linux's containers and jobs. A group is bound by each group above it too."""
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers == "":
            root = _ALL_GROUPS
            file = "memory.max"
        elif "memory" in controllers.split(","):
            root = _ALL_GROUPS / "memory"
            file = "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            # The file may be hidden from a container, or say "max".
            with contextlib.suppress(OSError, ValueError):
                yield int((root / folder / file).read_text()), "this container or job is limited to"


def _of_slurm() -> Iterator[Limit]:
    """Some clusters enforce these by watching the job, and not by a control group."""
    cores = int(os.environ.get("SLURM_CPUS_ON_NODE", 0))
    by_core = cores * int(os.environ.get("SLURM_MEM_PER_CPU", 0))
    megabytes = int(os.environ.get("SLURM_MEM_PER_NODE", by_core))
    yield megabytes * 2**20, "this job is limited to"
