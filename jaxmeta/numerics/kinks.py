"""Finding where a function has no derivative, although autodiff gives one."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.numerics.checks import is_traced, owned
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances import continuation as limits

Inputs = dict[str, Array]
Output = Float[Array, "*output"]


def kinked(
    function: Callable[[Inputs], Output], inputs: Inputs, value: Output, derivative: Inputs
) -> list[str]:
    """The arrays by whose single entries the function has different slopes on the two sides.

    Such a tie comes from a symmetry, so only arrays in which entries repeat are tried. Nothing is
    found under tracing, or in single precision.
    """
    if is_traced((inputs, value, derivative)) or value.dtype != np.float64:
        return []
    arrays = {name: np.asarray(x) for name, x in inputs.items()}
    names = [name for name, x in arrays.items() if len(np.unique(x[x != 0])) < np.count_nonzero(x)]
    centre = np.asarray(value)
    size = abs(centre).max(initial=0)
    for name in names:
        size += abs(np.asarray(derivative[name]) * arrays[name]).sum() / max(centre.size, 1)

    def bend(chosen: Sequence[str], step: float) -> float:
        """The slope ahead less the slope behind."""
        total = -2 * centre
        for signed in (step, -step):
            moved = {name: _shaken(arrays[name], signed) for name in chosen}
            total = total + np.asarray(function({**inputs, **moved}))
        return float(abs(total).max(initial=0)) / step

    def has_kink(chosen: Sequence[str]) -> bool:
        # A kink's bend stays as the step shrinks. That of a curve falls, and that of noise rises.
        try:
            coarse = bend(chosen, limits.KINK_STEP)
            if not coarse > limits.LEAST_KINK * size:
                return False
            return 1 / 2 < bend(chosen, limits.KINK_STEP / 10) / coarse < 2
        except ValueError:
            # An entry is at the end of its range, where it has only one side.
            return False

    if not (names and np.isfinite(size) and has_kink(names)):
        return []
    return [name for name in names if len(names) == 1 or has_kink([name])]


def _shaken(x: np.ndarray, step: float) -> Array:
    return owned(x * (1 + step * irregular(x.size).reshape(x.shape)))
