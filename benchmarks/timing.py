"""Timing contestants in turn, and comparing them at one error."""

import functools
import os
import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from benchmarks.table import Seconds

Key = TypeVar("Key")

CPU_CLOCK = "JAXMETA_BENCHMARK_CPU"
"""If this environment variable is set, the clock counts CPU seconds, those of children too."""


def clock() -> float:
    if CPU_CLOCK not in os.environ:
        return time.perf_counter()
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = clock()
    result = run()
    return clock() - began, result


def best_times(runs: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, float]:
    """Each run's shortest time. They take turns, so a slow spell of the machine hits them all."""
    times = np.array([[timed(run)[0] for run in runs.values()] for _ in range(rounds)])
    return dict(zip(runs, times.min(axis=0), strict=True))


def time_at(error: float, errors: list[float], times: list[float]) -> float:
    """The time for this error, interpolated in logarithms. NaN outside the measured range."""
    order = np.argsort(errors)
    log_errors, log_times = np.log(errors)[order], np.log(times)[order]
    return float(np.exp(np.interp(np.log(error), log_errors, log_times, left=np.nan, right=np.nan)))


Solver = tuple[Callable[[float], np.ndarray], Sequence[float]]


def race(
    solvers: Mapping[str, Solver], reference: Callable[[], np.ndarray], error: float
) -> dict[str, Seconds]:
    """Each solver's time at this median relative error, from its runs at several tolerances.

    Its whole job adds what its first run took more than a later one.
    """
    runs = {
        (name, rtol): functools.partial(solve, rtol)
        for name, (solve, tolerances) in solvers.items()
        for rtol in tolerances
    }
    first = {key: timed(run) for key, run in runs.items()}
    exact = reference()
    errors = {key: np.abs(ys / exact - 1).max(axis=1) for key, (_, ys) in first.items()}
    times = best_times(runs, rounds=1)
    for limit, rounds in ((3, 2), (0.5, 10)):
        again = best_times({key: run for key, run in runs.items() if times[key] < limit}, rounds)
        times |= {key: min(times[key], seconds) for key, seconds in again.items()}
    print(f"{'':22}{'rtol':>7}{'first run':>12}{'time':>10}{'median error':>14}{'largest':>9}")
    for key, found in errors.items():
        print(
            f"{key[0]:22}{key[1]:7.0e}{first[key][0]:10.2f} s{times[key]:8.3f} s"
            f"{np.median(found):14.1e}{found.max():9.1e}"
        )
    matched = {
        name: time_at(
            error,
            [float(np.median(errors[name, rtol])) for rtol in tolerances],
            [times[name, rtol] for rtol in tolerances],
        )
        for name, (_, tolerances) in solvers.items()
    }
    print(f"At a median relative error of {error:g}:")
    results = {}
    for name, seconds in matched.items():
        key = name, solvers[name][1][0]
        results[name] = Seconds(seconds, seconds + max(first[key][0] - times[key], 0))
        print(f"{name:22}{seconds:8.3f} s, and {results[name].whole:.2f} s as a whole job")
    return results


def gigabytes(maxrss: int) -> float:
    """From the system's unit of peak memory."""
    units = 1 if sys.platform == "darwin" else 1024
    return maxrss * units / 1e9


def peak_gigabytes() -> float:
    return gigabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
