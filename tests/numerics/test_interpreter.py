"""The NumPy interpreter beside XLA, which runs the same functions under `vmap`."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.numerics.xla.interpreter import block, delegation
from jaxmeta.numerics.xla.interpreter.block import OutOfTimeError, time_limit
from jaxmeta.numerics.xla.interpreter.translation import interpreted
from jaxmeta.numerics.xla.staging import Program

POINTS = 23
FIXED = np.random.default_rng(0).normal(size=(4, 4))
AWKWARD = np.array([0.0, -0.0, np.nan, np.inf, -np.inf, 1.0, -1.0, 2.5])


def on_numpy(function, *columns):
    closed = jax.make_jaxpr(function)(*(x[0] for x in columns))
    program = interpreted(Program.of(closed), closed.consts)
    return program and program(columns)


def assert_agrees(function, *columns, tolerance=1e-11):
    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(*columns))
    for found, right in zip(on_numpy(function, *columns), expected, strict=True):
        assert (found.shape, found.dtype) == (right.shape, right.dtype)
        assert_allclose(found, right, rtol=tolerance, atol=tolerance / 100)


def arithmetic(A, i):
    x = A[0]
    z = x + 1j * A[1]
    return (
        [f(x) for f in (jnp.exp, jnp.expm1, jnp.sin, jnp.cos, jnp.tanh, jnp.arcsinh, jnp.arctan)],
        [f(abs(x)) for f in (jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.ceil, jnp.floor)],
        [abs(x) ** A[1], x**-2, x ** i[0], x % 0.3, jax.nn.sigmoid(x), lax.clamp(-0.5, x, 0.5)],
        [i // 2, i % 3, lax.rem(i, i[::-1]), i & 5, ~i, i >> 1, i.astype(float), x.astype(int)],
        [z.conj() * z, abs(z), jnp.exp(z), jnp.sqrt(z), A @ z, jnp.sign(z), special.erf(x)],
        [jnp.fft.rfft(A), jnp.fft.irfft(z, 6), jnp.fft.irfft(z, 7), jnp.fft.fft(z)],
    )


def rearrangements(A, i):
    return (
        [A.T, A[::-1], A[1:, ::2], A.reshape(2, 8), jnp.tile(A[0], (3, 2)), jnp.roll(A, 1, 0)],
        [
            jnp.stack([A, FIXED], 1),
            jnp.c_[A, FIXED],
            jnp.split(A, [1, 3], 1),
            jnp.unstack(A, axis=1),
        ],
        [lax.pad(A, A[0, 0], [(1, 2, 1), (0, 1, 0)]), lax.pad(A, 0.0, [(-1, 0, 0), (0, 0, 0)])],
        [A.sum(0), A.prod(), A.max(1), A.min(), (A > 0).any(0), (A > -2).all(), A[:0].sum(0)],
        [A.argmax(0), A.argmin(1), A.cumsum(1), jnp.sort(A, 0), jnp.lexsort((A[0], i % 2))],
        [jnp.diag(A), jnp.triu(A), jnp.broadcast_to(A[0], (2, 3, 4)).sum(1), jnp.c_[A[:, :0], A]],
        [
            A @ FIXED,
            jnp.einsum("ij,ik->ikj", A, A),
            jnp.einsum("ij,ji", A, FIXED),
            A[:, :0] @ A[:0],
        ],
    )


def indices(A, i):
    # The indices repeat, and reach past both ends.
    return (
        [A[i], A[:, i], A[i, i[::-1]], jnp.asarray(FIXED)[i[0]], A[np.array([3, 0, 0])]],
        [A.at[i].get(mode="fill"), A.at[:, i].get(mode="clip"), jnp.take(i, i, fill_value=7)],
        [jnp.take_along_axis(A, i[:, None] % 4, 1), jax.vmap(lambda row, j: row[j])(A, i)],
        [lax.dynamic_slice(A, i[:2], (2, 3)), lax.dynamic_update_slice(A, A[:2, :3], i[2:])],
        [A.at[i].add(A), A.at[:, i].add(1.0, mode="clip"), A.at[i[0], 1:].set(A[0, 1:])],
        [jax.ops.segment_sum(A, i, 3), jax.vmap(lambda row, j: row.at[j].set(9))(A, i)],
        [jnp.searchsorted(jnp.sort(i), i, "right"), jnp.interp(A, np.arange(4) - 1.5, A[0])],
        [A.at[i[0]].apply(jnp.sin), (A > 0).at[i].set(False)],
        [A[0].at[i].max(A[1]), A.at[np.array([1, 1])].add(A[:2]), A.at[1:3, :2].set(0)],
    )


def linear_algebra(A, i):
    Z = A + 1j * FIXED
    singular = A.at[:, 0].set(0)
    kinds = [(lower, trans) for lower in (True, False) for trans in "NTC"]
    return (
        [lax.linalg.lu(x) for x in (A, singular, jnp.stack([A, FIXED]))],
        [jnp.linalg.solve(A, FIXED), jnp.linalg.solve(Z, A[0]), jnp.linalg.det(A)],
        [solve_triangular(Z, Z.T, trans, lower, unit_diagonal=lower) for lower, trans in kinds],
        [jnp.sort(jnp.linalg.eigvals(A).real), jnp.linalg.svd(A, compute_uv=False)],
    )


def control_flow(A, i):
    def halvings(x):
        return lax.while_loop(lambda s: abs(s[0]) > 0.1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))

    def outer(state):
        count, total = state
        change = lax.cond(count % 2 == 0, lambda: halvings(A[count % 4, 0])[0], lambda: 1.0)
        return count + 1, total + change * A[0]

    def accumulate(total, row):
        return total + row[0] * A[0, 0], (total * row, 2.0)

    return (
        lax.while_loop(lambda s: s[0] < i[0], outer, (0, jnp.zeros(4))),
        lax.switch(i[1], [lambda: A[0], lambda: jnp.ones(4), lambda: -A[1]]),
        lax.select_n(i % 3, *A[:3]),
        [lax.scan(accumulate, 1.0, A, reverse=reverse) for reverse in (True, False)],
        lax.scan(lambda kept, row: (kept, (row, kept, A[1])), A[0], A),
        jax.vmap(halvings)(A[0]),
        jnp.where(A[0, 0] > -99, 1.0, A) + 1,
    )


def derivatives(A, i):
    def loss(A):
        state = lax.fori_loop(0, 3, lambda _, x: jax.checkpoint(jnp.tanh)(A @ x), A[0])
        return jax.nn.relu(jnp.linalg.solve(A, state))[i].sum()

    return jax.grad(loss)(A), jax.jacfwd(loss)(A)


def corners(A, i):
    Z = A + 1j * FIXED
    return (
        [
            lax.linalg.lu(Z),
            lax.atan2(Z, Z.T),
            lax.convert_element_type(lax.complex(0 * A, A), bool),
        ],
        [i.astype("int8") ** 201, jnp.linalg.eigvals(A[:0, :0])],
        lax.scan(lambda _, row: (None, None), None, A),
        [jnp.searchsorted(np.arange(-3, 4), i, side) for side in ("left", "right")],
        [jnp.searchsorted(jnp.sort(A[0]), FIXED), jnp.interp(A, np.arange(4) - 1.5, FIXED[0])],
    )


@pytest.mark.filterwarnings("ignore:Casting complex values")
@pytest.mark.parametrize(
    "function",
    [arithmetic, rearrangements, indices, linear_algebra, control_flow, derivatives, corners],
)
def test_primitives_agree_with_xla(function):
    rng = np.random.default_rng(1)
    assert_agrees(function, rng.normal(size=(POINTS, 4, 4)), rng.integers(-6, 7, (POINTS, 4)))


def test_zeros_infinities_and_nan_are_treated_as_xla_treats_them():
    def function(a, b):
        both = jnp.stack([a, b, 1.0])
        parts = lax.complex(a, b)
        return (
            [jnp.maximum(a, b), jnp.sign(a), a / b, jnp.copysign(1, a), a.astype(bool), a**b],
            [both.max(), both.argmax(), both.argmin(), jnp.argsort(both), jnp.arctan2(a, b)],
            [jnp.searchsorted(jnp.sort(both), b, side) for side in ("left", "right")],
            [parts.real, parts.imag, jnp.isfinite(jnp.linalg.solve(jnp.diag(both), both)).all()],
        )

    assert_agrees(function, *(x.ravel() for x in np.meshgrid(AWKWARD, AWKWARD)))


def test_real_functions_agree_with_xla_within_and_beyond_their_domains():
    inverses = jnp.arccos, jnp.arccosh, jnp.arcsin, jnp.arctanh, jnp.cbrt, jnp.log2
    functions = *inverses, jnp.cosh, jnp.sinh, jnp.tan, jnp.exp2, special.erf
    values = np.r_[AWKWARD, np.random.default_rng(4).normal(size=POINTS)]
    assert_agrees(lambda x: [f(x) for f in functions], values)


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.uint32])
def test_integers_divide_as_in_xla(dtype):
    limits = np.iinfo(dtype)
    values = np.array([-7, -2, -1, 0, 1, 2, 7, limits.min, limits.max]).astype(dtype)
    columns = [x.ravel() for x in np.meshgrid(values, values)]
    assert_agrees(lambda a, b: (lax.div(a, b), lax.rem(a, b), a // b, a % b), *columns, tolerance=0)


def test_a_product_with_flags_masks_what_is_not_finite():
    def rate(N, P):
        return (N > 0) * jnp.log(N) + jnp.sqrt(P) * (P > 0)

    def function(a, b):
        both = jnp.stack([a, b])
        return rate(a, b), jax.jvp(rate, (a, b), (b, a))[1], (both > 0) * b, (a > 0) * both

    columns = [x.ravel() for x in np.meshgrid(AWKWARD, AWKWARD)]
    # A batch is not the reference, since XLA masks only with flags that need no broadcasting.
    expected = [jax.jit(function)(a, b) for a, b in zip(*columns, strict=True)]
    for found, *right in zip(on_numpy(function, *columns), *expected, strict=True):
        assert_allclose(found, right, rtol=1e-14)
    assert on_numpy(rate, np.array([-1.0, 0.0]), np.array([-1.0, 4.0]))[0].tolist() == [0, 2]


def test_common_parts_of_a_model_need_nothing_compiled(monkeypatch):
    def function(x):
        return (
            jax.checkpoint(jnp.sinh)(x) + special.erf(x) + jnp.interp(x, AWKWARD[-2:], FIXED[0, :2])
        )

    monkeypatch.delattr(delegation, "function_of")
    assert on_numpy(function, np.ones(2)) is not None


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
@pytest.mark.parametrize("function", [rearrangements, control_flow])
def test_single_precision_stays_single(function):
    rng = np.random.default_rng(2)
    columns = rng.normal(size=(POINTS, 4, 4)), rng.integers(-6, 7, (POINTS, 4))
    with jax.enable_x64(False):
        assert_agrees(function, *columns, tolerance=1e-3)


def test_many_eigenvalues_come_in_the_order_of_a_direct_call():
    matrices = np.random.default_rng(3).normal(size=(1100, 2, 4, 4))
    matrices[0] = np.triu(matrices[0])
    matrices[1, 0, 0, 0] = np.nan
    (found,) = on_numpy(jnp.linalg.eigvals, matrices)
    assert np.isnan(found[1, 0]).all()
    sound = np.isfinite(matrices).all(axis=(2, 3))
    assert_allclose(found[sound], jnp.linalg.eigvals(matrices[sound]), atol=1e-11)


def test_a_point_takes_only_its_own_branch():
    def endless(x):
        return lax.while_loop(lambda x: x < 0, lambda x: x, x)

    def function(x):
        return lax.cond(x > 0, endless, jnp.negative, x)

    with time_limit(5):
        assert_allclose(on_numpy(function, np.array([1.0, -2.0]))[0], [1, 2])
    with pytest.raises(OutOfTimeError), time_limit(0):
        on_numpy(endless, np.array([1.0, -2.0]))


def test_time_stepping_is_left_to_xla():
    def decayed(rate):
        return jm.simulate(jm.ODE(lambda t, y, p: -p.rate * y, [1.0], rate=rate), [0, 1]).ys[-1, 0]

    rates = np.array([0.5, 2.0])
    # Any loop that Python ran would be out of time.
    with time_limit(0):
        assert_allclose(on_numpy(decayed, rates)[0], np.exp(-rates), rtol=1e-7)


def test_the_adjoint_is_left_to_xla(monkeypatch):
    def total(rates):
        model = jm.ODE(lambda t, y, p: -p.rates * y, np.ones(len(rates)), rates=rates)
        return jm.simulate(model, [0, 1]).ys.sum()

    closed = jax.make_jaxpr(jax.grad(total))(np.ones(40))
    delegated = []
    monkeypatch.setattr(delegation, "function_of", lambda x: delegated.append(x.equation))
    monkeypatch.delattr(block, "while_loop")
    assert interpreted(Program.of(closed), closed.consts) is not None
    assert sum(x.primitive.name == "jit" for x in delegated) == 2


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.debug.print("{}", x),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jnp.linalg.det(x * jnp.eye(64)),
        lambda x: eqxi.while_loop(lambda y: y < 9, lambda y: 2 * y, x, max_steps=9, kind="bounded"),
        lambda x: x * jax.random.normal(jax.random.key(0)),
    ],
)
def test_what_does_not_suit_numpy_is_declined(function):
    assert on_numpy(function, np.ones(2)) is None
