"""Timing contestants in turn, and comparing them at one error."""

import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

Key = TypeVar("Key")


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def best_times(runs: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, float]:
    """Each run's shortest time. They take turns, so a slow spell of the machine hits them all."""
    times = np.array([[timed(run)[0] for run in runs.values()] for _ in range(rounds)])
    return dict(zip(runs, times.min(axis=0), strict=True))


def time_at(error: float, errors: list[float], times: list[float]) -> float:
    """The time for this error, interpolated in logarithms. NaN outside the measured range."""
    order = np.argsort(errors)
    log_errors, log_times = np.log(errors)[order], np.log(times)[order]
    return float(np.exp(np.interp(np.log(error), log_errors, log_times, left=np.nan, right=np.nan)))
