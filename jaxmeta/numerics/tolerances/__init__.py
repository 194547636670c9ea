"""Every tolerance and size limit of the core, each with its reason.

Most tolerances are powers of the rounding unit, so that they follow the precision that the user has
set. Those are called, as in `roots.converged_step()`. The values quoted are for float64.
"""

from collections.abc import Callable

import jax
import numpy as np

_EPSILON = {True: float(np.finfo(np.float64).eps), False: float(np.finfo(np.float32).eps)}


def epsilon() -> float:
    """The rounding unit of the precision that the user has set."""
    return _EPSILON[bool(jax.config.jax_enable_x64)]


def tiny() -> float:
    """The smallest float that has all its digits."""
    return float(np.finfo(np.float64 if jax.config.jax_enable_x64 else np.float32).tiny)


def noise() -> float:
    """Below this fraction of the largest, a pivot, singular value or eigenvalue is rounding.

    float32 has too few digits to spare two of them.
    """
    return epsilon() * (100 if jax.config.jax_enable_x64 else 10)


def precision(exponent: float, factor: float = 1.0) -> Callable[[], float]:
    """A tolerance of `factor` times the rounding unit to this power."""
    return lambda: factor * epsilon() ** exponent


def least_positive() -> float:
    """2e-302. At a million times the smallest float, a state times a slow rate is not yet zero."""
    return 1e6 * tiny()


def underflow() -> float:
    """1e-286. What is smaller comes from the least positive state, times any rate or unit."""
    return least_positive() / epsilon()


def least_size() -> float:
    """4e-139. A smaller state is no scale, since inner products divide by a scale's square."""
    return tiny() ** 0.45
