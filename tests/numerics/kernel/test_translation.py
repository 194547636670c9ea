"""Random programs give what XLA gives, for one point at a time and in lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose, assert_array_equal

from jaxmeta.numerics.kernel import kernel
from jaxmeta.numerics.kernel.translation import RULES
from jaxmeta.numerics.route import Work
from jaxmeta.numerics.xla.staging import jaxprs_within
from tests.random_programs import EXACT, KINDS, ROUNDED, awkward, program

POINTS = 7
PARTS = 12


def operations(seed):
    """Each run of `PARTS` seeds has every operation, in an order of its own."""
    order = np.random.default_rng(seed // PARTS).permutation([*EXACT, *ROUNDED])
    return order[seed % PARTS :: PARTS].tolist()


def compare(seed):
    rng = np.random.default_rng(seed)
    names = operations(seed)
    function = program(seed, names)
    axes = [0, *(0 if rng.random() < 0.8 else None for _ in KINDS[1:])]
    inputs = [
        awkward(rng, dtype, shape if axis is None else (POINTS, *shape))
        for (dtype, shape), axis in zip(KINDS, axes, strict=True)
    ]
    alone = jax.jit(function)
    points = [
        [x if a is None else x[i] for x, a in zip(inputs, axes, strict=True)] for i in range(POINTS)
    ]
    expected = jax.tree.map(lambda *x: np.stack(x), *(alone(*point) for point in points))
    for work in (Work.ANY, Work.STEPS):
        found = jax.jit(jax.vmap(kernel(function, work), axes))(*inputs)
        for name in expected:
            for ours, theirs in zip(found[name], expected[name], strict=True):
                assert ours.dtype == theirs.dtype
                label = f"{name} as {work}"
                if name.split(" ", 1)[1] in EXACT or ours.dtype == bool:
                    assert_array_equal(ours, theirs, label)
                else:
                    floats = np.finfo(ours.dtype)
                    least = 200 * floats.eps if "fourier" in name else floats.tiny
                    assert_allclose(ours, theirs, floats.eps**0.7, least, err_msg=label)


@pytest.mark.parametrize("seed", range(2 * PARTS))
def test_a_random_program_gives_what_xla_does(seed):
    compare(seed)


def test_the_random_programs_have_every_primitive():
    examples = [jax.ShapeDtypeStruct(shape, dtype) for dtype, shape in KINDS]
    jaxprs = [jax.make_jaxpr(program(x, 3 * [*EXACT, *ROUNDED]))(*examples) for x in range(2)]
    used = {x.primitive.name for jaxpr in jaxprs_within(jaxprs) for x in jaxpr.eqns}
    matrices = {"lu", "lu_pivots_to_permutation", "triangular_solve", "qr", "svd", "eig"}
    # These only hold other programs, or arise within others, or in another version of JAX.
    indirect = """add_any call_hi_primitive checkpoint closed_call custom_jvp_call
        custom_linear_solve custom_vjp_call custom_vmap_call empty empty2 eval_jaxpr kernel le_to
        linear_map log2 lt_to one_minus_square platform_index polynomial tile unvmap_any"""
    unused = {name.replace("scatter_", "scatter-") for name in RULES} - used
    assert unused - matrices - set(indirect.split()) <= {x.replace("_", "-") for x in used}


def test_the_exponential_in_lanes_is_right_to_the_last_digits_and_at_the_ends():
    x = np.r_[
        np.linspace(-708, 709.7, 20001), 0, 1e-300, 709.8, 1e300, -1e300, np.inf, -np.inf, np.nan
    ]
    with np.errstate(over="ignore"):
        assert_allclose(jax.vmap(kernel(jnp.exp, Work.STEPS))(x), np.exp(x), rtol=5e-16)


def test_lanes_that_leave_a_loop_early_are_refilled_without_mixing_points():
    def collatz(n):
        def step(state):
            n, count, path = state
            return (
                jnp.where(n % 2, 3 * n + 1, n // 2),
                count + 1,
                path.at[count].set(n, mode="drop"),
            )

        _, count, path = jax.lax.while_loop(lambda x: x[0] > 1, step, (n, 0, jnp.zeros(40, int)))
        return count, path.at[0].add(count)

    starts = np.random.default_rng(0).integers(1, 500, 101)
    counts, paths = jax.vmap(kernel(collatz, Work.STEPS))(starts)
    for n, count, path in zip(starts.tolist(), counts, paths, strict=True):
        visited = []
        while n > 1:
            visited.append(n)
            n = 3 * n + 1 if n % 2 else n // 2
        assert count == len(visited)
        assert path.at[0].add(-count).tolist() == (visited + [0] * 40)[:40]


def test_what_follows_a_refilled_loop_sees_only_the_lanes_that_have_left_it():
    @jax.jit
    def doublings(y):
        """This would never end from a state of the first loop that is not its last."""
        return jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (2 * s[0], s[1] + 1), (y, 0))[1]

    def function(x):
        return doublings(jax.lax.while_loop(lambda y: y <= 0, lambda y: y + 1, x))

    assert jax.vmap(kernel(function, Work.STEPS))(-np.arange(9) - 0.875).tolist() == [3] * 9


def test_signed_zeros_long_sums_in_single_precision_and_empty_scans():
    def function(zero, x):
        empty = jax.lax.scan(lambda total, y: (total + y, total), zero + 2, jnp.zeros(0))
        return 1 / jnp.maximum(-zero, zero), 1 / jnp.minimum(zero, -zero), x.sum(), empty[0]

    found = kernel(function)(np.zeros(()), np.full(100_000, 0.3, np.float32))
    assert_allclose(found, [np.inf, -np.inf, 30_000, 2], rtol=1e-7)


@pytest.mark.parametrize("name", ["a new primitive", "transpose"])
def test_an_unknown_primitive_or_parameter_is_left_to_xla(name, left_to_xla):
    """The second stands for a later JAX, whose `transpose` can also multiply."""
    later = Primitive(name)
    later.def_abstract_eval(lambda x, **_: x)
    mlir.register_lowering(later, mlir.lower_fun(lambda x, factor, **_: factor * x, False))
    ys = np.arange(6.0).reshape(3, 2)
    assert_array_equal(
        jax.vmap(kernel(lambda y: later.bind(y, permutation=(0,), factor=3)))(ys), 3 * ys
    )
    assert name in left_to_xla.text
    left_to_xla.clear()
