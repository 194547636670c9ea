"""Primitives that act on each entry by itself."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from jaxmeta.numerics.kernel.arrays import Array, Lazy, Registers, Type, generated
from jaxmeta.numerics.kernel.code import UntranslatableError
from jaxmeta.numerics.kernel.scalars import (
    BOOL,
    DOUBLE,
    INDEX,
    Complex,
    Number,
    Scalar,
    copysign,
    instruction,
    intrinsic,
    is_finite,
    library,
    maximum,
    minimum,
    sqrt,
    where,
)
from jaxmeta.numerics.kernel.translation import expanded, rule


def mapped(kind: Type, function: Callable[..., Number], *operands: Array, cost: int = 1) -> Array:
    """The function of each entry. Operands are stretched along axes of length 1."""
    if cost == 1 and all(isinstance(x, Registers) and x.size == kind.size for x in operands):
        return Registers(kind, list(map(function, *(x.entries for x in operands))))  # pyright: ignore[reportAttributeAccessIssue]
    arrays = [x if x.shape == kind.shape else _stretched(x, kind.shape) for x in operands]
    return generated(kind, lambda i: function(*[x[i] for x in arrays]), arrays, cost)


def _stretched(x: Array, shape: tuple[int, ...]) -> Array:
    x = x.computed()

    def entry(index: tuple[Any, ...]) -> Number:
        return x[tuple([i if n > 1 else 0 for i, n in zip(index, x.shape, strict=False)])]

    return Lazy(Type(shape, x.dtype), entry, [x], 0)


def _register(name: str, function: Callable[..., Number], complex_too: bool) -> None:
    @rule(name)
    def _(kind: Type, *operands: Array) -> Array:
        if not complex_too and any(x.dtype.kind == "c" for x in operands):
            raise UntranslatableError(f"{name} of complex numbers")
        return mapped(kind, function, *operands)


def _divided(a: Scalar, b: Scalar, name: str, by_zero: Any, overflowed: Any) -> Scalar:
    """An integer's quotient or remainder. XLA gives a value where the processor would trap."""
    overflows = a.equals(np.iinfo(a.dtype).min) & b.equals(~a.dtype.type(0))
    signed = a.dtype.kind == "i"
    safe = where(b.equals(0) | (overflows & signed), 1, b)
    result = instruction(f"{'s' if signed else 'u'}{name} {{0}}, {{1.name}}", a.dtype, a, safe)
    return where(b.equals(0), by_zero, where(overflows & signed, overflowed, result))


def _quotient(a: Number, b: Number) -> Number:
    return a / b if a.dtype.kind in "fc" else _divided(a, b, "div", ~a.dtype.type(0), a)


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    return library("fmod", a, b) if a.dtype.kind == "f" else _divided(a, b, "rem", a, 0)


def _shift(name: str) -> Callable[[Scalar, Scalar], Scalar]:
    def shifted(x: Scalar, places: Scalar) -> Scalar:
        last = 8 * x.dtype.itemsize - 1
        within = (places >= 0) & (places <= last)
        result = instruction(name + " {0}, {1.name}", x.dtype, x, where(within, places, last))
        return result if name == "ashr" else where(within, result, 0)

    return shifted


def _sign(x: Number) -> Number:
    if isinstance(x, Complex):
        return where(x.equals(0), x, x / abs(x))
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _exp(x: Number) -> Number:
    if isinstance(x, Complex):
        turned = Complex(library("cos", x.imag), library("sin", x.imag)) * _exp(x.real)
        return Complex(turned.real, where(x.imag.equals(0), 0, turned.imag))
    return library("exp", x) if x.lanes == 1 else _vector_exp(x.astype(DOUBLE)).astype(x.dtype)


def _vector_exp(x: Scalar) -> Scalar:
    """exp(x) = 2^k exp(r), with |r| < 0.35 and a Taylor series. The C library has no vectors."""
    # The first part of log 2 ends in so many zeros that its multiples are exact.
    head = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)
    tail = -4.2009150726810846e-11
    # Adding this rounds to a whole number, which then stands in the lowest bits.
    rounder = 1.5 * 2.0**52
    bounded = where(x < -746, -746, where(x > 710, 710, x))
    shifted = bounded * (1 / math.log(2)) + rounder
    k = shifted - rounder
    r = bounded - k * head - k * tail
    series = functools.reduce(lambda s, n: s * r + 1 / math.factorial(n), range(13, -1, -1), r * 0)
    # In two factors, 2^k reaches both overflow and underflow.
    biased = shifted.view(INDEX) - (np.float64(rounder).view(INDEX) - 2 * 1023)
    half = biased >> 1
    return series * (half << 52).view(DOUBLE) * ((biased - half) << 52).view(DOUBLE)


def _log(x: Number) -> Number:
    if isinstance(x, Complex):
        # Near the unit circle, the modulus itself has lost the digits of its logarithm.
        large, small = maximum(*map(abs, x.parts)), minimum(*map(abs, x.parts))
        ratio = where(large.equals(small), 1, small / large)
        size = library("log", large) + library("log1p", ratio * ratio) * 0.5
        return Complex(size, library("atan2", x.imag, x.real))
    return library("log", x)


def _sqrt(x: Number) -> Number:
    if not isinstance(x, Complex):
        return sqrt(x)
    larger = sqrt(abs(x) * 0.5 + abs(x.real) * 0.5)
    smaller = where(larger.equals(0), 0, abs(x.imag) / (2 * larger))
    right = x.real >= 0
    imaginary = where(right, smaller, larger)
    return Complex(where(right, larger, smaller), where(x.imag < 0, -imaginary, imaginary))


def _power(x: Scalar, y: Scalar) -> Scalar:
    if x.dtype.kind != "f":
        raise UntranslatableError("a power of an integer")
    return x * x if y.known == 2 else library("pow", x, y.astype(x.dtype))


def _rank(x: Scalar) -> Scalar:
    """An integer in IEEE's total order of floats, where -0 < 0 and NaN comes after infinity."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(np.dtype(f"i{x.dtype.itemsize}"))
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _selected(which: Scalar, *cases: Number) -> Number:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        chosen = where(which >= i, case, chosen)
    return chosen


_OF_ANY_NUMBERS = {
    "abs": abs,
    "add": operator.add,
    "add_any": operator.add,
    "div": _quotient,
    "eq": lambda a, b: a.equals(b),
    "exp": _exp,
    "imag": lambda x: x.imag,
    "log": _log,
    "mul": operator.mul,
    "ne": lambda a, b: a.differs(b),
    "neg": operator.neg,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "real": lambda x: x.real,
    "sign": _sign,
    "sqrt": _sqrt,
    "square": lambda x: x * x,
    "sub": operator.sub,
}
_IN_THE_LIBRARY = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 expm1 lgamma
    log1p log2 sin sinh tan tanh"""
_OF_REAL_NUMBERS = {
    "and": operator.and_,
    "ceil": functools.partial(intrinsic, "ceil", np.ceil),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "complex": Complex,
    "floor": functools.partial(intrinsic, "floor", np.floor),
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": is_finite,
    "le": operator.le,
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "lt": operator.lt,
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "max": maximum,
    "min": minimum,
    "not": operator.invert,
    "or": operator.or_,
    "pow": _power,
    "rem": _remainder,
    "rsqrt": lambda x: 1 / sqrt(x),
    "shift_left": _shift("shl"),
    "shift_right_arithmetic": _shift("ashr"),
    "shift_right_logical": _shift("lshr"),
    "xor": operator.xor,
} | {name: functools.partial(library, name) for name in _IN_THE_LIBRARY.split()}

for _name, _function in (_OF_ANY_NUMBERS | _OF_REAL_NUMBERS).items():
    _register(_name, _function, _name in _OF_ANY_NUMBERS)


@rule("select_n")
def _select(kind: Type, which: Array, *cases: Array) -> Array:
    # A choice that is known copies nothing, however large the cases are.
    if not which.shape and which.dtype == BOOL and (known := which[()].known) is not None:
        return cases[-1] if known else cases[0]
    return mapped(kind, _selected, which, *cases)


@rule("convert_element_type")
def _convert(kind: Type, x: Array, *, new_dtype: Any) -> Array:
    return x if x.dtype == kind.dtype else mapped(kind, lambda a: a.astype(kind.dtype), x)


@rule("bitcast_convert_type")
def _bitcast(kind: Type, x: Array, *, new_dtype: Any) -> Array:
    if x.shape != kind.shape:
        raise UntranslatableError("a bitcast between types of different sizes")
    return mapped(kind, lambda a: a.view(kind.dtype), x)


@rule("conj")
def _conjugate(kind: Type, x: Array, *, input_dtype: Any) -> Array:
    return mapped(kind, lambda a: a.astype(kind.dtype).conjugate(), x)


@rule("integer_pow")
def _integer_power(kind: Type, x: Array, *, y: int) -> Array:
    def power(a: Number, n: int) -> Number:
        if n < 2:
            return a if n else a.like(1)
        return power(a * a, n // 2) * a if n % 2 else power(a * a, n // 2)

    return mapped(kind, lambda a: power(a, y) if y >= 0 else 1 / power(a, -y), x)


@rule("polynomial")
def _polynomial(kind: Type, x: Array, *coefficients: Array, unroll: int = 0) -> Array:
    def horner(a: Number, *falling: Number) -> Number:
        return functools.reduce(lambda total, term: total * a + term, falling)

    return mapped(kind, horner, x, *coefficients[::-1], cost=2 * len(coefficients))


@rule("round")
def _round(kind: Type, x: Array, *, rounding_method: int) -> Array:
    def to_even(a: Scalar) -> Scalar:
        return intrinsic("rint", np.rint, a)

    def away_from_zero(a: Scalar) -> Scalar:
        is_tie = abs(a - to_even(a)).equals(0.5)
        return where(is_tie, a + copysign(a.like(0.5), a), to_even(a))

    return mapped(kind, to_even if rounding_method else away_from_zero, x)


@rule("erf_inv")
def _inverse_error_function(kind: Type, x: Array) -> Array:
    def by_normal_quantile(x: Any) -> Any:
        # Near zero, 1 - |x| has lost digits that a short series keeps.
        series = x * (1 + x**2 * (np.pi / 12 + x**2 * (7 * np.pi**2 / 480))) * (np.pi**0.5 / 2)
        tail = -jnp.sign(x) * jax.scipy.special.ndtri((1 - abs(x)) / 2) / 2**0.5
        return jnp.where(abs(x) < jnp.finfo(x.dtype).eps ** (1 / 7), series, tail)

    return expanded(by_normal_quantile, [x])[0]
