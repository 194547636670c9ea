"""Derivatives that are attached to a finished answer, by the equations that define it.

The search is never differentiated, and nothing here is traced until a derivative is asked for.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import Flag, Vector, never, on_numpy
from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.kernel import kernel
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.xla.linear_map import linear_maps

Numbers = TypeVar("Numbers")
Inputs = TypeVar("Inputs")
Answer = TypeVar("Answer")


def with_derivatives(
    numbers: Numbers,
    define: Callable[[Inputs, Answer], Numbers],
    inputs: Inputs,
    answer: Answer,
    ok: Flag | bool,
) -> Numbers:
    """The `numbers` of an answer, with the derivatives by `inputs` of `define(inputs, answer)`.

    That function gives the same numbers again, from roots that pass through `implicit`. Unless
    `ok`, the derivatives are NaN.
    """
    if not is_traced(inputs):
        return numbers
    known_ok = ok is True or (not is_traced(ok) and never(~jax.device_get(ok)))
    return _attached(inputs, (numbers, answer, known_ok or ok), define=define)


@eqx.filter_custom_jvp
def _attached(inputs: Any, fixed: tuple[Numbers, Any, Any], *, define: Callable) -> Numbers:
    return fixed[0]


@_attached.def_jvp
def _(primals: tuple, tangents: tuple, *, define: Callable) -> tuple[Any, Any]:
    inputs, (_, answer, ok) = primals
    numbers = _attached(*primals, define=define)
    if not jax.tree.leaves(tangents[0]):
        return numbers, jax.tree.map(jnp.zeros_like, numbers)
    return numbers, _when_asked(define, (inputs, answer, ok), tangents[0], numbers)


def _when_asked(define: Callable, given: tuple[Any, Any, Any], changes: Any, numbers: Any) -> Any:
    """`_pushed`, with `_pulled` as its transpose. Only the one that is needed is compiled."""
    vectors, structure = jax.tree.flatten(changes)
    varied = jax.tree.map(lambda _, change: change is not None, given[0], changes)
    batched, fixed = eqx.partition(given, is_traced)

    def forward(batched: Any, vectors: Sequence[Array]) -> list[Array]:
        inputs, answer, ok = eqx.combine(batched, fixed)
        return jax.tree.leaves(_pushed(define, inputs, structure.unflatten(vectors), answer, ok))

    def backward(batched: Any, cotangents: Sequence[Array | None]) -> list[Array]:
        inputs, answer, ok = eqx.combine(batched, fixed)
        return _pulled(define, eqx.partition(inputs, varied), cotangents, answer, ok)

    like, layout = jax.tree.flatten(numbers)
    return layout.unflatten(linear_maps(forward, backward, batched, vectors, like))


def _isolated(define: Callable, inputs: Any, answer: Any, ok: Flag | bool) -> Any:
    return nan_unless(define(stop_gradient_unless(inputs, ok), answer), ok, inputs)


@kernel
def _pushed(define: Callable, inputs: Any, changes: Any, answer: Any, ok: Flag | bool) -> Any:
    """The changes of the numbers, from those of the inputs."""
    numbers, pushed = eqx.filter_jvp(
        lambda inputs: _isolated(define, inputs, answer, ok), (inputs,), (changes,)
    )
    return jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, numbers, pushed)


@kernel
def _pulled(
    define: Callable,
    inputs: tuple[Any, Any],
    cotangents: Sequence[Array | None],
    answer: Any,
    ok: Flag | bool,
) -> list[Array]:
    """The transpose of `_pushed`. The inputs are those that vary, and the others."""
    varied, others = inputs

    def used(varied: Any) -> list[Array]:
        numbers = jax.tree.leaves(_isolated(define, eqx.combine(varied, others), answer, ok))
        return [x for x, given in zip(numbers, cotangents, strict=True) if given is not None]

    _, pull_back = jax.vjp(used, varied)
    return jax.tree.leaves(pull_back([x for x in cotangents if x is not None]))


class DefiningEquations(NamedTuple):
    """`residual(x, parameters)` vanishes at a root, and need be right only to first order there.

    Unless a `jacobian` by x is given, it comes from autodiff.
    """

    residual: Callable[[Vector, Any], Vector]
    jacobian: Matrix | None = None


Build = Callable[[Vector, Any], DefiningEquations]


def implicit(parameters: Any, root: Vector, scale: Vector, build: Build) -> Vector:
    """`root`, with the derivatives by `parameters` that the implicit function theorem gives.

    `build(root, parameters)` gives its equations. Derivatives of every order follow.
    """
    return root if on_numpy() else _implicit(parameters, root, scale, build=build)


@eqx.filter_custom_jvp
def _implicit(parameters: Any, root: Vector, scale: Vector, *, build: Build) -> Vector:
    return root


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple, *, build: Build) -> tuple[Vector, Vector]:
    parameters, _, scale = primals
    root = _implicit(*primals, build=build)
    if not jax.tree.leaves(tangents[0]):
        return root, jnp.zeros_like(root)
    residual, jacobian = build(root, parameters)
    _, push = eqx.filter_jvp(lambda given: residual(root, given), (parameters,), (tangents[0],))
    if push is None:
        return root, jnp.zeros_like(root)
    if jacobian is None:
        jacobian = jax.jacfwd(residual)(root, parameters)
    return root, -scale * linear.solve(linear.scaled(jacobian, jnp.ones_like(scale), scale), push)
