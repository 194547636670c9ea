"""Which of many results of `attractor` are one and the same attractor."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.numerics.method import as_jax
from jaxmeta.numerics.tolerances import attractors as limits

FAILED = -1

States = Float[np.ndarray, "*batch n"]


class _Known(NamedTuple):
    """An attractor's samples, in `units`, as a `cloud` from which none of it is beyond `reach`."""

    attractor: Attractor
    extremes: States
    allowed: States
    units: States
    cloud: KDTree
    reach: float


class Catalogue:
    """The attractors found so far, in the order in which they were first met.

    Two are the same if their kinds and extremes agree, and states of the one lie on the other. The
    extremes alone would not tell patches in phase from patches out of phase.
    """

    def __init__(self, starts: Float[np.ndarray, "start *state"], discrete: bool) -> None:
        usual = np.abs(starts).mean(axis=0).ravel()
        self._usual = np.where(usual > 0, usual, usual.max() or 1)
        self._discrete = discrete
        self._known: list[_Known] = []

    def __len__(self) -> int:
        return len(self._known)

    def __getitem__(self, number: int) -> Attractor:
        return as_jax(self._known[number].attractor)

    def labels(self, batch: Attractor, most: float = np.inf) -> Int[np.ndarray, " start"]:
        """The number of each of a batch on NumPy, or `FAILED`. New ones are added, up to `most`."""
        labels = np.full(len(batch.period), FAILED)
        waiting = np.asarray(batch.ok).copy()
        number = 0
        while waiting.any():
            if number == len(self):
                first = int(np.argmax(waiting))
                self._add(jax.tree.map(lambda x, i=first: np.array(x[i]), batch), most)
                labels[first] = number
                waiting[first] = False
            same = _matches(self._known[number], batch, waiting)
            labels[same] = number
            waiting &= ~same
            number += 1
        return labels

    def _add(self, attractor: Attractor, most: float) -> None:
        if len(self) >= most:
            raise ValueError(
                f"The starts lead to more than {most:,} different attractors, as they do on a "
                "continuum of equilibria or cycles. If the model conserves a total, give every "
                "start the same one."
            )
        extremes = _extremes(attractor, ())
        sizes = np.abs(extremes).max(axis=0)
        irregular = attractor.kind == "irregular"
        share = limits.SAME_IRREGULAR_EXTREMES if irregular else limits.same_extremes()
        rounding = limits.same_zero() * self._usual
        allowed = share * sizes + rounding
        units = sizes + rounding / limits.same_extremes()
        ys = np.reshape(attractor.ys, (len(attractor.ys), -1)) / units
        if irregular:
            half = len(ys) // 2
            gap = np.quantile(KDTree(ys[:half]).query(ys[half:])[0], limits.USUAL_GAP)
        else:
            gap = 0 if self._discrete else np.linalg.norm(np.diff(ys, axis=0), axis=1).max()
        reach = float(gap) + limits.same_extremes() * ys.shape[1] ** 0.5
        self._known.append(_Known(attractor, extremes, allowed, units, KDTree(ys), reach))


def _extremes(found: Attractor, batch: tuple[int, ...]) -> States:
    return np.stack([np.reshape(x, (*batch, -1)) for x in (found.minimum, found.maximum)], axis=-2)


def _matches(
    known: _Known, batch: Attractor, candidates: Bool[np.ndarray, " start"]
) -> Bool[np.ndarray, " start"]:
    near = np.abs(_extremes(batch, candidates.shape) - known.extremes) <= known.allowed
    same = candidates & np.asarray(batch.kind == known.attractor.kind) & near.all(axis=(1, 2))
    if same.any():
        probes = np.asarray(batch.ys)[:, :: batch.ys.shape[1] // limits.PROBES][same]
        distances = known.cloud.query(probes.reshape(*probes.shape[:2], -1) / known.units)[0]
        same[same] = np.median(distances, axis=1) <= known.reach
    return same
