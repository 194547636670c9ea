"""Eigenvalues by Francis's double-shift QR iteration, for a batch along the last axis.

The method is that of Golub & Van Loan (2013), section 7.5. Masks take the place of its branches.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.numerics.small import total

Matrices = Float[Array, "n n lanes"]
Lanes = Float[Array, " lanes"]
Flags = Bool[Array, " lanes"]

# Beyond this size, the program takes too long to compile for what it gains.
LARGEST = 4
_MOST_SWEEPS = 30
_fence = jax.lax.optimization_barrier


def eigenvalues(A: Matrices) -> tuple[Complex[Array, "n lanes"], Flags]:
    """Those of each matrix, by falling real part, and the lanes in which to trust them."""
    n = len(A)
    # A row or column that stands alone is left to a solver that permutes, and so is exact there.
    linked = (A != 0) & ~np.eye(n, dtype=bool)[..., None]
    trusted = (linked.any(axis=0) & linked.any(axis=1)).all(axis=0)
    A, trusted = _balanced(A, trusted & jnp.isfinite(A).all(axis=(0, 1)))
    size = _fence(_largest(jnp.abs(A).reshape(n * n, -1)))
    H = _fence(A / size)
    for k in range(1, n - 1):
        H = _reflected(H, list(H[k:, k - 1]), k)

    values, paired, second = [], jnp.zeros_like(trusted), jnp.zeros_like(H[0, :2])
    for m in range(n, 1, -1):
        H = _tidied(H[:m, :m])
        if m > 2:
            H, failed = _deflated(H, trusted & ~paired)
            trusted &= ~failed
        upper, lower, imaginary = _last_pair(H)
        starts = ~paired & (H[-1, -2] != 0)
        own = jnp.stack([jnp.where(starts, upper, H[-1, -1]), jnp.where(starts, imaginary, 0)])
        values.append(jnp.where(paired, second, own))
        paired, second = starts, jnp.stack([lower, -imaginary])
    values.append(jnp.where(paired, second, jnp.stack([H[0, 0], 0 * size])))
    real, imaginary = _in_order(_fence(jnp.stack(values) * size)).swapaxes(0, 1)
    return jax.lax.complex(real, imaginary), trusted & jnp.isfinite(real + imaginary).all(axis=0)


def _largest(x: Float[Array, "n lanes"]) -> Lanes:
    return functools.reduce(jnp.maximum, x)


def _balanced(A: Matrices, wanted: Flags) -> tuple[Matrices, Flags]:
    """A similar matrix whose rows are about as large as its columns, and where that was reached."""
    places = np.arange(len(A))[:, None]

    def uneven(A: Matrices) -> Flags:
        ratios = total(jnp.abs(A)) / total(jnp.abs(A).swapaxes(0, 1))
        return wanted & ~(_largest(jnp.maximum(ratios, 1 / ratios)) < 3)

    def even_out(step: Array, carry: tuple[Matrices, Flags]) -> tuple[Matrices, Flags]:
        (A, active), here = carry, places == step
        row, column = (total(jnp.where(here, 0, jnp.abs(x))) for x in (A[step], A[:, step]))
        units = jnp.where(here, _fence(jnp.where(active, jnp.sqrt(row / column), 1)), 1)
        return A * (units / units[:, None]), active

    def sweep(carry: tuple[Matrices, Flags, int]) -> tuple[Matrices, Flags, int]:
        A = jax.lax.fori_loop(0, len(places), even_out, carry[:2])[0]
        return A, uneven(A), carry[2] + 1

    A, failed, _ = jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[2] < _MOST_SWEEPS), sweep, (A, uneven(A), 0)
    )
    return A, wanted & ~failed


def _reflected(H: Matrices, x: Sequence[Lanes], first: int) -> Matrices:
    """P H P, for the reflection P that turns `x`, placed from row `first` on, into one entry."""
    precision, rows = jnp.finfo(H.dtype), range(first, first + len(x))
    x = list(_fence(jnp.stack(x)))
    tail = total(entry * entry for entry in x[1:])
    norm = _fence(jnp.copysign(jnp.sqrt(x[0] * x[0] + tail), x[0]))
    weight = jnp.where(tail > precision.tiny / precision.eps, 1 / (norm * (norm + x[0])), 0)
    zero = jnp.zeros_like(norm)
    v = jnp.stack([*[zero] * first, x[0] + norm, *x[1:], *[zero] * (len(H) - rows.stop)])
    v, weight = _fence((v, weight))
    left = _fence(weight * total(v[i] * H[i] for i in rows))
    right = total(H[:, i] * v[i] for i in rows) - total(left[i] * v[i] for i in rows) * v
    return _fence(H - v[:, None] * left - _fence(weight * right)[:, None] * v)


def _tidied(H: Matrices) -> Matrices:
    """With zeros below the subdiagonal, and on it wherever it is rounding."""
    eps, n = jnp.finfo(H.dtype).eps, len(H)
    diagonal = _fence(jnp.stack([jnp.abs(H[i, i]) for i in range(n)]))
    depth = (np.arange(n)[:, None] - np.arange(n))[..., None]
    negligible = jnp.abs(H) <= eps * (diagonal[:, None] + diagonal + eps**0.5)
    return jnp.where((depth > 1) | ((depth == 1) & negligible), 0, H)


def _last_pair(H: Matrices) -> tuple[Lanes, Lanes, Lanes]:
    """The last 2 x 2 block's real parts, the second nearer the corner, and its imaginary part."""
    half, product = (H[-2, -2] - H[-1, -1]) / 2, H[-2, -1] * H[-1, -2]
    square = half * half + product
    root, real = _fence(jnp.sqrt(jnp.abs(square))), square > 0
    far = jnp.where(real, half + jnp.copysign(root, half), half)
    near = jnp.where(real, -product / far, half)
    return H[-1, -1] + far, H[-1, -1] + near, jnp.where(real, 0, root)


def _deflated(H: Matrices, wanted: Flags) -> tuple[Matrices, Flags]:
    """Iterate until the last row or two stand apart. Also returns where that has failed."""
    n = len(H)

    def unsplit(H: Matrices) -> Flags:
        return wanted & (H[-1, -2] != 0) & (H[-2, -3] != 0)

    def sweep(carry: tuple[Matrices, Flags, Array]) -> tuple[Matrices, Flags, Array]:
        H, active, count = carry
        _, real, imaginary = _last_pair(H)
        # An odd shift now and then breaks the symmetries at which the iteration stands still.
        real += jnp.where(count % 10 == 9, 0.75 * (jnp.abs(H[-1, -2]) + jnp.abs(H[-2, -3])), 0)
        # The bulge starts below the last zero on the subdiagonal.
        start = 0
        for k in range(1, n - 2):
            start = jnp.where(H[k, k - 1] == 0, k, start)
        start, real, imaginary = _fence((jnp.where(active, start, n), real, imaginary))
        for k in range(n - 1):
            x = [jnp.where(start < k, entry, 0) for entry in H[k : k + 3, max(k - 1, 0)]]
            if k < n - 2:
                a, b, below = H[k, k] - real, H[k + 1, k + 1] - real, H[k + 1, k]
                head = a * a + imaginary * imaginary + H[k, k + 1] * below
                column = head, below * (a + b), below * H[k + 2, k + 1]
                x = [jnp.where(start == k, *pair) for pair in zip(column, x, strict=True)]
            H = _reflected(H, x, k)
        H = _fence(_tidied(H))
        return H, unsplit(H), count + 1

    return jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[2] < _MOST_SWEEPS),
        sweep,
        (H, unsplit(H), jnp.int32(0)),
    )[:2]


def _in_order(values: Float[Array, "n 2 lanes"]) -> Float[Array, "n 2 lanes"]:
    """By falling real part, and then by falling imaginary part."""
    places, (real, imaginary) = np.arange(len(values))[:, None], values.swapaxes(0, 1)
    ranks = total(
        ((a > real) | (a == real) & ((b > imaginary) | (b == imaginary) & (i < places))).astype(int)
        for i, (a, b) in enumerate(values)
    )
    pairs = zip(_fence(ranks), values, strict=True)
    return total(jnp.where(rank == places[..., None], value, 0) for rank, value in pairs)
