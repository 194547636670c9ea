"""How and where a method runs. Every choice between the three routes is made here.

- Direct: a call with concrete arguments steps on NumPy and SciPy, round a compiled model.
- Kernel: under `jit`, `vmap` or `sweep`, a small system's program becomes one function for a point.
- XLA: any other traced program is compiled as it is.

They are chosen from sizes, counts and the device alone, so a program always runs in the same way.
"""

import contextlib
import enum
import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import numpy as np

from jaxmeta.numerics.checks import is_traced

P = ParamSpec("P")
T = TypeVar("T")

SETTING = "JAXMETA_KERNELS"
"""If this environment variable is "off", XLA compiles everything."""

MOST_STATES = 64
"""Beyond this, LAPACK's blocked routines and XLA's vectorised loops are the faster."""

DIRECT_CALLS = 100
"""So many direct calls of one program take about as long as compiling its kernel, which then
serves the rest."""

LANES = 4
"""The points that share each instruction on a CPU. They fill a vector of AVX2."""

FEWEST_SEARCHES_IN_LANES = 256
"""Lanes make a search twice as fast, but compile for a quarter longer."""

FEWEST_SPECTRA = 64
"""cuSOLVER takes a batch's matrices in turn, so from this many on, a GPU gives each a thread."""

MOST_STATES_ON_A_CPU = 1000
MOST_WORK_ON_A_CPU = 2**20
"""In one point, and in all of a job's. For less, a GPU's compiler and launches cost more than the
GPU saves."""


class Dynamics:
    """Equations whose number of states, their `size`, decides the route of a call that has them."""

    @property
    def size(self) -> int:
        raise NotImplementedError


def states_in(arguments: Any) -> int:
    """The size of the largest `Dynamics` in a pytree."""
    parts = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Dynamics))
    return max((x.size for x in parts if isinstance(x, Dynamics)), default=0)


class Work(enum.Enum):
    """What a program does."""

    ANY = enum.auto()
    SEARCH = enum.auto()
    """A method in which most points take the same branches, which a CPU can take together."""
    STEPS = enum.auto()
    """One loop whose passes are all alike, which a CPU can take for several points at once."""
    PASSES = enum.auto()
    """A few loops of `STEPS` in turn."""
    SPECTRUM = enum.auto()
    """The eigenvalues of one matrix."""


class Route(enum.Enum):
    """How a batch is compiled."""

    KERNEL = enum.auto()
    KERNEL_IN_LANES = enum.auto()
    XLA_AT_ONCE = enum.auto()
    """As by `vmap`. Any kernel within the program then has the whole batch."""
    XLA_IN_TURN = enum.auto()
    """Each point takes only its own steps and branches, and its matrices stay in a CPU's cache."""


def suits_a_kernel(states: int) -> bool:
    return states <= MOST_STATES and os.environ.get(SETTING, "").lower() not in ("off", "0")


def has_earned_a_kernel(states: int, calls: int) -> bool:
    """Whether a direct call that has been made this often should be compiled."""
    return calls > DIRECT_CALLS and suits_a_kernel(states)


def compiled_route(platform: str, states: int, points: int, work: Work) -> Route:
    """That of a traced program for "cpu", "cuda" or another platform."""
    if platform not in ("cpu", "cuda") or not suits_a_kernel(states) or not points:
        return xla_route(platform)
    if work is Work.SPECTRUM:
        return (
            Route.KERNEL if platform == "cuda" and points >= FEWEST_SPECTRA else Route.XLA_AT_ONCE
        )
    fewest = FEWEST_SEARCHES_IN_LANES if work is Work.SEARCH else LANES
    if platform == "cuda" or work is Work.ANY or points < fewest:
        return Route.KERNEL
    return Route.XLA_AT_ONCE if work is Work.PASSES else Route.KERNEL_IN_LANES


def xla_route(platform: str) -> Route:
    """That of a program which has no kernel."""
    return Route.XLA_IN_TURN if platform == "cpu" else Route.XLA_AT_ONCE


def platform() -> str:
    """Where JAX computes now: "cpu", "cuda", "rocm" or "tpu"."""
    chosen = jax.config.jax_default_device
    on_cpu = getattr(chosen, "platform", chosen) == "cpu"
    return "cpu" if on_cpu else jax.export.default_export_platform()


def stays_on_the_cpu(states: int, points: int = 1) -> bool:
    """Whether a job is too small for the GPU that is there. A device that was named is kept."""
    if jax.default_backend() == "cpu" or jax.config.jax_default_device is not None:
        return False
    small = states <= MOST_STATES_ON_A_CPU and points * states <= MOST_WORK_ON_A_CPU
    return small and "cpu" in (jax.config.jax_platforms or "cpu")


def on_the_cpu() -> contextlib.AbstractContextManager[None]:
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def placed(function: Callable[P, T]) -> Callable[P, T]:
    """The same function, which computes on the CPU if it is called directly for a small system."""

    def moved(x: Any) -> Any:
        # By way of NumPy, so that the results are not tied to the CPU.
        is_plain = isinstance(x, jax.Array) and isinstance(x.dtype, np.dtype)
        return jax.device_put(np.asarray(x)) if is_plain else x

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        given = arguments, options
        if not stays_on_the_cpu(0) or is_traced(given) or not stays_on_the_cpu(states_in(given)):
            return function(*arguments, **options)
        with jax.core.eval_context(), on_the_cpu():
            arguments, options = jax.tree.map(moved, given)
            return function(*arguments, **options)

    return call
