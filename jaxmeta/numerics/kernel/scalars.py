"""Numbers of the generated code. Arithmetic on them writes instructions, unless all are known.

Each operation has XLA's meaning, for NaN and for integers that overflow too. Nothing is simplified
that could change a value: 0 * x stays, since x may be NaN.
"""

import functools
import operator
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmeta.numerics.kernel.code import UntranslatableError, current

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int64)
DOUBLE = np.dtype(np.float64)

_TYPES = {BOOL: "i1", np.dtype(np.float32): "float", DOUBLE: "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}


@functools.cache
def type_name(dtype: np.dtype, lanes: int = 1) -> str:
    if dtype not in _TYPES:
        raise UntranslatableError(f"the type {dtype}")
    return _TYPES[dtype] if lanes == 1 else f"<{lanes} x {_TYPES[dtype]}>"


def real_type(dtype: np.dtype) -> np.dtype:
    """That of each part of a complex number, or else the type itself."""
    return np.dtype(f"f{dtype.itemsize // 2}") if dtype.kind == "c" else dtype


def _operator(
    fold: Callable[[Any, Any], Any], floats: str, integers: str, neutral: int | None = None
) -> Callable[["Scalar", Any], Any]:
    """A method for two numbers of one type, from the instruction's name for each kind of type."""
    compares = "cmp" in integers
    commutes = fold in (operator.add, operator.mul, operator.or_, operator.xor)

    def method(a: "Scalar", other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        b = a.like(other)
        dtype = BOOL if compares else a.dtype
        if a.known is not None and b.known is not None:
            return constant(fold(a.known, b.known), dtype)
        if neutral is not None and b.known == neutral:
            return a
        if commutes and a.known == neutral:
            return b
        name = floats if a.dtype.kind == "f" else integers.format(sign=_sign_letter(a.dtype))
        return instruction(name + " {0}, {1.name}", dtype, a, b)

    return method


def _sign_letter(dtype: np.dtype) -> str:
    return "s" if dtype.kind == "i" else "u"


class Scalar:
    """A real number, an integer or a flag: one for all points, or a vector of `lanes`.

    `known` is its value, if that is known while the code is written.
    """

    __slots__ = ("dtype", "known", "lanes", "name", "type")
    # NumPy's numbers then leave mixed arithmetic to the methods here.
    __array_ufunc__ = None

    def __init__(self, name: str, dtype: np.dtype, lanes: int = 1, known: Any = None) -> None:
        self.name = name
        self.dtype = dtype
        self.lanes = lanes
        self.known = known
        self.type = type_name(dtype, lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("A generated number has no value yet. Use `when` or `where`.")

    def like(self, value: Any) -> "Scalar":
        """A Python number in this one's type."""
        return value if isinstance(value, Scalar) else constant(value, self.dtype)

    def spread(self, lanes: int) -> "Scalar":
        """As a vector, with the same in each lane unless it is one already."""
        if self.lanes == lanes:
            return self
        if self.known is not None:
            return Scalar(f"splat ({self})", self.dtype, lanes)
        kind = type_name(self.dtype, lanes)
        first = current().pure(f"insertelement {kind} poison, {self}, i32 0")
        shuffle = f"shufflevector {kind} {first}, {kind} poison, <{lanes} x i32> zeroinitializer"
        return Scalar(current().pure(shuffle), self.dtype, lanes)

    __add__ = __radd__ = _operator(operator.add, "fadd contract", "add", neutral=0)
    __sub__ = _operator(operator.sub, "fsub contract", "sub", neutral=0)
    __mul__ = __rmul__ = _operator(operator.mul, "fmul contract", "mul", neutral=1)
    __truediv__ = _operator(operator.truediv, "fdiv", "", neutral=1)
    __xor__ = _operator(operator.xor, "", "xor", neutral=0)
    __lt__ = _operator(operator.lt, "fcmp olt", "icmp {sign}lt")
    __le__ = _operator(operator.le, "fcmp ole", "icmp {sign}le")
    __gt__ = _operator(operator.gt, "fcmp ogt", "icmp {sign}gt")
    __ge__ = _operator(operator.ge, "fcmp oge", "icmp {sign}ge")
    equals = _operator(operator.eq, "fcmp oeq", "icmp eq")
    differs = _operator(operator.ne, "fcmp une", "icmp ne")
    _and = _operator(operator.and_, "", "and")
    _or = _operator(operator.or_, "", "or", neutral=0)
    # These four are for operands in range: no negative ones to divide, and no shift too long.
    __floordiv__ = _operator(operator.floordiv, "", "udiv", neutral=1)
    __mod__ = _operator(operator.mod, "", "urem")
    __lshift__ = _operator(operator.lshift, "", "shl", neutral=0)
    __rshift__ = _operator(operator.rshift, "", "lshr", neutral=0)

    def __rsub__(self, other: Any) -> "Scalar":
        return self.like(other) - self

    def __rtruediv__(self, other: Any) -> "Scalar":
        return self.like(other) / self

    def __and__(self, other: Any) -> "Scalar":
        other = self.like(other)
        for a, b in ((self, other), (other, self)):
            if a.dtype == BOOL and a.known is not None:
                return b if a.known else a
        return self._and(other)

    def __or__(self, other: Any) -> "Scalar":
        other = self.like(other)
        for a in (self, other):
            if a.dtype == BOOL and a.known:
                return a
        return self._or(other)

    def __invert__(self) -> "Scalar":
        return self ^ ~self.dtype.type(0)

    def __neg__(self) -> "Scalar":
        if self.known is not None:
            return constant(-self.known, self.dtype)
        return instruction("fneg {0}", self.dtype, self) if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Scalar":
        if self.dtype.kind == "f":
            return intrinsic("fabs", np.abs, self)
        return where(self < 0, -self, self)

    @property
    def real(self) -> "Scalar":
        return self

    @property
    def imag(self) -> "Scalar":
        return self.like(0)

    @property
    def parts(self) -> tuple["Scalar", ...]:
        return (self,)

    def conjugate(self) -> "Scalar":
        return self

    def astype(self, dtype: np.dtype) -> Any:
        source = self.dtype
        if dtype == source:
            return self
        if dtype.kind == "c":
            real = self.astype(real_type(dtype))
            return Complex(real, real.like(0))
        if dtype == BOOL:
            return self.differs(0)
        if source.kind == "f" and dtype.kind != "f":
            # This saturates, and gives 0 for NaN.
            name = f"llvm.fpto{_sign_letter(dtype)}i.sat.{_suffix(dtype, self.lanes)}"
            return call(f"{name}.{_suffix(source, self.lanes)}", dtype, self)
        if self.known is not None:
            return constant(self.known.astype(dtype), dtype)
        widens = source == BOOL or dtype.itemsize > source.itemsize
        if dtype.kind == "f":
            resize = "fpext" if widens else "fptrunc"
            name = resize if source.kind == "f" else f"{_sign_letter(source)}itofp"
        elif widens:
            name = "sext" if source.kind == "i" else "zext"
        else:
            name = "trunc" if dtype.itemsize < source.itemsize else "bitcast"
        return instruction(name + " {0} to {result}", dtype, self)

    def view(self, dtype: np.dtype) -> "Scalar":
        """The same bits as another type."""
        if self.known is not None:
            return constant(self.known.view(dtype), dtype)
        return instruction("bitcast {0} to {result}", dtype, self)

    def any(self) -> "Scalar":
        """Whether a flag is set in any lane."""
        if self.lanes == 1:
            return self
        bits = current().pure(f"bitcast {self} to i{self.lanes}")
        return Scalar(current().pure(f"icmp ne i{self.lanes} {bits}, 0"), BOOL)

    def lane(self, number: "Scalar") -> "Scalar":
        if self.lanes == 1:
            return self
        return Scalar(current().pure(f"extractelement {self}, {number}"), self.dtype)


class Complex:
    """A complex number, as two real ones."""

    __slots__ = ("imag", "real")
    __array_ufunc__ = None

    def __init__(self, real: Scalar, imag: Scalar) -> None:
        self.real = real
        self.imag = imag

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"c{2 * self.real.dtype.itemsize}")

    @property
    def lanes(self) -> int:
        return max(self.real.lanes, self.imag.lanes)

    @property
    def parts(self) -> tuple[Scalar, ...]:
        return self.real, self.imag

    def like(self, value: Any) -> "Complex":
        is_generated = isinstance(value, Scalar | Complex)
        return value.astype(self.dtype) if is_generated else constant(value, self.dtype)

    def astype(self, dtype: np.dtype) -> Any:
        if dtype.kind == "c":
            return Complex(*(x.astype(real_type(dtype)) for x in self.parts))
        return self.differs(0) if dtype == BOOL else self.real.astype(dtype)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __abs__(self) -> Scalar:
        return library("hypot", self.real, self.imag)

    def __add__(self, other: Any) -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: Any) -> "Complex":
        return self.like(other) - self

    def __mul__(self, other: Any) -> "Complex":
        a, b = self.parts
        if not isinstance(other, Complex):
            return Complex(a * other, b * other)
        c, d = other.parts
        return Complex(a * c - b * d, a * d + b * c)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Complex":
        """By Smith's (1962) formula, in which no square can overflow."""
        a, b = self.parts
        if not isinstance(other, Complex):
            return Complex(a / other, b / other)
        c, d = other.parts
        turned = abs(c) < abs(d)
        top = where(turned, Complex(b, -a), self)
        large, small = where(turned, Complex(d, -c), other).parts
        ratio = small / large
        quotient = top * Complex(ratio.like(1), -ratio) / (large + small * ratio)
        return where(large.equals(0), self / large.like(0), quotient)

    def __rtruediv__(self, other: Any) -> "Complex":
        return self.like(other) / self

    def equals(self, other: Any) -> Scalar:
        return self.real.equals(other.real) & self.imag.equals(other.imag)

    def differs(self, other: Any) -> Scalar:
        return ~self.equals(other)


Number = Any
"""A `Scalar` or a `Complex`."""


def joined(parts: list[Scalar]) -> Number:
    """The number that has these `parts`."""
    return parts[0] if len(parts) == 1 else Complex(*parts)


def constant(value: Any, dtype: np.dtype) -> Number:
    known = dtype.type(value)
    if dtype.kind == "c":
        return Complex(*(constant(x, real_type(dtype)) for x in (known.real, known.imag)))
    text = "0x" + struct.pack(">d", known).hex() if dtype.kind == "f" else str(int(known))
    return Scalar(text, dtype, known=known)


def instruction(template: str, dtype: np.dtype, *operands: Scalar) -> Scalar:
    """The result of an instruction. If any operand is a vector, all are made so."""
    lanes = max([x.lanes for x in operands])
    if lanes > 1:
        operands = tuple(x.spread(lanes) for x in operands)
    text = template.format(*operands, result=type_name(dtype, lanes))
    return Scalar(current().pure(text), dtype, lanes)


def where(flag: Scalar, a: Any, b: Any) -> Number:
    """`a` if the flag is set, and else `b`. One of them may be a Python number."""
    if isinstance(a, Complex) or isinstance(b, Complex):
        return Complex(where(flag, a.real, b.real), where(flag, a.imag, b.imag))
    a, b = (a, a.like(b)) if isinstance(a, Scalar) else (b.like(a), b)
    if flag.known is not None or a.name == b.name:
        return a if flag.known else b
    return instruction("select {0}, {1}, {2}", a.dtype, flag, a, b)


def _suffix(dtype: np.dtype, lanes: int) -> str:
    return f"v{lanes}" * (lanes > 1) + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"


def call(name: str, dtype: np.dtype, *operands: Scalar) -> Scalar:
    """A function that is defined elsewhere, and has no effect but its result."""
    lanes = max(x.lanes for x in operands)
    types = ", ".join(type_name(x.dtype, lanes) for x in operands)
    effects = "nounwind willreturn memory(none)"
    current().module.declare(f"{type_name(dtype, lanes)} @{name}({types}) {effects}")
    places = ", ".join(f"{{{i}}}" for i in range(len(operands)))
    return instruction(f"call {{result}} @{name}({places})", dtype, *operands)


def intrinsic(name: str, fold: Callable[..., Any], *operands: Scalar) -> Scalar:
    """One of LLVM's own functions, which NumPy knows as `fold`."""
    dtype = operands[0].dtype
    if all(x.known is not None for x in operands):
        return constant(fold(*(x.known for x in operands)), dtype)
    suffix = _suffix(dtype, max(x.lanes for x in operands))
    return call(f"llvm.{name}.{suffix}", dtype, *operands)


def library(name: str, *operands: Scalar) -> Scalar:
    """A function of C's mathematical library. It is called for each lane, in double precision."""
    code = current()
    lanes = max(x.lanes for x in operands)
    doubles = [x.astype(DOUBLE) for x in operands]
    if lanes == 1:
        return call(code.module.library + name, DOUBLE, *doubles).astype(operands[0].dtype)
    result = Scalar("poison", operands[0].dtype, lanes)
    for lane in (constant(i, INDEX) for i in range(lanes)):
        one = library(name, *(x.lane(lane) for x in operands))
        result = Scalar(code.pure(f"insertelement {result}, {one}, {lane}"), one.dtype, lanes)
    return result


def _extreme(name: str, fold: Callable[..., Any]) -> Callable[[Scalar, Any], Scalar]:
    def function(a: Scalar, b: Any) -> Scalar:
        b = a.like(b)
        if isinstance(a, Complex):
            raise UntranslatableError("the order of complex numbers")
        if a.dtype == BOOL:
            return a | b if name == "max" else a & b
        if a.dtype.kind == "f" and current().module.library:
            # A GPU's own instruction orders the zeros but drops NaN. LLVM would test for both.
            return where(a.equals(a) & b.equals(b), intrinsic(name + "num", fold, a, b), np.nan)
        if a.dtype.kind == "f":
            return intrinsic(name + "imum", fold, a, b)
        return intrinsic(_sign_letter(a.dtype) + name, fold, a, b)

    return function


maximum = _extreme("max", np.maximum)
minimum = _extreme("min", np.minimum)
sqrt = functools.partial(intrinsic, "sqrt", np.sqrt)
copysign = functools.partial(intrinsic, "copysign", np.copysign)


def is_finite(x: Number) -> Scalar:
    return functools.reduce(operator.and_, (abs(part) < np.inf for part in x.parts))
