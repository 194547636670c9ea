"""The largest Lyapunov exponent, by following one small change (Benettin et al. 1980)."""

from jaxtyping import Array

from jaxmeta.analysis.long_run.motion import Motion
from jaxmeta.numerics.backend import Scalar, Vector, scan, xp
from jaxmeta.numerics.tolerances import attractors as limits


def largest_exponent(motion: Motion, y: Vector, stretch: Scalar, count: int) -> Scalar:
    """The mean growth rate over `count` stretches of time, after a tenth as many to align."""
    scale = motion.system.magnitudes(y, motion.system.sizes)

    def advance(state: tuple[Vector, Vector], _: Array) -> tuple[tuple[Vector, Vector], Scalar]:
        y, change = state
        y, changes = motion.carried(y, change[None], stretch, limits.watch_rtol())
        growth = xp.linalg.norm(changes[0] / scale)
        return (y, changes[0] / growth), xp.log(growth)

    start = y, motion.disturbance(scale)
    logarithms = scan(advance, start, xp.arange(count + count // 10))[1]
    return logarithms[count // 10 :].mean() / stretch
