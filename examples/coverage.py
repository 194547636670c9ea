"""How often do the 95% intervals of `fit` cover the truth? Two patches cycle, with 10% noise.

Each of the 100 fits starts from parameters that are half or twice the true ones.
"""

from typing import Any

import jax
import numpy as np

import jaxmeta as jm

TRUTH = {"r": 10.0, "a": 5.0, "e": 0.1, "m": 1.0, "K0": 18.3, "d_N": 1.0}
TS = np.linspace(0, 8, 41)


def trial(seed: int) -> Any:
    """The table of one fit, with the true values beside it."""
    rng = np.random.default_rng(seed)
    model = jm.models.PredatorPrey(jm.Landscape.complete(2), E=21.7, **TRUTH)
    exact = jm.simulate(model, TS, [[6, 9], [1.5, 1.6]]).ys
    data = TS, exact * rng.lognormal(0, 0.1, exact.shape)
    guess = model.replace(**{name: x * rng.choice([0.5, 2]) for name, x in TRUTH.items()})
    found = jm.fit(guess, data, list(TRUTH), errors="lognormal", restarts=2)
    return found.table().assign(truth=list(TRUTH.values()), ok=bool(found.ok))


if __name__ == "__main__":
    import pandas

    jax.config.update("jax_enable_x64", True)
    rows = pandas.concat(map(trial, range(100)))
    rows = rows.eval("covered = low <= truth <= high").eval("ratio = estimate / truth")
    print(rows.groupby("parameter").agg({"ok": "mean", "covered": "mean", "ratio": ["min", "max"]}))
