"""A model's functions as programs, for which the choice of the varied parameter is data.

The model is traced at every call, so nothing is stale. A program that was seen before is not
compiled again, whichever analysis asks and whichever parameter it varies.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector, with_value
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import STATIC, Flag, Resident, Scalar, pytree
from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.route import Dynamics
from jaxmeta.numerics.xla.extension import extended, has_partial
from jaxmeta.numerics.xla.fingerprint import snapshot
from jaxmeta.numerics.xla.staging import Program, Staged, stage

_FIXED = -1
_FIRST = 0
_SECOND = 1
_PROGRAMS_KEPT = 256

ANY_VALUE = 0.7313
"""A value of the varied parameter that is special in no way, for tests of a model's structure."""


@pytree
class ModelFunction(Resident, Dynamics):
    """A function of the varied parameter p and of further arguments.

    `slots` says for each of the program's `inputs` which parameter stands in for it, if any. In
    the `shared` form that is an array, `chosen`, and so one compilation serves every choice.
    """

    program: Program = dataclasses.field(metadata=STATIC)
    inputs: tuple[Array, ...]
    slots: tuple[int, ...] | None = dataclasses.field(metadata=STATIC)
    chosen: Int[Array, " input"] | None = None

    @property
    def size(self) -> int:
        """The number of states, which is that of its last argument or else of its result."""
        has_arguments = len(self.program.inputs) > len(self.inputs)
        state: Any = self.program.inputs[-1] if has_arguments else self.program.outputs[0]
        return state.aval.size

    def __call__(self, p: Scalar, *arguments: Array) -> Array:
        return Staged(self.program, self._with(_FIRST, p))(*arguments)

    def holding(self, value: Scalar) -> Self:
        """With the second parameter at this value."""
        return dataclasses.replace(self, inputs=self._with(_SECOND, value))

    def shared(self) -> Self:
        """Unless a parameter that is not varied has an infinite slope, as sqrt has at zero."""
        if self.slots is None:
            return self
        scalars = [x for x in self.inputs if x.shape == ()]
        if _may_be_singular(self.program) or not np.isfinite(jax.device_get(scalars)).all():
            idle = np.full(len(self.inputs), _FIXED, np.int32)
            if not _is_still(dataclasses.replace(self, slots=None, chosen=idle)):
                return self
        return dataclasses.replace(self, slots=None, chosen=np.array(self.slots, np.int32))

    def _with(self, slot: int, value: Scalar) -> tuple[Array, ...]:
        slots: Any = self.chosen if self.slots is None else self.slots
        if not is_traced(slots):
            return tuple(value if s == slot else x for s, x in zip(slots, self.inputs, strict=True))
        here = slots == slot
        return tuple(
            jnp.where(here[i], value, x) if _is_like(x, value) else x
            for i, x in enumerate(self.inputs)
        )

    def reads(self, position: int) -> bool:
        """Whether the function uses the further argument at this position at all."""
        return _reads(self.program, len(self.inputs) + position)

    def wrapped(self, wrap: Callable[..., Array], *examples: jax.ShapeDtypeStruct) -> Self:
        """`wrap(function, *arguments)`, for a function of the further arguments alone."""
        staged = _wrapped(self.program, len(self.inputs), wrap, examples)
        slots = (_FIXED,) * len(staged.constants) + (self.slots or ())
        return type(self)(staged.program, (*staged.constants, *self.inputs), slots)

    def with_stand_ins(self) -> Self:
        """With arbitrary numbers in place of traced ones, for a test that must be made now."""
        return dataclasses.replace(self, inputs=tuple(map(stand_in, self.inputs)))


def _is_like(x: Array, value: Scalar) -> bool:
    return x.shape == () and x.dtype == value.dtype


@functools.lru_cache(_PROGRAMS_KEPT)
def _may_be_singular(program: Program) -> bool:
    return has_partial(program.equations)


@eqx.filter_jit
def _is_still(function: ModelFunction) -> Flag:
    """Whether a function in which nothing varies has a slope of zero, and not 0 times infinity."""
    examples = Staged(function.program, function.inputs).examples()
    arguments = [jnp.ones(x.shape, x.dtype) for x in examples]
    slope = jax.jacfwd(function)(jnp.ones(()), *arguments)
    return (slope == 0).all()


def stand_in(x: Any) -> Any:
    """Arbitrary numbers in place of traced ones."""
    if not is_traced(x):
        return x
    if not eqx.is_inexact_array(x):
        return (irregular(x.size).reshape(x.shape) > 0).astype(x.dtype)
    return (0.6 + irregular(x.size, offset=3).reshape(x.shape) / 4).astype(x.dtype)


@functools.lru_cache(_PROGRAMS_KEPT)
def _reads(program: Program, position: int) -> bool:
    return Staged(program, ()).reads(position)


@functools.lru_cache(_PROGRAMS_KEPT)
def _wrapped(program: Program, count: int, wrap: Callable[..., Array], examples: tuple) -> Staged:
    bare = Staged(program, ())

    def outer(*values: Array) -> Array:
        return wrap(functools.partial(bare.inline, *values[:count]), *values[count:])

    return stage(outer, *bare.examples()[:count], *examples)


@functools.lru_cache(_PROGRAMS_KEPT)
def _interned(program: Program, of_densities: bool) -> Staged:
    """The first program that computed the same, hashed by identity so that calls are quick."""
    bare = Staged(Program(program.inputs, program.equations, program.outputs), ())
    return extended(bare, len(program.inputs) - 1) if of_densities else bare


class Variation:
    """A model in which up to two selected parameters vary. Of two, the first is set last."""

    def __init__(self, model: Model, selectors: Sequence[Selector] = ()) -> None:
        self.model = model
        self.selectors = selectors
        self.leaves, self.structure = jax.tree.flatten(model)
        self.slots = [_FIXED] * len(self.leaves)
        self.direct = True
        self.moves_landscape = False
        if selectors:
            scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
            jax.make_jaxpr(self._find_slots)(*[scalar] * len(selectors))

    def at(self, *values: Any, model: Model | None = None) -> Model:
        changed = self.model if model is None else model
        for selector, value in reversed(list(zip(self.selectors, values, strict=True))):
            changed = with_value(changed, selector, value)
        return changed

    def _find_slots(self, *values: Scalar) -> None:
        """Selectors are `direct` if all that they do is put their values in the model."""
        changed = self.at(*values)
        leaves, structure = jax.tree.flatten(changed)
        known = {id(leaf): _FIXED for leaf in self.leaves} | {
            id(x): i for i, x in enumerate(values)
        }
        links = jax.tree.leaves([getattr(changed, x, None) for x in ("landscape", "landscapes")])
        self.moves_landscape = any(known.get(id(x)) != _FIXED for x in links)
        self.direct = all(id(leaf) in known or not is_traced(leaf) for leaf in leaves)
        blank = checks.owned(ANY_VALUE, values[0].dtype)
        if self.direct:
            self.slots = [known.get(id(leaf), _FIXED) for leaf in leaves]
            pairs = zip(leaves, self.slots, strict=True)
            self.leaves = [leaf if slot == _FIXED else blank for leaf, slot in pairs]
            self.structure = structure
        else:
            self.leaves += [blank] * len(values)
            self.slots += range(len(values))

    def function(
        self,
        function: Callable[..., Array],
        *examples: jax.ShapeDtypeStruct,
        of_densities: bool = False,
    ) -> ModelFunction:
        """`function(model, *arguments)`. Its last argument may be a state `of_densities`."""
        places = [i for i, leaf in enumerate(self.leaves) if eqx.is_array(leaf)]
        arrays = [checks.without_numpy_batch(self.leaves[i]) for i in places]

        def flat(*values: Array) -> Array:
            leaves = list(self.leaves)
            for place, value in zip(places, values, strict=False):
                leaves[place] = value
            own = self.structure.num_leaves
            model = self.structure.unflatten(leaves[:own])
            model = model if self.direct else self.at(*leaves[own:], model=model)
            return function(model, *values[len(places) :])

        traced = snapshot(flat, *arrays, *examples)
        staged = _interned(traced.program, of_densities)
        constants = (*staged.constants, *traced.constants)
        slots = (_FIXED,) * len(constants) + tuple(self.slots[i] for i in places)
        return ModelFunction(staged.program, (*constants, *arrays), slots)
