"""The threshold of a ring of 240 unequal patches, beside NumPy and `brentq` by hand."""

import numpy as np
from scipy.optimize import brentq

import jaxmeta as jm
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, timed

PATCHES = 240
BOUNDS = (0, 10 * PATCHES)
SHARE = np.random.default_rng(0).dirichlet(np.full(PATCHES, 5))


def by_hand() -> float:
    """It takes the range to hold one threshold, and starts Newton's method from its last root."""
    same = np.eye(PATCHES)
    movement = (np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0)) / 2 - same
    y = np.repeat([20 / 9, 2.0], PATCHES)

    def growth(E: float) -> float:
        K = 18.3 + E * SHARE
        while True:
            N, P = y.reshape(2, -1)
            eaten = 5 * N / (1 + 0.05 * N)
            slope = 5 * P / (1 + 0.05 * N) ** 2
            prey = 10 * N * (1 - N / K) - eaten * P + movement @ N
            predators = (0.1 * eaten - 1) * P + movement @ P
            J = np.block(
                [
                    [np.diag(10 - 20 * N / K - slope) + movement, np.diag(-eaten)],
                    [np.diag(0.1 * slope), np.diag(0.1 * eaten - 1) + movement],
                ]
            )
            step = np.linalg.solve(J, np.r_[prey, predators])
            y[:] -= step
            if np.abs(step).max() < 1e-9:
                return np.linalg.eigvals(J).real.max()

    return float(brentq(growth, *BOUNDS, rtol=1e-9))  # pyright: ignore[reportArgumentType]


def main() -> None:
    model = jm.models.PredatorPrey(jm.Landscape.ring(PATCHES), share=SHARE)

    def ours() -> float:
        return float(jm.threshold(model, "E", BOUNDS).value)

    whole, value = timed(ours)
    print(f"jaxmeta finds E = {value:.7f}, and the script {by_hand():.7f}")
    times = best_times({"ours": ours, "theirs": by_hand}, rounds=5)
    print(
        f"jaxmeta: {whole:.1f} s, and {times['ours']:.1f} s again; by hand: {times['theirs']:.1f} s"
    )
    theirs = Seconds(times["theirs"], times["theirs"])
    add_row("threshold, 240 patches", "NumPy, brentq", Seconds(times["ours"], whole), theirs, "3")
