"""The likelihood of whole series, with each column's error estimated, and its curvature."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.inference.shooting import Shooting, Vector
from jaxmeta.numerics.progress import Stopwatch
from jaxmeta.numerics.tolerances import stepping as limits


class Optimum(NamedTuple):
    x: Vector
    sigma: Float[np.ndarray, " column"]
    deviance: float
    """-2 log likelihood, less its constants. Infinite where the model failed."""


class Curvature(NamedTuple):
    """`covariance` is that of what the data determine, and `gain` the deviance still to be had."""

    covariance: Float[np.ndarray, "unknown unknown"]
    hidden: Bool[np.ndarray, " unknown"]
    freedom: float
    gain: float

    @property
    def errors(self) -> Vector:
        """The standard errors of the transformed unknowns."""
        return np.where(self.hidden, np.inf, np.sqrt(np.diag(self.covariance)))


class Likelihood(NamedTuple):
    """`problem` has one start for each replicate. `known` are the errors' sizes, if given."""

    problem: Shooting
    free: Bool[np.ndarray, " unknown"]
    spread: Float[np.ndarray, " column"]
    known: Float[np.ndarray, " column"] | None

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.problem.simulator.stretches.values).sum(axis=(0, 1))

    def at(self, x: Vector) -> Optimum:
        squares = (self.problem.misfits(x).errors ** 2).sum(axis=0)
        if not np.isfinite(squares).all():
            return Optimum(x, self.spread, np.inf)
        # Below the solver's own error, a misfit means nothing.
        least = limits.FIT_NOISE * self.problem.rtol * self.spread
        sigma = (
            np.maximum(np.sqrt(squares / self.counts), least) if self.known is None else self.known
        )
        return Optimum(
            x, sigma, float((squares / sigma**2 + 2 * self.counts * np.log(sigma)).sum())
        )

    def maximise(self, x: Vector, stopwatch: Stopwatch) -> Optimum:
        """Least squares, repeated with the columns' weights updated until nothing is gained."""
        best = self.at(x)
        for _ in range(limits.REWEIGHTINGS if np.isfinite(best.deviance) else 0):
            found = self.at(self.problem.descend(best.x, self.free, best.sigma, stopwatch))
            gain = best.deviance - found.deviance
            best = found if gain > 0 else best
            if not gain > limits.SETTLED_DEVIANCE:
                break
        return best

    def curvature(self, optimum: Optimum) -> Curvature:
        found = self.problem.misfits(optimum.x)
        count = len(self.free)
        J = (found.error_slopes / optimum.sigma[:, None]).reshape(-1, count)[:, self.free]
        U, sizes, V = np.linalg.svd(np.r_[J, np.zeros((J.shape[1],) * 2)], full_matrices=False)
        # Directions that the solver's error could account for are not determined at all.
        seen = sizes > limits.HIDDEN_BELOW * self.problem.rtol * sizes[0]
        total = self.counts.sum()
        freedom = max(total - seen.sum(), 1) if self.known is None else np.inf
        inflation = total / freedom if self.known is None else 1
        covariance = np.zeros((count, count))
        inverse = (V[seen].T / sizes[seen] ** 2) @ V[seen]
        covariance[np.ix_(self.free, self.free)] = inflation * inverse
        hidden = np.zeros_like(self.free)
        hidden[self.free] = np.linalg.norm(V[~seen], axis=0) > limits.HIDDEN_SHARE
        pulls = (found.errors / optimum.sigma).ravel() @ U[: len(J)]
        gain = (pulls**2 * sizes**2 / (sizes**2 + limits.FLAT_CURVATURE)).sum()
        return Curvature(covariance, hidden, freedom, float(gain))

    def profile(self, best: Optimum, index: int, targets: np.ndarray) -> np.ndarray:
        """The least deviance with one unknown held at each target in turn, while it is found."""
        deviances = np.full(len(targets), np.nan)
        with Stopwatch("Profiling") as stopwatch:
            for i, target in enumerate(targets):
                if (reached := self._follow(best, index, target, stopwatch)) is None:
                    break
                best = reached
                deviances[i] = best.deviance
        return deviances

    def _follow(
        self, best: Optimum, index: int, target: float, stopwatch: Stopwatch
    ) -> Optimum | None:
        """Steps are short enough to stay in the valley, which for a cycling series is narrow."""
        this = np.arange(len(best.x)) == index
        held = self._replace(free=self.free & ~this)
        for _ in range(limits.PROFILE_STRIDES):
            row = self.curvature(best).covariance[index]
            along_valley = np.where(this, 1, row / row[index] if row[index] > 0 else 0)
            moves = (target - best.x[index]) / 2.0 ** np.arange(limits.PROFILE_HALVINGS)
            guesses = (
                held.at(best.x + move * way) for move in moves for way in (along_valley, this)
            )
            near = (x for x in guesses if x.deviance < best.deviance + limits.PROFILE_STRIDE)
            if (guess := next(near, None)) is None:
                return None
            best = held.maximise(guess.x, stopwatch)
            if abs(best.x[index] - target) <= limits.PROFILE_REACHED * (1 + abs(target)):
                return best
        return None
