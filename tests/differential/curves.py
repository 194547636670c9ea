"""Points of `locus` and `cycles`, each tested against the equations that should hold there."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxmeta as jm
from tests.differential import reference
from tests.differential.reference import verdict

POINTS = 4


def scaling(case, name):
    """The selector that multiplies a parameter by a factor."""
    return lambda model, factor: model.replace(**{name: factor * jnp.asarray(case.values[name])})


def _some(ok):
    places = np.flatnonzero(ok)
    return np.unique(places[np.linspace(0, len(places) - 1, POINTS + 1)[1:].astype(int)])


def loci(case, found, last, y0):
    """From a threshold, as the second parameter falls and rises."""
    name, other, *_ = case.values
    bounds = sorted([1, last])
    along = scaling(case, other), (0.7, 1.4)
    curve = jm.locus(case.model(), scaling(case, name), bounds, *along, y0, start=found, value=1)
    if not curve.ok.any():
        yield "locus", "failed"
        return
    for i in _some(curve.ok):
        here = case.scaled(float(curve.value[i])).scaled(float(curve.along[i]), other)
        y = case.unscaled(np.asarray(curve.y[i]))
        J = reference.jacobian(here, y)
        terms = np.abs(J) @ (np.abs(y) + 1e-3 * np.abs(y).max() + 1e-9)
        yield "locus's state", verdict(True, here.field()(y), 0, 1e-6 * terms + 1e-12)
        frequency = float(curve.frequency[i]) * case.tempo
        edge = np.exp(1j * frequency) - 1 if case.family.discrete else 1j * frequency
        # Beside a neutral mode the eigenvalue has only half its digits, but this has all.
        singular = np.linalg.svd(J - edge * np.eye(len(y)), compute_uv=False)
        yield "locus's mode", verdict(True, singular[-1], 0, 1e-6 * max(singular[0], 1))


def cycles(case, start, bounds, y0):
    """From a Hopf point, or from an attractor that is a cycle."""
    selector = scaling(case, next(iter(case.values)))
    value = 1 if start.kind == "cycle" else None
    options = {"start": start, "value": value, "switches": 0, "steps": 10, "max_points": 60}
    curve = jm.cycles(case.model(), selector, bounds, y0, **options)
    if not curve.ok.any():
        yield "cycles", "failed"
        return
    for i in _some(curve.ok):
        y = case.unscaled(np.asarray(curve.y[i]))
        ys, multipliers = _loop(case.scaled(float(curve.value[i])), y, curve.period[i] / case.tempo)
        leading = np.abs(multipliers).max()
        # No run from a point follows a cycle that repels so strongly.
        if not leading < 100:
            continue
        sizes = ys.max(axis=0) + 1e-6 * ys.max()
        yield "cycle's return", verdict(True, ys[-1], y, 1e-4 * sizes)
        for ours, exact in ((curve.minimum, ys.min(axis=0)), (curve.maximum, ys.max(axis=0))):
            ours = case.unscaled(np.asarray(ours[i]))
            yield "cycle's extremes", verdict(True, ours, exact, 1e-3 * exact + 1e-6 * sizes)
        if abs(leading - 1) > 1e-3:
            yield "cycle's stability", verdict(True, float(curve.stable[i]), leading < 1, 0)
            ours = float(abs(curve.multipliers[i, 0]))
            yield "cycle's multiplier", verdict(True, ours, leading, 1e-2 * max(leading, 0.1))


def _loop(case, y, period):
    """The states over a period, and the multipliers without the trivial one."""
    field = case.field()
    n = len(y)

    def both(t, x):
        return np.r_[field(x[:n]), (reference.jacobian(case, x[:n]) @ x[n:].reshape(n, n)).ravel()]

    atol = np.r_[np.full(n, 1e-100), np.full(n * n, 1e-8)]
    start = np.r_[y, np.eye(n).ravel()]
    run = solve_ivp(both, (0, period), start, "DOP853", dense_output=True, rtol=1e-10, atol=atol)
    # Even times would miss a sharp peak.
    ts = np.interp(np.arange(0, len(run.t), 0.05), np.arange(len(run.t)), run.t)
    multipliers = np.linalg.eigvals(run.y[n:, -1].reshape(n, n))
    return run.sol(ts)[:n].T, np.delete(multipliers, np.argmin(np.abs(multipliers - 1)))
