"""What a gradient costs: of a threshold by many parameters, and of a trajectory in reverse mode."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.stiff_ensemble import hauzy
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, time_at, timed

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
MATCHED_ERROR = 1e-5


def _waiting(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return lambda: jax.block_until_ready(function(*arguments))


def threshold() -> None:
    factors = np.linspace(0.95, 1.05, 5)
    model = jm.models.PredatorPrey(jm.Landscape.ring(5))
    model = model.replace(
        **{x: getattr(model, x) * factors for x in ("r", "e", "a", "t_h", "m", "K0")}
    )

    def onset(model: Any) -> jax.Array:
        return jm.threshold(model, "E", (0, 100)).value

    runs = {
        "alone": _waiting(jax.jit(onset), model),
        "both": _waiting(jax.jit(jax.value_and_grad(onset)), model),
    }
    first, times = [timed(run)[0] for run in runs.values()], best_times(runs, rounds=50)
    count = sum(x.size for x in jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array)))
    print(f"A threshold takes {times['alone'] * 1e3:.2f} ms, and compiles in {first[0]:.0f} s.")
    print(f"With its gradient by {count} numbers: {times['both'] / times['alone']:.2f} x the time.")


def _ours(point: jax.Array, ts: jax.Array, rtol: float) -> jax.Array:
    y0 = peers.START.reshape(2, 2)
    return jm.simulate(hauzy(*point), ts, y0, rtol=rtol, atol=rtol / 1e4).ys.mean()


def _stock(solver: Any, point: jax.Array, ts: jax.Array, rtol: float) -> jax.Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(peers.field),
        solver,
        ts[0],
        ts[-1],
        None,
        jnp.asarray(peers.START),
        point,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol, rtol / 1e4),
        max_steps=1_000_000,
    ).ys.mean()


def trajectory() -> None:
    # Kvaerno5 is left out: at d = 1000 its gradients take minutes.
    stock = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}
    losses = {"jaxmeta": _ours} | {name: functools.partial(_stock, x) for name, x in stock.items()}
    gradients = {name: jax.jit(jax.grad(loss)) for name, loss in losses.items()}
    ts = jnp.linspace(0, 100, 11)
    compiling = {
        name: timed(_waiting(gradient, jnp.array([1.0, 25]), ts, 1e-3))[0]
        for name, gradient in gradients.items()
    }
    for d in (1.0, 1e3):
        point = jnp.array([d, 25])
        exact = gradients["Dopri8"](point, ts, 1e-13) * point
        print(f"The gradient of a trajectory at d = {d:g}, to an error of {MATCHED_ERROR:g}:")
        found = {}
        for name, gradient in gradients.items():
            runs = {x: _waiting(gradient, point, ts, x) for x in TOLERANCES}
            errors = [
                float(jnp.abs(run() * point - exact).max() / jnp.abs(exact).max())
                for run in runs.values()
            ]
            times = list(best_times(runs, rounds=2).values())
            enough = [t for error, t in zip(errors, times, strict=True) if error <= MATCHED_ERROR]
            seconds = np.nanmin([time_at(MATCHED_ERROR, errors, times), *enough, np.inf])
            print(f"  {name:10}{seconds * 1e3:9.1f} ms")
            found[name] = Seconds(seconds, seconds + compiling[name])
        best = min(stock, key=found.__getitem__)
        job = f"a trajectory's gradient, d = {d:g}"
        add_row(job, f"diffrax's {best}", found["jaxmeta"], found[best], "3")
    # The length is an argument of one compiled program, so this holds for every length.
    memory = gradients["jaxmeta"].lower(point, ts, 1e-8).compile().memory_analysis()
    print(f"jaxmeta's working memory, for any length: {memory.temp_size_in_bytes / 1e6:.2f} MB")


def main() -> None:
    trajectory()
    threshold()
