"""JAX's linear algebra for small matrices, which LAPACK would take in turn."""

import functools
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxmeta.numerics.xla.interpreter.block import Lanes, lane_count
from jaxmeta.numerics.xla.interpreter.rules import Function


def algebra(equation: JaxprEqn) -> Function | None:
    """The function of an equation that factorises or solves."""
    given = equation.params
    avals: list[Any] = [x.aval for x in equation.invars]
    match equation.primitive.name:
        case "eig" if len(equation.outvars) == 1:
            return _eigenvalues
        case "lu" if 0 < avals[0].shape[-1] == avals[0].shape[-2]:
            return _lu
        case "triangular_solve" if given["left_side"]:
            return functools.partial(_substituted, **given)
    return None


def _eigenvalues(A: Lanes) -> list[Lanes]:
    """By LAPACK however many there are, since a user's function may rely on their order."""
    matrices = np.moveaxis(A, -1, 0)
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.full(matrices.shape[:-1], complex(np.nan, np.nan), np.result_type(A, 1j))
    values[finite] = np.linalg.eigvals(matrices[finite])
    return [np.ascontiguousarray(np.moveaxis(values, 0, -1))]


# `small.elimination.lu` masks whole matrices to suit XLA, and takes 3 to 6 times as long on NumPy.
def _lu(A: Lanes) -> list[Lanes]:
    """Gaussian elimination with partial pivoting, as `jax.lax.linalg.lu`."""
    A = A.copy()
    n = A.shape[-2]
    order = np.empty(A[..., 0, :].shape, np.int32)
    order[...] = np.arange(n)[:, None]
    pivots = order.copy()
    for k in range(n - 1):
        sizes = _pivot_sizes(A[..., k:, k, :])
        largest = sizes == sizes.max(axis=-2, keepdims=True)
        waiting = ~largest[..., 0, :]
        for i in k + np.flatnonzero(np.moveaxis(largest, -2, 0).reshape(n - k, -1).any(axis=1)):
            if (chosen := waiting & largest[..., i - k, :]).any():
                _exchange(A[..., k, :, :], A[..., i, :, :], chosen[..., None, :])
                _exchange(order[..., k, :], order[..., i, :], chosen)
                np.copyto(pivots[..., k, :], int(i), where=chosen)
                waiting &= ~chosen
        pivot = A[..., k, None, k, :]
        A[..., k + 1 :, k, :] /= np.where(pivot == 0, 1, pivot)
        A[..., k + 1 :, k + 1 :, :] -= A[..., k + 1 :, k, None, :] * A[..., k, None, k + 1 :, :]
    return [A, pivots, order]


def _pivot_sizes(x: Lanes) -> Lanes:
    """As LAPACK measures them."""
    return abs(np.real(x)) + abs(np.imag(x)) if x.dtype.kind == "c" else abs(x)


def _exchange(a: Lanes, b: Lanes, where: Lanes) -> None:
    first = np.where(where, b, a)
    np.copyto(b, a, where=where)
    a[...] = first


def _substituted(
    A: Lanes,
    B: Lanes,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Lanes:
    """The solution of A X = B for a triangular A."""
    A = A.swapaxes(-3, -2) if transpose_a else A
    A = A.conj() if conjugate_a else A
    X = np.empty((*B.shape[:-1], lane_count([A, B])), B.dtype)
    X[...] = B
    n = A.shape[-2]
    downwards = lower != transpose_a
    for k in range(n) if downwards else reversed(range(n)):
        if not unit_diagonal:
            X[..., k, :, :] /= A[..., k, k, None, :]
        rest = slice(k + 1, n) if downwards else slice(k)
        X[..., rest, :, :] -= A[..., rest, k, None, :] * X[..., k, None, :, :]
    return X
