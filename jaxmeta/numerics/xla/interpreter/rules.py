"""What JAX's plain primitives do, for NumPy arrays with a last axis of lanes."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
from jax.extend.core import JaxprEqn
from jax.lax import FftType

from jaxmeta.numerics.xla.interpreter.block import Lanes, joined, lane_count
from jaxmeta.numerics.xla.parameters import understood

Function = Callable[..., Any]


def _chosen(which: Lanes, otherwise: Lanes, where_true: Lanes) -> Lanes:
    count = np.count_nonzero(which)
    if count == 0:
        return otherwise
    return where_true if count == which.size else np.where(which, where_true, otherwise)


def _complex(real: Lanes, imaginary: Lanes) -> Lanes:
    # A product with 1j would spread a NaN or an infinity to the other part.
    result = np.empty(np.broadcast_shapes(real.shape, imaginary.shape), np.result_type(real, 1j))
    result.real = real
    result.imag = imaginary
    return result


def _quotient(a: Lanes, b: Lanes) -> Lanes:
    """Of integers, rounded towards zero. Division by zero sets every bit, as in XLA."""
    return np.where(b == 0, ~np.zeros((), a.dtype), (a - np.fmod(a, b)) // b)


def _rank(x: Lanes) -> Lanes:
    """Integers in the total order of IEEE 754, which includes NaN. `searchsorted` compares so."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _shifted(x: Lanes, bits: Lanes) -> Lanes:
    signed = f"i{x.itemsize}"
    return (x.view(signed) >> bits.view(signed)).view(x.dtype)


_ELEMENTWISE: dict[str, Function] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "ceil": np.ceil,
    "clamp": lambda least, x, most: np.minimum(np.maximum(x, least), most),
    "complex": _complex,
    "conj": np.conj,
    "cos": np.cos,
    "eq": np.equal,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "imag": np.imag,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "real": np.real,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_right_arithmetic": _shifted,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}
# For complex numbers, XLA's branch cuts decide.
_REAL_ELEMENTWISE: dict[str, Function] = {
    "acos": np.arccos,
    "acosh": np.arccosh,
    "asin": np.arcsin,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "cbrt": np.cbrt,
    "cosh": np.cosh,
    "erf": lambda x: scipy.special.erf(x).astype(x.dtype, copy=False),
    "exp2": np.exp2,
    "log2": np.log2,
    "sinh": np.sinh,
    "tan": np.tan,
}


def elementwise(equation: JaxprEqn) -> Function | None:
    """The function of an equation that acts on each entry alone, and so broadcasts."""
    name = equation.primitive.name
    avals: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    dtype = avals[-1].dtype
    if (parameters := understood(equation)) is None:
        return None
    match name:
        case "convert_element_type":
            return _conversion(avals[0].dtype, dtype)
        case "bitcast_convert_type" if avals[0].dtype.itemsize == dtype.itemsize:
            return lambda x: x.view(dtype)
        case "integer_pow" if dtype.kind in "fc" or parameters["y"] <= np.iinfo(dtype).max:
            return lambda x: x ** parameters["y"]
        case "select_n" if avals[0].dtype == bool and len(equation.invars) == 3:
            return _chosen
        case "div":
            return np.divide if dtype.kind in "fc" else _quotient
        case _ if name in _REAL_ELEMENTWISE and dtype.kind == "f":
            return _REAL_ELEMENTWISE[name]
        case "pow" if dtype.kind == "f":
            return functools.partial(np.power, dtype=dtype)
        case "sign" if dtype.kind != "c":
            return np.sign
        case "rem" if dtype.kind != "f":
            # An integer's remainder by zero is XLA's to define.
            return lambda a, b: np.where(b == 0, a, np.fmod(a, b))
    return _ELEMENTWISE.get(name)


def _conversion(old: np.dtype, new: np.dtype) -> Function | None:
    if old.kind in "fc" and new.kind in "iu":
        # What is out of range is XLA's to define.
        return None
    if old.kind == "c" and new.kind != "c":
        return lambda x: x.real.astype(new)
    return lambda x: x.astype(new)


def reshaped(shape: Sequence[int]) -> Function:
    return lambda x: x.reshape(*shape, x.shape[-1])


def spread(shape: Sequence[int]) -> Function:
    """Broadcasting to the shape, if that is still to be done."""
    return lambda x: x if x.shape[:-1] == shape else np.broadcast_to(x, (*shape, x.shape[-1]))


def with_new_axes(rank: int, kept: Sequence[int]) -> Function:
    """All that `broadcast_in_dim` must do before the array meets another."""
    return operator.itemgetter(tuple(slice(None) if i in kept else None for i in range(rank)))


_REDUCTIONS = {
    "reduce_and": np.bitwise_and,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.bitwise_or,
    "reduce_prod": np.multiply,
    "reduce_sum": np.add,
}


_TRANSFORMS = {FftType.RFFT: np.fft.rfft, FftType.IRFFT: np.fft.irfft}


def structural(equation: JaxprEqn) -> Function | None:
    """The function of an equation that moves or combines the entries of whole arrays."""
    name = equation.primitive.name
    avals: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    shape = avals[-1].shape
    dtype = avals[-1].dtype
    if (given := understood(equation)) is None:
        return None
    match name:
        case "squeeze":
            return reshaped(shape)
        case "reshape" if given["dimensions"] is None:
            return reshaped(shape)
        case "transpose":
            return operator.methodcaller("transpose", (*given["permutation"], len(shape)))
        case "rev":
            return functools.partial(np.flip, axis=tuple(given["dimensions"]))
        case "slice":
            strides = given["strides"] or [1] * len(shape)
            slices = map(slice, given["start_indices"], given["limit_indices"], strides)
            return operator.itemgetter(tuple(slices))
        case "split":
            return lambda x: np.split(x, np.cumsum(given["sizes"])[:-1], given["axis"])
        case "unstack":
            return lambda x: np.moveaxis(x, given["axis"], 0) if given["axis"] else x
        case "concatenate":
            return lambda *parts: joined(parts, given["dimension"])
        case "stack":
            new_axis = (slice(None),) * given["axis"] + (None,)
            return lambda *parts: joined([x[new_axis] for x in parts], given["axis"])
        case "pad" if all(min(widths) >= 0 for widths in given["padding_config"]):
            return functools.partial(_padded, shape, given["padding_config"])
        case "iota":
            places = np.indices(shape, dtype)[given["dimension"]]
            return lambda: places[..., None]
        case "argmax" | "argmin":
            return lambda x: getattr(x, name)(given["axes"][0]).astype(dtype)
        case "fft" if given["fft_type"] in _TRANSFORMS and len(given["fft_lengths"]) == 1:
            transform = _TRANSFORMS[given["fft_type"]]
            return lambda x: transform(x, given["fft_lengths"][0], -2).astype(dtype)
        case "cumsum" if not given["reverse"]:
            return lambda x: x.cumsum(given["axis"], dtype)
        case "sort" if all(x.dtype.kind != "c" for x in avals[: given["num_keys"]]):
            return functools.partial(_sorted, given["dimension"], given["num_keys"])
        case "dot_general" if np.result_type(avals[0].dtype, avals[1].dtype) == dtype:
            return _product(avals[0].ndim, avals[1].ndim, given["dimension_numbers"])
    if name in _REDUCTIONS and math.prod(avals[0].shape):
        return functools.partial(_REDUCTIONS[name].reduce, axis=tuple(given["axes"]), dtype=dtype)
    return None


def _padded(shape: Sequence[int], widths: Any, x: Lanes, value: Lanes) -> Lanes:
    result = np.full((*shape, lane_count([x, value])), value)
    pairs = zip(shape, widths, strict=True)
    result[tuple(slice(low, n - high, gap + 1) for n, (low, high, gap) in pairs)] = x
    return result


def _sorted(axis: int, keys: int, *arrays: Lanes) -> list[Lanes]:
    full = np.broadcast_arrays(*arrays)
    order = np.lexsort(full[:keys][::-1], axis)
    return [np.take_along_axis(x, order, axis) for x in full]


def _product(first_rank: int, second_rank: int, dimension_numbers: Any) -> Function:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    a = list(range(first_rank))
    b = list(range(first_rank, first_rank + second_rank))
    for i, j in zip((*summed_a, *batch_a), (*summed_b, *batch_b), strict=True):
        b[j] = a[i]
    result = [*map(int, batch_a), *(i for i in a if i not in b), *(j for j in b if j not in a)]
    labels: list[Any] = [[*a, ...], [*b, ...], [*result, ...]]
    return lambda x, y: np.einsum(x, labels[0], y, labels[1], labels[2])
