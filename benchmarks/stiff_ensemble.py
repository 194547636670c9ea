"""256 two-patch predator-prey systems, with dispersal from 1e-4 to 1e4, integrated to t = 200."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.timing import race

AXES = {"d": np.logspace(-4, 4, 16), "E": np.linspace(0, 30, 16)}
POINTS = np.array(list(itertools.product(*AXES.values())))
TS = np.array([0.0, 200.0])
MATCHED_ERROR = 5e-5
TWO_PATCHES = jm.models.PredatorPrey(jm.Landscape.complete(2))


def swept(model_at: Callable[..., Any], y0: np.ndarray) -> Callable[[float], np.ndarray]:
    """The last states at all `POINTS`, by `sweep`."""

    def solve(rtol: float) -> np.ndarray:
        # As arrays, the tolerances are arguments of the compiled code.
        tolerances = {"rtol": jnp.asarray(rtol), "atol": jnp.asarray(rtol / 1e4)}
        data = jm.sweep(lambda d, E: jm.simulate(model_at(d, E), TS, y0, **tolerances), AXES)
        return data["ys"].values[:, :, -1].reshape(len(POINTS), -1)

    return solve


def hauzy(d: Any, E: Any) -> jm.models.PredatorPrey:
    return TWO_PATCHES.replace(d_N=d, d_P=d, E=E)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None))
def _under_vmap(point: jax.Array, rtol: float) -> jax.Array:
    y0 = peers.START.reshape(2, 2)
    return jm.simulate(hauzy(*point), TS, y0, rtol=rtol, atol=rtol / 1e4).ys[-1].ravel()


def _of_peer(solver: Callable[..., np.ndarray]) -> Callable[[float], np.ndarray]:
    return lambda rtol: solver(POINTS, TS, rtol, rtol / 1e4)[:, -1]


def main() -> None:
    ours = 1e-5, 3e-6, 1e-6
    solvers = {
        "jaxmeta": (swept(hauzy, peers.START.reshape(2, 2)), ours),
        "under jit(vmap(...))": (lambda rtol: np.asarray(_under_vmap(POINTS, rtol)), ours),
        "numbalsoda": (_of_peer(peers.by_numbalsoda), (1e-6, 5e-7, 2e-7)),
        "diffrax Kvaerno5": (_of_peer(peers.by_stock_diffrax), (3e-7, 5e-8)),
    }
    times = race(solvers, _of_peer(peers.by_numbalsoda)(1e-13), MATCHED_ERROR)
    print(f"jaxmeta is {times['diffrax Kvaerno5'] / times['jaxmeta']:.0f} x Kvaerno5")
