"""Where SciPy says that a case goes. It integrates the logarithms, so no trough is too deep."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.linalg import null_space
from scipy.optimize import brentq

TOLERANCE = 1e-11
# By this time, all that can ever be present is.
RELEASE = 0.01


def verdict(ok, got, expected, allowed):
    if not ok or np.isnan(got).any():
        return "failed"
    return "right" if (np.abs(got - expected) <= allowed).all() else "wrong"


class Run:
    """A case's trajectory, which can be carried on."""

    def __init__(self, case):
        self.field = case.field()
        span = (0, RELEASE)
        start = case.start.ravel()
        first = solve_ivp(lambda t, y: self.field(y), span, start, "LSODA", rtol=1e-12, atol=1e-40)
        self.present = first.y[:, -1] > 1e-35
        self.logs = np.log(first.y[self.present, -1])
        self.time = RELEASE

    def state(self, logs):
        y = np.zeros((*logs.shape[:-1], len(self.present)))
        y[..., self.present] = np.exp(np.minimum(logs, 50))
        return y

    def _per_capita(self, logs, t):
        y = self.state(np.maximum(logs, -300))
        return self.field(y)[self.present] / y[self.present]

    def ahead(self, logs, ts):
        options = {"rtol": 1e-13, "atol": TOLERANCE, "mxstep": 10**6}
        return odeint(self._per_capita, logs, ts, **options)

    def to(self, ts):
        """The states at these later times, at the last of which the run then stands."""
        logs = self.ahead(self.logs, np.r_[self.time, ts])[1:]
        self.logs = logs[-1]
        self.time = ts[-1]
        return self.state(logs)


def states(case, ts):
    """At these times after 0."""
    return (
        _iterated(case, int(ts[-1]))[ts.astype(int)] if case.family.discrete else Run(case).to(ts)
    )


def _iterated(case, steps):
    ys = [case.start.ravel()]
    for _ in range(steps):
        ys.append(case.next_state(ys[-1]))
    return np.array(ys)


class End(NamedTuple):
    """An "equilibrium" `y`, a "cycle" with its `period` and the means `y`, or None if undecided."""

    kind: str | None
    y: np.ndarray
    period: float
    time: float


def _end_of_map(case, steps=3000):
    ys = _iterated(case, steps)
    for period in range(1, 65):
        change = ys[-1] - ys[-1 - period]
        if (np.abs(change) < 1e-12).all() and (change <= 1e-9 * ys[-1]).all():
            kind = "equilibrium" if period == 1 else "cycle"
            return End(kind, ys[-period:].mean(axis=0), period, steps)
        if (np.abs(change) < 1e-6).all():
            break
    return End(None, ys[-1], np.nan, steps)


def end_of(case, doublings=4):
    if case.family.discrete:
        return _end_of_map(case)
    run = Run(case)
    span = 3 * case.family.span
    for _ in range(doublings):
        run.to([run.time + span])
        ts = run.time + np.linspace(0, 2 * case.family.span, 2000)
        logs = run.ahead(run.logs, ts)
        ys = run.state(logs)
        sizes = np.maximum(ys.max(axis=0), 1e-3 * case.start.max())
        rising = (logs[-1] - logs[0] > 1e-6).any()
        if (np.ptp(ys, axis=0) < 1e-9 * sizes).all() and not rising:
            return End("equilibrium", ys[-1], np.nan, run.time)
        if cycle := _cycle(run, ts, logs, sizes):
            return End("cycle", *cycle, run.time)
        span *= 2
    return End(None, ys[-1], np.nan, run.time)


def _cycle(run, ts, logs, sizes):
    """The means and the period, if the run closes on a section through its most varying state."""
    ys = run.state(logs)
    swings = (np.ptp(ys, axis=0) / sizes)[run.present]
    if swings.max() < 1e-2:
        return None
    i = np.argmax(swings)
    level = np.log(np.exp(logs[:, i]).mean())
    passes = []
    for k in np.flatnonzero((logs[:-1, i] < level) & (logs[1:, i] >= level))[:17]:

        def at(lag, k=k):
            return run.ahead(logs[k], [0, lag])[-1]

        lag = brentq(lambda lag, at=at: at(lag)[i] - level, 0, 1.01 * (ts[1] - ts[0]), xtol=1e-12)
        passes.append((ts[k] + lag, at(lag)))
        # A state that is ever common must return even from its trough.
        gap = np.abs(passes[-1][1] - passes[0][1]) * (ys.max(axis=0) / sizes)[run.present]
        invaded = (passes[-1][1] - passes[0][1] > 1e-6).any()
        if len(passes) > 1 and gap.max() < 1e-8 and not invaded:
            period = passes[-1][0] - passes[0][0]
            loop = run.state(run.ahead(passes[0][1], np.arange(8000) * period / 8000))
            return loop.mean(axis=0), period
        if len(passes) > 1 and gap.max() < 1e-5:
            return None
    return None


def jacobian(case, y):
    field = case.field()
    return np.array([field(y + 1e-30j * e).imag * 1e30 for e in np.eye(len(y))]).T


def growth(case, J):
    """The rate of the leading mode, for this Jacobian of the field."""
    values = np.linalg.eigvals(J)
    return np.abs(1 + values).max() - 1 if case.family.discrete else values.real.max()


def onset(case, y, last, steps=60):
    """The factor of the first parameter at which an equilibrium is lost or turns unstable.

    It is found by small steps of Newton's method from 1, and then bisection. It is NaN if stability
    lasts, and None if `y` is not clearly stable to begin with.
    """
    rng = np.random.default_rng(0)
    changes = np.array([case.field()(rng.uniform(0.1, 1, len(y))) for _ in range(3 * len(y))])
    totals = null_space(changes, 1e-11).T
    present = np.abs(y) > 1e-9
    y = np.where(present, y, 0)
    free = null_space(totals) if len(totals) else np.eye(len(y))
    held = np.vstack([totals, np.eye(len(y))[~present]])
    moving = null_space(held) if len(held) else free

    def solved(factor, guess):
        """The equilibrium beside the guess and its growth, or an infinite growth."""
        here = case.scaled(factor)
        x = guess
        last_size = np.inf
        for _ in range(30):
            J = jacobian(here, x)
            if not np.isfinite(J).all() or here.field()(x)[~present].any():
                break
            step = moving @ np.linalg.lstsq(J @ moving, -here.field()(x))[0] * present
            x = x + step
            size = np.abs(step).max(initial=0)
            # Past a fold the steps stop shrinking, and may then land on another branch.
            if size > max(last_size, 1e-8):
                break
            last_size = size
            if size <= 1e-11:
                # A larger change may be a leap to another branch.
                near = (np.abs(x - guess) <= 0.2 * np.abs(guess)).all()
                return x, growth(here, free.T @ J @ free) if near else np.inf
        return guess, np.inf

    y, rate = solved(1, y)
    if not rate < -1e-3:
        return None
    factor, stride = 1, np.log(last) / steps
    while abs(stride) > 1e-11:
        trial = np.exp(np.clip(np.log(factor) + stride, *sorted([0, np.log(last)])))
        x, rate = solved(trial, y)
        if rate < 0:
            factor, y = trial, x
            stride = np.sign(stride) * min(1.2 * abs(stride), abs(np.log(last)) / steps)
            if np.isclose(factor, last, rtol=1e-12):
                return np.nan
        else:
            stride /= 2
    return factor
