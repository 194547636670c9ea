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
from benchmarks.table import add_row
from benchmarks.timing import race

AXES = {"d": np.logspace(-4, 4, 16), "E": np.linspace(0, 30, 16)}
POINTS = np.array(list(itertools.product(*AXES.values())))
TS = np.array([0.0, 200.0])
MATCHED_ERROR = 5e-5
TWO_PATCHES = jm.models.PredatorPrey(jm.Landscape.complete(2))


def swept(
    model_at: Callable[..., Any],
    y0: np.ndarray,
    axes: dict[str, np.ndarray] = AXES,
    atol_share: float = 1e-4,
    solver: Any = None,
) -> Callable[[float], np.ndarray]:
    """The last states at all points, by `sweep`. A share of 0 gives the default atol."""

    def solve(rtol: float) -> np.ndarray:
        # As arrays, the tolerances are arguments of the compiled code.
        options = {
            "rtol": jnp.asarray(rtol),
            "atol": jnp.asarray(rtol * atol_share),
            "solver": solver,
        }
        data = jm.sweep(lambda d, E: jm.simulate(model_at(d, E), TS, y0, **options), axes)
        return data["ys"].values[:, :, -1].reshape(-1, y0.size)

    return solve


def hauzy(d: Any, E: Any) -> jm.models.PredatorPrey:
    return TWO_PATCHES.replace(d_N=d, d_P=d, E=E)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None))
def _under_vmap(point: jax.Array, rtol: float) -> jax.Array:
    y0 = peers.START.reshape(2, 2)
    return jm.simulate(hauzy(*point), TS, y0, rtol=rtol, atol=rtol / 1e4).ys[-1].ravel()


def of_peer(
    solver: Callable[..., np.ndarray], points: np.ndarray = POINTS
) -> Callable[[float], np.ndarray]:
    return lambda rtol: solver(points, TS, rtol, rtol / 1e4)[:, -1]


def by_lsoda(field: Callable[..., None], y0: np.ndarray) -> Callable[[float], np.ndarray]:
    return of_peer(lambda *x: peers.lsoda_loop(peers.address(field), y0.ravel(), *x))


def main() -> None:
    ours = 1e-5, 3e-6, 1e-6
    y0 = peers.START.reshape(2, 2)
    lsoda = by_lsoda(peers.two_patch_field, y0)
    solvers = {
        "jaxmeta": (swept(hauzy, y0), ours),
        "with the default atol": (swept(hauzy, y0, atol_share=0), ours),
        "under jit(vmap(...))": (lambda rtol: np.asarray(_under_vmap(POINTS, rtol)), ours),
        "numbalsoda": (lsoda, (1e-6, 5e-7, 2e-7)),
        "vmapped Rodas5P": (of_peer(peers.vmapped(jm.Rodas5P())), (1e-6, 1e-7)),
        "vmapped Kvaerno5": (of_peer(peers.vmapped(peers.kvaerno())), (3e-7, 5e-8)),
    }
    times = race(solvers, lambda: lsoda(1e-13), MATCHED_ERROR)
    add_row("stiff ensemble", "numbalsoda", times["jaxmeta"], times["numbalsoda"], "8", "1")
    for peer in ("vmapped Rodas5P", "vmapped Kvaerno5"):
        add_row("stiff ensemble", peer, times["jaxmeta"], times[peer])
