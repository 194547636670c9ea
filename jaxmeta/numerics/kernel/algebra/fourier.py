"""The discrete Fourier transform of any length, by Stockham's form of the fast algorithm."""

import math

import numpy as np

from jaxmeta.numerics.kernel.arrays import (
    Array,
    Lazy,
    Stored,
    Type,
    as_number,
    empty,
    table,
)
from jaxmeta.numerics.kernel.flow import Cell, Index, count
from jaxmeta.numerics.kernel.scalars import INDEX, Number, minimum, real_type, where


def transform(x: Array, name: str, length: int) -> list[Array]:
    """NumPy's function of this name: fft, ifft, rfft or irfft."""
    dtype = np.result_type(x.dtype, np.complex64)
    inverse = name.startswith("i")

    def given(index: Index) -> Number:
        """An inverse is the conjugate of the transform of the conjugates."""
        if name != "irfft":
            return x[index].conjugate() if inverse else x[index].astype(dtype)
        i = as_number(index[0], INDEX)
        value = x[(minimum(i, length - i),)]
        return where(2 * i > length, value, value.conjugate())

    result = _forward(Lazy(Type((length,), dtype), given, [x], 4).copy())
    if name == "irfft":
        return [
            Lazy(Type((length,), real_type(dtype)), lambda i: result[i].real / length, [result], 1)
        ]
    kind = Type((length // 2 + 1 if name == "rfft" else length,), dtype)
    return [
        Lazy(kind, lambda i: result[i].conjugate() / length if inverse else result[i], [result], 2)
    ]


def _prime_factors(n: int) -> list[int]:
    least = next((p for p in range(2, math.isqrt(n) + 1) if n % p == 0), n)
    return [least, *_prime_factors(n // least)] if n > 1 else []


def _forward(x: Stored) -> Stored:
    """The transform, in the same memory. Each prime factor of the length takes one pass."""
    n = x.size
    # Two short tables give every root of unity.
    width = 1 << n.bit_length() // 2
    coarse, fine = (
        table(np.exp(-2j * np.pi / n * powers).astype(x.dtype))
        for powers in (np.arange(0, n, width), np.arange(width))
    )
    factors = table(np.array(_prime_factors(n), INDEX))
    y = empty(x.type)
    done = Cell.of(1)
    for stage in count(0, factors.size):
        radix = factors[stage]
        stride = done.value
        left = as_number(n, INDEX) // (stride * radix)
        for j in count(0, left):
            for q in count(0, radix):
                target = stride * (radix * j + q)
                for k in count(0, stride):
                    y[target + k] = 0
                for r in count(0, radix):
                    source = stride * (j + left * r)
                    power = q * source % n
                    root = coarse[power // width] * fine[power % width]
                    for k in count(0, stride):
                        y[target + k] += root * x[source + k]
        x.assign(y)
        done.value = stride * radix
    return x
