"""Primitives of linear algebra, as calls of the routines in `algebra` for one matrix at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import FftType

from jaxmeta.numerics.kernel.algebra import eigenvalues, elimination, fourier, orthogonal
from jaxmeta.numerics.kernel.arrays import Array, Type, empty
from jaxmeta.numerics.kernel.code import UntranslatableError
from jaxmeta.numerics.kernel.flow import indices
from jaxmeta.numerics.kernel.subroutines import called, in_each_lane
from jaxmeta.numerics.kernel.translation import rule


def _for_each(
    routine: Callable[..., Sequence[Array]],
    types: Sequence[Type],
    operands: Sequence[Array],
    rank: int = 2,
    in_lanes: bool = False,
    **options: Any,
) -> list[Array]:
    """The routine of each matrix, or vector, in a stack of them. Some also work `in_lanes`."""
    if not all(x.size for x in operands):
        raise UntranslatableError("an empty matrix")
    stack = operands[0].shape[:-rank]
    key = routine, *options.items()

    def body(*arrays: Array) -> Sequence[Array]:
        if not stack:
            return called(key, functools.partial(routine, **options), arrays)
        stored = [x.stored() for x in arrays]
        results = [empty(kind, max(x.lanes for x in arrays)) for kind in types]
        for i in indices(stack, np.inf):
            parts = called(key, functools.partial(routine, **options), [x.at(*i) for x in stored])
            for target, x in zip(results, parts, strict=True):
                target.at(*i).assign(x)
        return results

    return list(body(*operands)) if in_lanes else in_each_lane(body, operands, types)


@rule("lu")
def _lu(types: list[Type], A: Array) -> list[Array]:
    return _for_each(elimination.lu, types, [A], in_lanes=True)


@rule("lu_pivots_to_permutation")
def _permutation(kind: Type, pivots: Array, *, permutation_size: int) -> Array:
    return _for_each(elimination.permutation, [kind], [pivots], 1, size=permutation_size)[0]


@rule("triangular_solve")
def _triangular_solve(
    kind: Type,
    A: Array,
    B: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    form = elimination.Triangle(left_side, lower, transpose_a, conjugate_a, unit_diagonal)
    return _for_each(elimination.substituted, [kind], [A, B], in_lanes=True, form=form)[0]


@rule("qr")
def _qr(types: list[Type], A: Array, *, pivoting: bool, full_matrices: bool) -> list[Array]:
    if pivoting:
        raise UntranslatableError("QR factors with pivoting")
    return _for_each(orthogonal.qr, types, [A], full=full_matrices)


@rule("svd")
def _svd(types: list[Type], A: Array, *, full_matrices: bool, compute_uv: bool) -> list[Array]:
    return _for_each(orthogonal.svd, types, [A], full=full_matrices, vectors=compute_uv)


@rule("eig")
def _eig(
    types: list[Type],
    A: Array,
    *,
    compute_left_eigenvectors: bool,
    compute_right_eigenvectors: bool,
    enable_eigvec_derivs: bool = False,
) -> list[Array]:
    if compute_left_eigenvectors or compute_right_eigenvectors or A.dtype.kind == "c":
        raise UntranslatableError("eigenvectors, or a complex matrix's eigenvalues")
    return _for_each(eigenvalues.eigenvalues, types, [A])


@rule("fft")
def _fft(kind: Type, x: Array, *, fft_type: FftType, fft_lengths: Sequence[int]) -> Array:
    if len(fft_lengths) != 1:
        raise UntranslatableError("a Fourier transform along several axes")
    name = FftType(fft_type).name.lower()
    return _for_each(fourier.transform, [kind], [x], 1, name=name, length=fft_lengths[0])[0]
