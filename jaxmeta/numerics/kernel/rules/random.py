"""JAX's random keys and bits, by the Threefry-2x32 cipher of Salmon et al. (2011)."""

import math
from typing import Any

import jax
import numpy as np

from jaxmeta.numerics.kernel.arrays import Array, Type, as_number, generated
from jaxmeta.numerics.kernel.code import UntranslatableError
from jaxmeta.numerics.kernel.flow import Index
from jaxmeta.numerics.kernel.rules.elementwise import mapped
from jaxmeta.numerics.kernel.scalars import Scalar
from jaxmeta.numerics.kernel.translation import KEY, rule

_WORD = np.dtype(np.uint32)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_INSTRUCTIONS = 120


def _key(first: Scalar, second: Scalar) -> Scalar:
    return first.astype(KEY) | second.astype(KEY) << 32


def _words(key: Scalar) -> tuple[Scalar, Scalar]:
    return key.astype(_WORD), (key >> 32).astype(_WORD)


def _enciphered(key: Scalar, counter: Scalar) -> tuple[Scalar, Scalar]:
    first, second = _words(key)
    schedule = first, second, first ^ second ^ _PARITY
    low, high = _words(counter)
    x = high + first
    y = low + second
    for block in range(1, 6):
        for places in _ROTATIONS[(block - 1) % 2]:
            x += y
            y = (y << places | y >> (32 - places)) ^ x
        x += schedule[block % 3]
        y += schedule[(block + 1) % 3] + block
    return x, y


def _counted(kind: Type, keys: Array, result: Any) -> Array:
    """The `result` of two random words, for each place in the axes that follow the keys' own."""
    if not jax.config.jax_threefry_partitionable:
        raise UntranslatableError("JAX's older way to count random numbers")
    keys = keys.computed()
    rank = len(keys.shape)

    def entry(index: Index) -> Scalar:
        place = sum(i * math.prod(kind.shape[k + 1 :]) for k, i in enumerate(index) if k >= rank)
        return result(*_enciphered(keys[index[:rank]], as_number(place, KEY)))

    return generated(kind, entry, [keys], _INSTRUCTIONS)


@rule("random_split")
def _split(kind: Type, keys: Array, *, shape: Any) -> Array:
    return _counted(kind, keys, _key)


@rule("random_bits")
def _bits(kind: Any, keys: Array, *, bit_width: int, shape: Any, num_streams: int = 1) -> Any:
    if num_streams != 1:
        raise UntranslatableError("several streams of random bits")
    if isinstance(kind, list):
        # From jax 0.12 on there is a result for each stream.
        return [_bits(kind[0], keys, bit_width=bit_width, shape=shape)]
    if bit_width == 64:
        return _counted(kind, keys, lambda x, y: _key(y, x))
    return _counted(kind, keys, lambda x, y: (x ^ y).astype(kind.dtype))


@rule("random_fold_in")
def _fold_in(kind: Type, keys: Array, data: Array) -> Array:
    def folded(key: Scalar, number: Scalar) -> Scalar:
        return _key(*_enciphered(key, number.astype(_WORD).astype(KEY)))

    return mapped(kind, folded, keys, data, cost=_INSTRUCTIONS)


@rule("random_seed")
def _seed(kind: Type, seeds: Array, *, impl: Any) -> Array:
    unsigned = np.dtype(f"u{max(seeds.dtype.itemsize, 4)}")
    return mapped(kind, lambda x: _key(*_words(x.astype(unsigned).astype(KEY))[::-1]), seeds)


@rule("random_wrap")
def _wrap(kind: Type, words: Array, *, impl: Any) -> Array:
    return generated(kind, lambda i: _key(words[(*i, 0)], words[(*i, 1)]), [words], 4)


@rule("random_unwrap")
def _unwrap(kind: Type, keys: Array) -> Array:
    keys = keys.computed()
    return generated(
        kind, lambda i: (keys[i[:-1]] >> as_number(32 * i[-1], KEY)).astype(_WORD), [keys], 2
    )
