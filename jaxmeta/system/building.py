"""From a model to the kind of system that suits it: dense, modal or sparse."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.landscape.links import SparseLinks
from jaxmeta.models.base import dispersal
from jaxmeta.models.base.discrete import is_discrete, right_side
from jaxmeta.models.base.discrete_metacommunity import DiscreteMetacommunity, grown, staying
from jaxmeta.models.base.metacommunity import Metacommunity
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector
from jaxmeta.models.base.spatial import Densities, Spatial, as_start
from jaxmeta.numerics.backend import Scalar, Vector, constant
from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.method import method
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.modal import ModalSystem, is_even, movement_eigenvalues
from jaxmeta.system.sparse import SparseSystem, is_local
from jaxmeta.system.system import System
from jaxmeta.system.variation import ANY_VALUE, ModelFunction, Variation

Start = Float[Array, "*state"] | Callable[[Model], Float[Array, "*state"]] | None
"""A state, or a function that gives a model's. None stands for its `equilibrium_guess`."""


def dense_system(model: Model, selectors: Sequence[Selector] = (), start: Start = None) -> System:
    """The model as flat equations, in which the selected parameters vary."""
    return _dense(Variation(model, selectors), start)


def next_state_of(model: Model, selectors: Sequence[Selector], system: System) -> ModelFunction:
    """A map's own function of (p, y), for the flat states of its system."""

    def flat(model: Model, y: Vector) -> Vector:
        return right_side(model, jnp.zeros(()), y.reshape(system.shape)).ravel()

    state = jax.ShapeDtypeStruct((system.size,), jnp.result_type(float))
    return Variation(model, selectors).function(flat, state, of_densities=system.nonnegative)


def suitable_system(
    model: Model, selectors: Sequence[Selector] = (), start: Start = None
) -> System:
    """The same, but modal or sparse where the model is large and allows it.

    Traced parameters are replaced by arbitrary numbers for the tests. So no shortcut is taken that
    a derivative, or a member of a batch, could spoil.
    """
    variation = Variation(model, selectors)
    dense = _dense(variation, start)
    if not isinstance(model, Spatial) or not model.nonnegative:
        return dense
    if dense.size <= equilibria.FEWEST_MODAL_STATES:
        return dense
    sample = _with_stand_ins(dense, len(selectors))
    p = constant(ANY_VALUE)
    large = dense.size > equilibria.FEWEST_SPARSE_STATES
    if selectors and not is_traced(model):
        large |= dense.size > equilibria.FEWEST_SPARSE_ALONG_CURVE
    if (large or selectors) and start is None and not variation.moves_landscape:
        modes = _movement_modes(model, sample, p, distinct=bool(selectors))
        if modes is not None and (selectors or len(modes) >= equilibria.LEADING_EIGENVALUES):
            return ModalSystem.of(dense, modes)
    listed = any(isinstance(x.links, SparseLinks) for x, _ in dispersal.routes(model))
    if large and listed and is_local(sample, p):
        return SparseSystem.of(dense, variation, model)
    return dense


def _dense(variation: Variation, start: Start) -> System:
    shapes = []

    def origin(model: Model) -> Vector:
        now = model.at_time(0.0)
        state = (
            now.equilibrium_guess() if start is None else start(now) if callable(start) else start
        )
        state = as_start(now, state)
        shapes.append(state.shape)
        return state.ravel()

    def terms(model: Model, t: Scalar, y: Vector) -> Float[Array, "term n"]:
        return terms_of(model, t, y.reshape(shapes[0]))

    first = variation.function(origin)
    time = jax.ShapeDtypeStruct((), jnp.result_type(float))
    state = jax.ShapeDtypeStruct((int(np.prod(shapes[0])),), time.dtype)
    nonnegative = bool(variation.model.nonnegative)
    field = variation.function(terms, time, state, of_densities=nonnegative)
    discrete = is_discrete(variation.model)
    return System(field, first, shapes[0], nonnegative, None, discrete=discrete)


def terms_of(model: Model, t: Scalar, y: Float[Array, "*state"]) -> Float[Array, "term n"]:
    """The rows that `VectorField.terms` lists."""
    if isinstance(model, DiscreteMetacommunity):
        return _terms_of_map(model, t, y)
    if not isinstance(model, Metacommunity):
        return _as_rows(y.size, model.vector_field(t, y))
    now = model.at_time(t)
    travellers = dispersal.travellers(now, t, y)
    movement = dispersal.moved(now, travellers)
    if type(model).vector_field is Metacommunity.vector_field:
        local = dispersal.local_change(now, t, y)
        field = local + movement
    else:
        field = model.vector_field(t, y)
        local = field - movement
    return _as_rows(y.size, field, local, movement, travellers)


def _terms_of_map(model: DiscreteMetacommunity, t: Scalar, y: Densities) -> Array:
    now = model.at_time(t)
    after = grown(now, t, y)
    travellers = dispersal.travellers(now, t, after)
    movement = dispersal.moved(now, travellers)
    if type(model).next_state is DiscreteMetacommunity.next_state:
        local = after - y
        if now.dispersal_loss is not None:
            local -= dispersal.lost(now, t, after)
        field = local + movement
        if dispersal.varies(now):
            # This is NaN where more than all would leave.
            field += 0 * jax.lax.stop_gradient(staying(now, t, after))
    else:
        field = model.vector_field(t, y)
        local = field - movement
    return _as_rows(y.size, field, local, movement, travellers)


def _as_rows(size: int, *terms: Float[Array, "*state"]) -> Float[Array, "term n"]:
    """Flattened before they are joined, so that XLA computes only a row that is asked for."""
    return jax.lax.concatenate([jax.lax.reshape(x, (1, size)) for x in terms], 0)


def _with_stand_ins(system: System, parameters: int) -> System:
    sample = dataclasses.replace(
        system, terms=system.terms.with_stand_ins(), start=system.start.with_stand_ins()
    )
    second = constant(1 + ANY_VALUE)
    return sample.holding(second) if parameters > 1 else sample


def _movement_modes(model: Spatial, sample: System, p: Scalar, distinct: bool) -> Array | None:
    """The eigenvalues of movement other than 0, if they decide the stability and can be had."""
    if is_traced(model.landscape) or model.forcings or model.landscapes:
        return None
    if not (is_even(sample, p) and _starts_flat(sample, p)):
        return None
    if (found := movement_eigenvalues(model.landscape, str(model.movement))) is None:
        return None
    modes = np.asarray(found)[found != 0]
    if distinct:
        # To a threshold, a conjugate or repeated mode adds nothing.
        modes = modes[modes.imag >= 0]
        modes = modes[np.unique(np.round(np.log(-modes), 11), return_index=True)[1]]
    return jax.device_put(modes)


@method("comparing the patches")
def _starts_flat(system: System, p: Scalar) -> Array:
    start = system.origin(p).reshape(system.shape)
    spread = start.max(axis=1) - start.min(axis=1)
    return (spread <= equilibria.FLAT_START * start.mean(axis=1)).all()
