"""Seeded programs made from every primitive that a kernel knows.

An operation is `(draw) -> array or arrays`, where `draw` picks earlier values and random settings.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

FLOATS = (np.float64, np.float32)
INTEGERS = (np.int32, np.int64, np.uint32, np.int8)
# Arrays below and above the size that is kept in registers, and with an axis of length 1.
SHAPES = ((), (3,), (30,), (2, 3), (1, 4), (6, 7), (2, 3, 5))


def awkward(rng, dtype, shape):
    """Ordinary numbers, with extreme ones among them."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind == "c":
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(dtype)
    if dtype.kind == "f":
        ordinary = rng.normal(size=shape) * 3
        extreme = rng.choice([np.nan, np.inf, -np.inf, 0, 1, -1, 2.5, -0.5, 1e30, 1e-30], shape)
    else:
        ordinary = rng.integers(-3 * (dtype.kind == "i"), 9, shape)
        extreme = rng.choice([np.iinfo(dtype).min, np.iinfo(dtype).max, 0, 100], shape)
    return np.where(rng.random(shape) < 0.15, extreme, ordinary).astype(dtype)


class Draw:
    def __init__(self, rng, values):
        self.rng = rng
        self.values = list(values)

    def one(self, options):
        return options[self.rng.integers(len(options))]

    def array(self, dtypes=FLOATS + INTEGERS, shape=None, rank=0):
        """An earlier value, recent ones most often, converted and cycled if none fits."""
        dtype = self.one(dtypes)
        shape = self.one([x for x in SHAPES if len(x) >= rank]) if shape is None else shape
        kin = [x for x in self.values if x.dtype == dtype and x.size]
        fitting = [x for x in kin if x.shape == shape] or kin
        x = fitting[-1 - min(self.rng.geometric(0.4) - 1, len(fitting) - 1)]
        return x if x.shape == shape else jnp.resize(x, shape)

    def like(self, x):
        return self.array([x.dtype], x.shape)

    def pair(self, dtypes=FLOATS + INTEGERS):
        x = self.array(dtypes)
        return x, self.array([x.dtype], self.one([x.shape, x.shape, ()]))

    def axis(self, x):
        return int(self.rng.integers(x.ndim))

    def axes(self, x):
        return tuple(int(i) for i in np.flatnonzero(self.rng.random(x.ndim) < 0.6))

    def index(self, shape=()):
        """Known or not, and often out of range."""
        if self.rng.random() < 0.3:
            return self.rng.integers(-4, 9, shape, np.int32)
        return self.array([np.int32], shape)

    def whole(self, x):
        """Floats whose sums and products are exact in any order, with NaN and infinities."""
        finite = jnp.isfinite(x)
        return jnp.where(finite, jnp.clip(jnp.round(x), -2, 2), x) if x.dtype.kind == "f" else x

    def mode(self):
        return self.one(["clip", "fill"])


def _unary(function, dtypes):
    return lambda d: function(d.array(dtypes))


def _binary(function, dtypes=FLOATS + INTEGERS):
    return lambda d: function(*d.pair(dtypes))


def _along_an_axis(function):
    def operation(d):
        x = d.whole(d.array(rank=1))
        return function(x, d.axis(x), d.one([False, True]))

    return operation


def _reduction(function, dtypes=FLOATS + INTEGERS):
    def operation(d):
        x = d.whole(d.array(dtypes, rank=1))
        return function(x, d.axes(x))

    return operation


def _selection(d):
    x = d.array(FLOATS + INTEGERS + (bool, complex))
    which = jnp.clip(d.array([np.int32], x.shape), 0, 2)
    return lax.select_n(which, x, d.like(x), d.like(x)), jnp.where(
        d.array([bool], ()), x, d.like(x)
    )


def _rearrangements(d):
    x = d.array((*FLOATS, np.int32, bool, complex), rank=1)
    axis = d.axis(x)
    order = tuple(d.rng.permutation(x.ndim))
    return (
        x.transpose(order),
        lax.reshape(x, (x.size,), order),
        lax.rev(x, d.axes(x)),
        jnp.expand_dims(x, axis).squeeze(axis),
        lax.broadcast_in_dim(x, (2, *x.shape), range(1, x.ndim + 1)),
        lax.slice_in_dim(x, x.shape[axis] // 3, None, 2, axis),
        jnp.concatenate([x, d.like(x)], axis),
        jnp.stack([x, d.like(x)], axis),
        *jnp.unstack(x, axis=axis)[-2:],
        *jnp.split(x, [1], axis),
        jnp.tile(x, 2),
        jnp.copy(lax.stop_gradient(lax.optimization_barrier(x))),
        lax.broadcasted_iota(np.int32, x.shape, axis),
    )


def _padding(d):
    x = d.array(rank=1)
    widths = [(int(d.rng.integers(-1, 3)), *map(int, d.rng.integers(3, size=2))) for _ in x.shape]
    return lax.pad(x, d.array([x.dtype], ()), widths)


def _windows(d):
    x = d.array((*FLOATS, np.int32, bool, complex), rank=1)
    shape = tuple(int(d.rng.integers(1, n + 1)) for n in x.shape)
    starts = [d.index() for _ in shape]
    update = d.array([x.dtype], shape)
    return lax.dynamic_slice(x, starts, shape), lax.dynamic_update_slice(x, update, starts)


def _gathers(d):
    x = d.array((*FLOATS, np.int32, bool, complex), rank=2)
    rows = d.index(d.one([(3,), (30,), (2, 3)]))
    return (
        x.at[rows].get(mode=d.mode()),
        x.at[:, rows].get(mode=d.mode()),
        x.at[rows, d.index(rows.shape)].get(mode=d.mode()),
        jnp.take_along_axis(x, d.index(x.shape), 1, mode=d.mode()),
    )


def _scatters(d):
    x = d.whole(d.array(rank=2))
    rows = d.index((3,))
    update = d.whole(d.array([x.dtype], (3, *x.shape[1:])))
    names = "add", "subtract", "multiply", "min", "max"
    mode = d.mode()
    return (
        *(getattr(x.at[rows], name)(update, mode=mode) for name in names),
        x.at[d.index()].set(update[0], mode=mode),
        x.at[d.index()].apply(jnp.negative, mode=mode),
        jax.vmap(lambda row, i: row.at[i].add(1, mode=mode))(x, d.index(x.shape[:1])),
    )


def _products(d):
    a = d.whole(d.array((np.float64, np.int32), d.one([(2, 3, 5), (3, 4, 14)])))
    b = d.whole(d.like(a))
    forms = "bij,bkj->bik", "bij,bij->b", "bij,bik->jk", "bij,bik->kbj", "bij,bij->"
    return jnp.einsum(d.one(forms), a, b)


def _sorting(d):
    x = d.array(rank=1)
    axis = d.axis(x)
    keys = d.array([bool], x.shape), x, d.array([np.int32], x.shape)
    flat = jnp.sort(x.ravel())
    return (
        *lax.sort(keys, axis, num_keys=2),
        jnp.argmax(x, axis),
        jnp.argmin(x, axis),
        jnp.searchsorted(flat, d.array([x.dtype], (3,)), d.one(["left", "right"])),
    )


def _state(d):
    """A small and a large array, and a step that changes each in place and from the other."""
    shared = d.whole(d.array([np.float64], (30,)))

    def step(i, state):
        small, large, other = state
        large = large.at[i].set(small.sum() - shared[i], mode="drop")
        return jnp.roll(small, 1) + other[i] - 1, other[::-1] if d.one([0, 1]) else other, large

    return tuple(d.whole(d.array([np.float64], x)) for x in [(3,), (30,), (30,)]), step


def _loop(d):
    state, step = _state(d)
    return lax.fori_loop(np.int32(0), jnp.clip(d.array([np.int32], ()), 0, 6), step, state)


def _nested_loops(d):
    state, step = _state(d)
    count = jnp.clip(d.array([np.int32], ()), 0, 5)

    def outer(i, state):
        state = lax.cond(state[0][0] > 0, lambda x: step(i, x), lambda x: x, state)
        return lax.fori_loop(i, count, step, state)

    return lax.fori_loop(np.int32(0), count, outer, state)


def _batched_loop(d):
    state, step = _state(d)
    counts = jnp.clip(d.array([np.int32], (3,)), 0, 4)
    return jax.vmap(lambda count: lax.fori_loop(np.int32(0), count, step, state))(counts)


def _branches(d):
    state, step = _state(d)
    branches = [lambda x: x, lambda x: step(2, x), lambda x: (x[0], x[2], x[1])]
    return *lax.switch(d.index(), branches, state), state[d.one([0, 1])]


def _scan(d):
    state, step = _state(d)
    items = d.index((3,))
    body = jax.checkpoint(lambda x, i: (step(i, x), x[d.one([0, 1])]))
    end, stack = lax.scan(body, state, jnp.asarray(items), reverse=d.one([False, True]))
    return *end, stack


def _shared_function(d):
    state, step = _state(d)
    shared = jax.jit(lambda x: step(1, step(2, step(3, x))))
    return shared(shared(state))


def _random(d):
    key = jax.random.fold_in(jax.random.key(d.array(INTEGERS[:2], ())), d.array([np.uint32], ()))
    keys = jax.random.split(key, 3)
    key = jax.random.wrap_key_data(jax.random.key_data(keys)[::-1])[d.index() % 3]
    shape = d.one(SHAPES)
    return [jax.random.bits(key, shape, x).astype(np.int64) for x in (np.uint32, np.uint64)]


def _complex(d):
    z = d.array([complex])
    w = d.like(z)
    functions = jnp.exp, jnp.log, jnp.sqrt, jnp.sign, jnp.conj, jnp.negative, abs
    parts = lax.complex(z.imag, w.real), z == w, z != z, z.astype(np.complex64)
    return z * w + z - w, z / w, z**3, *parts, *(f(z) for f in functions)


def _fourier(d):
    n = d.one([1, 6, 7, 16, 30])
    z = d.array([complex], (2, n))
    return (
        jnp.fft.fft(z),
        jnp.fft.ifft(z),
        jnp.fft.rfft(z.real),
        jnp.fft.irfft(z, 2 * n - d.one([0, 1])),
    )


def _conversion(d):
    x = d.array((*FLOATS, *INTEGERS, bool))
    return [x.astype(dtype) for dtype in (*FLOATS, *INTEGERS, bool, complex)]


def _named(names, wrap, *arguments):
    return {name: wrap(getattr(lax, name), *arguments) for name in names.split()}


EXACT = (
    _named("neg sign", _unary, FLOATS + INTEGERS)
    | _named("abs", _unary, FLOATS + INTEGERS[:2])
    | _named("floor ceil round is_finite", _unary, FLOATS)
    | _named("add sub max min rem eq ne lt le gt ge", _binary)
    | _named("bitwise_and bitwise_or bitwise_xor", _binary, (*INTEGERS, bool))
    | _named("div mul shift_left shift_right_logical shift_right_arithmetic", _binary, INTEGERS)
    | _named("cumsum cumprod cummax cummin", _along_an_axis)
    | _named("reduce_sum reduce_prod reduce_max reduce_min", _reduction)
    | _named("reduce_and reduce_or", _reduction, (bool, np.int32))
    | {
        "not": _unary(jnp.invert, (*INTEGERS, bool)),
        "to even": _unary(jnp.round, FLOATS),
        "bitcast": _unary(lambda x: lax.bitcast_convert_type(x, np.uint32), [np.int32]),
        "clamp": lambda d: lax.clamp(*(lambda x: (d.like(x), x, d.like(x)))(d.array())),
    }
    | {
        f.__name__[1:]: f
        for f in (
            *(_selection, _rearrangements, _padding, _windows, _gathers, _scatters, _products),
            *(_sorting, _loop, _nested_loops, _batched_loop, _branches, _scan, _shared_function),
            *(_random, _conversion),
        )
    }
)
"""Any two correct compilers give the same bits, so these can feed each other."""

_FUNCTIONS = """sqrt rsqrt cbrt square exp exp2 expm1 log log1p logistic sin cos tan asin acos atan
    sinh cosh tanh asinh acosh atanh erf erfc erf_inv"""
ROUNDED = (
    _named(_FUNCTIONS, _unary, FLOATS)
    | {f"{name} of floats": _binary(getattr(lax, name), FLOATS) for name in ("mul", "div", "atan2")}
    | {
        "pow": _binary(lambda x, y: abs(x) ** y, FLOATS),
        "polyval": _unary(lambda x: jnp.polyval(np.array([3, 0, 2, 0, 1], x.dtype), x), FLOATS),
        "log2": _unary(jnp.log2, FLOATS),
        "lgamma": _unary(lambda x: lax.lgamma(abs(x) + 3), FLOATS),
        "integer_pow": lambda d: d.array(FLOATS) ** d.one([-2, -1, 0, 3, 5]),
        "erf_inv within its range": _unary(lambda x: lax.erf_inv(jnp.sin(x) ** 5), FLOATS[:1]),
        "complex": _complex,
        "fourier": _fourier,
    }
)
"""These differ in their rounding, so their results are only compared."""

KINDS = [(dtype, shape) for dtype in (*FLOATS, *INTEGERS, bool, complex) for shape in ((), (6, 7))]


def program(seed, names):
    """A function of one array of each of the `KINDS`, which applies these operations in turn."""

    def function(*inputs):
        draw = Draw(np.random.default_rng(seed), inputs)
        results = {}
        for number, name in enumerate(names):
            found = jax.tree.leaves((EXACT | ROUNDED)[name](draw))
            if name in EXACT:
                draw.values += [x for x in found if x.dtype.kind != "c"]
            # What is not returned may be overwritten or fused.
            if name in ROUNDED or draw.rng.random() < 0.8:
                results[f"{number} {name}"] = found
        return results

    return function
