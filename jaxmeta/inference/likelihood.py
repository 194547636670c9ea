"""The likelihood of whole series, with each column's error estimated, and its curvature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.inference import shooting
from jaxmeta.inference.shooting import Shooting

Vector = Float[np.ndarray, " unknown"]
# The most that a profile lets the deviance rise before it fits again.
_STRIDE = 10.0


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


class Likelihood(NamedTuple):
    """`problem` has one stretch for each replicate. `known` are the errors' sizes, if given."""

    problem: Shooting
    free: Bool[np.ndarray, " unknown"]
    spread: Float[np.ndarray, " column"]
    known: Float[np.ndarray, " column"] | None

    @property
    def counts(self) -> np.ndarray:
        return np.isfinite(self.problem.stretches.values).sum(axis=(0, 1))

    def at(self, x: Vector) -> Optimum:
        squares = (np.asarray(shooting.linearised(self.problem, jnp.asarray(x))[0]) ** 2).sum(
            axis=0
        )
        if not np.isfinite(squares).all():
            return Optimum(x, self.spread, np.inf)
        # Below the solver's own error, a misfit means nothing.
        least = 100 * float(self.problem.rtol) * self.spread
        sigma = (
            np.maximum(np.sqrt(squares / self.counts), least) if self.known is None else self.known
        )
        return Optimum(
            x, sigma, float((squares / sigma**2 + 2 * self.counts * np.log(sigma)).sum())
        )

    def maximise(self, x: Vector, rounds: int = 12) -> Optimum:
        """Least squares, repeated with the columns' weights updated until nothing is gained."""
        best = self.at(x)
        for _ in range(rounds if np.isfinite(best.deviance) else 0):
            settings = (
                jnp.asarray(self.free),
                jnp.asarray(best.sigma[None]),
                jnp.zeros(()),
                100 * self.problem.rtol,
            )
            found = self.at(
                np.asarray(shooting.descend(self.problem, jnp.asarray(best.x[None]), *settings))[0]
            )
            gain, best = best.deviance - found.deviance, min(best, found, key=lambda x: x.deviance)
            if not gain > 1e-4:
                break
        return best

    def curvature(self, optimum: Optimum) -> Curvature:
        errors, slopes = map(np.asarray, shooting.linearised(self.problem, jnp.asarray(optimum.x)))
        J = np.nan_to_num(slopes / optimum.sigma[:, None]).reshape(-1, len(self.free))[:, self.free]
        U, sizes, V = np.linalg.svd(np.r_[J, np.zeros((J.shape[1],) * 2)], full_matrices=False)
        # Directions that the solver's error could account for are not determined at all.
        seen = sizes > 30 * float(self.problem.rtol) * sizes[0]
        total = self.counts.sum()
        freedom = max(total - seen.sum(), 1) if self.known is None else np.inf
        covariance, hidden = np.zeros((len(self.free),) * 2), np.zeros_like(self.free)
        inflation = total / freedom if self.known is None else 1
        covariance[np.ix_(self.free, self.free)] = (
            inflation * (V[seen].T / sizes[seen] ** 2) @ V[seen]
        )
        hidden[self.free] = np.linalg.norm(V[~seen], axis=0) > 0.01
        # Along a valley that is flat for decades, what a linear model promises is never had.
        pulls = (errors / optimum.sigma).ravel() @ U[: len(J)]
        return Curvature(
            covariance, hidden, freedom, float((pulls**2 * sizes**2 / (sizes**2 + 10)).sum())
        )

    def profile(self, best: Optimum, index: int, targets: np.ndarray) -> np.ndarray:
        """The least deviance with one unknown held at each target in turn.

        The steps are short enough to stay in the valley, which for a cycling series is narrow.
        """
        this = np.arange(len(best.x)) == index
        held, deviances = self._replace(free=self.free & ~this), np.full(len(targets), np.nan)
        for i, target in enumerate(targets):
            for _ in range(30):
                row = self.curvature(best).covariance[index]
                ways = this, np.where(this, 1, row / row[index] if row[index] > 0 else 0)
                moves = (target - best.x[index]) / 2.0 ** np.arange(12)
                guesses = (held.at(best.x + move * way) for move in moves for way in ways[::-1])
                near = (x for x in guesses if x.deviance < best.deviance + _STRIDE)
                if (guess := next(near, None)) is None:
                    return deviances
                best = held.maximise(guess.x)
                if abs(best.x[index] - target) <= 1e-6 * (1 + abs(target)):
                    deviances[i] = best.deviance
                    break
            else:
                return deviances
        return deviances
