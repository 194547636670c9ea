"""A large metacommunity as equations with a sparse Jacobian: a block for each patch, and movement.

A total is conserved if the same combination of compartments is in every patch. It is then fixed
in each connected set of patches, or in each patch if none of its compartments moves.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.analysis.steady.family import LEADING, Family, Gauge, Pinned, Scalar
from jaxmeta.analysis.steady.flat import stand_in
from jaxmeta.landscape import Landscape
from jaxmeta.landscape.links import SparseLinks
from jaxmeta.landscape.movement import RULES
from jaxmeta.models.base import dispersal
from jaxmeta.models.base.metacommunity import Metacommunity
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector, with_value
from jaxmeta.numerics import linear, sparse, spectrum
from jaxmeta.numerics.host import graphs, on_host
from jaxmeta.numerics.newton import Vector
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.sparse import Entries, Operator, SparseEquations
from jaxmeta.numerics.xla.extension import extended
from jaxmeta.numerics.xla.staging import Staged, stage

LARGEST_DENSE = 500
Blocks = Float[Array, "patch compartment compartment"]


def family_of(model: Model, selector: Selector | None, y0: Array | None) -> Family:
    """A `Network` if the model is large, its links are few, and its reactions are local."""
    family = Family.of(model, selector, y0)
    if not isinstance(model, Metacommunity) or not model.nonnegative:
        return family
    routes = dispersal.routes(model)
    listed = any(isinstance(landscape.links, SparseLinks) for landscape, _ in routes)
    if family.eigenvalue_count <= LARGEST_DENSE or not listed:
        return family
    with jax.core.eval_context():
        if not _is_local(jax.tree.map(stand_in, model)):
            return family

    def at(p: Scalar) -> Any:
        return (model if selector is None else with_value(model, selector, p)).at_time(0.0)

    def staged(part: Callable[..., Array]) -> Staged:
        def flat(y: Vector, p: Scalar) -> Vector:
            return part(at(p), jnp.zeros(()), y.reshape(family.shape)).ravel()

        return extended(stage(flat, *family.field.examples()), 0)

    p = jnp.zeros((), float)
    links, groups = _all_links(at(p)), jnp.stack([_groups(landscape) for landscape, _ in routes])
    return Network(
        *(family.field, family.origin, family.shape, True, None, None),
        moving=staged(dispersal.travellers),
        reaction=staged(dispersal.local_change),
        flows=stage(lambda p: _all_links(at(p)).values, p),
        sources=links.columns,
        targets=links.rows,
        groups=groups[0],
        regrouped=(groups != groups[0]).any(),
        responds=dispersal.varies(model),
    )


def _all_links(model: Metacommunity) -> Entries:
    """Between the entries of the flat state, what each link carries at a rate of 1."""
    parts, patches = [], model.landscape.patches
    for landscape, rows in dispersal.routes(model):
        links = landscape.links.listed()
        flows = links.between() * RULES[str(model.movement)](links)[links.sources]
        offsets = patches * jnp.asarray(rows[:, None], jnp.int32)
        targets, sources = ((offsets + x).ravel() for x in (links.targets, links.sources))
        size = len(model.compartments) * patches
        parts.append(Entries(targets, sources, jnp.tile(flows, len(rows)), size))
    return sum(parts[1:], parts[0])


def _groups(landscape: Landscape) -> Int[Array, " patch"]:
    links = landscape.links.listed()
    weights = jax.lax.stop_gradient(links.weights)
    graph = Entries(links.targets, links.sources, weights, links.patches)
    components = partial(graphs.components, connection="weak")
    return on_host(components, jnp.zeros(links.patches, jnp.int32), graph)


@eqx.filter_jit
def _is_local(model: Metacommunity) -> Bool[Array, ""]:
    """Whether patches affect each other by dispersal alone, at rates that they set themselves."""
    t, model = jnp.zeros(()), model.at_time(0.0)
    shape = len(model.compartments), model.landscape.patches
    y, v = jnp.asarray(1 + irregular(2 * shape[0] * shape[1]).reshape(2, *shape) / 2, float)

    def own(y: Array) -> Array:
        local = model.vector_field(t, y) - dispersal.movement(model, t, y)
        return jnp.concatenate([local, dispersal.travellers(model, t, y)])

    _, slope = jax.linearize(own, y)
    plain, waved = slope(v), slope(v * y[0]) / y[0]
    largest = jnp.abs(plain).max() + jnp.abs(dispersal.movement(model, t, v)).max()
    return ~(jnp.abs(waved - plain) > linear.epsilon() ** 0.6 * largest).any()


class SparsePinned(Pinned):
    """Its projectors act on compartments: one within each patch, and one on a group's mean."""

    family: "Network"  # pyright: ignore[reportIncompatibleVariableOverride]

    def _pull(self, P: Array, excess: Vector) -> Vector:
        excess, groups = excess.reshape(self.family.shape), self.family.groups
        means = jnp.zeros_like(excess).at[:, groups].add(excess / self.family.group_sizes())
        return (P[0] @ excess + P[1] @ means[:, groups]).ravel()

    def jacobian(self, z: Vector) -> Operator:  # pyright: ignore[reportIncompatibleMethodOverride]
        family, (scale, rate, _), patches = self.family, self.gauge, self.family.shape[1]
        each, (own, shared) = (
            jnp.arange(patches, dtype=jnp.int32),
            -rate * self._sum(self.series, z[-1]),
        )

        def repeated(block: Array, targets: Array, sources: Array, weights: Array) -> Entries:
            return Entries.of_blocks(targets, sources, weights[:, None, None] * block, patches)

        ones = jnp.ones(patches)
        product = (
            repeated(jnp.eye(len(own)), each, family.groups, ones * (shared != 0).any()),
            repeated(shared, family.groups, each, 1 / family.group_sizes()),
        )
        base = family.jacobian(z[:-1], z[-1], scale).base + repeated(own, each, each, ones)
        return Operator(base, product)

    def unscaled(self, z: Vector) -> Operator:
        return self.jacobian(z).scaled(self.gauge.scale, 1 / self.gauge.scale)

    def derivative(self, z: Vector) -> Operator:
        """By z, with an empty last row."""
        by_p = jax.jacfwd(lambda p: self.at(z[:-1], p))(z[-1])
        return self.unscaled(z).with_line(len(z) - 1, by_p, row=False)

    @property
    def steady(self) -> SparseEquations:
        return SparseEquations(super().steady, lambda y: self.unscaled(jnp.append(y, self.near)))

    def terms(self, y: Vector, sizes: Vector) -> Vector:
        return abs(self.steady.derivative(y)) @ sizes

    def eigenvalues(self, z: Vector, count: int = 2) -> Complex[Array, " mode"]:
        """The leading ones, and one more that stands for the fastest of the rest."""
        pace = self.family.pace(z[:-1], z[-1], self.gauge)
        values = sparse.leading_eigenvalues(self.jacobian(z), pace, count)
        return jnp.append(values, -self.gauge.rate)

    def spectrum(self, y: Vector) -> tuple[Complex[Array, " mode"], Scalar]:
        return self.eigenvalues(jnp.append(y, self.near), LEADING)[:-1], self.gauge.rate


class Network(Family):
    """`flows(p)` is what a link carries of `moving`, and `groups` a patch's first connected one.

    If it is `regrouped`, the compartments' landscapes join different sets of patches.
    """

    reaction: Staged
    flows: Staged
    sources: Int[Array, " link"]
    targets: Int[Array, " link"]
    groups: Int[Array, " patch"]
    regrouped: Bool[Array, ""]
    responds: bool = eqx.field(static=True)

    pinned_type: ClassVar = SparsePinned

    @property
    def eigenvalue_count(self) -> int:
        return 3

    def group_sizes(self) -> Float[Array, " patch"]:
        return jnp.zeros(len(self.groups)).at[self.groups].add(1)[self.groups]

    def blocks(self, y: Vector, p: Scalar, scale: Vector, part: Any = None) -> Blocks:
        """Each patch's own Jacobian, of the reaction or of another `part`, in units of `scale`."""
        units, part = scale.reshape(self.shape), part or self.reaction

        def moved(steps: Array) -> Array:
            return part(y + (steps[:, None] * units).ravel(), p).reshape(self.shape) / units

        return jax.jacfwd(moved)(jnp.zeros(len(units))).swapaxes(0, 1)

    def jacobian(self, y: Vector, p: Scalar, scale: Vector) -> Operator:  # pyright: ignore[reportIncompatibleMethodOverride]
        (kinds, patches), flows = self.shape, self.flows(p)
        each, states = (jnp.arange(n, dtype=jnp.int32) for n in (patches, len(y)))
        arriving = flows * scale[self.sources] / scale[self.targets]
        leaving = jax.ops.segment_sum(flows, self.sources, len(y))
        rows, origins = jnp.r_[self.targets, states], jnp.r_[self.sources, states]
        kind, patch = jnp.divmod(origins, patches)
        # Unless rates respond, what leaves depends on one compartment alone.
        causes = jnp.arange(kinds, dtype=jnp.int32)[:, None] if self.responds else kind[None]
        values = (
            jnp.r_[arriving, -leaving] * self.blocks(y, p, scale, self.moving)[patch, kind, causes]
        )
        moving = Entries(
            jnp.tile(rows, len(causes)), (causes * patches + patch).ravel(), values.ravel(), len(y)
        )
        return Operator(Entries.of_blocks(each, each, self.blocks(y, p, scale), patches) + moving)

    def pace(self, y: Vector, p: Scalar, gauge: Gauge) -> Scalar:
        """A bound on how fast the slowest modes oscillate or grow, from the patches' own rates."""
        blocks = linear.finite(jax.lax.stop_gradient(self.blocks(y, p, gauge.scale)))
        values = jnp.linalg.eigvals(blocks)
        loops = jnp.sqrt(jnp.maximum(-blocks * blocks.swapaxes(1, 2), 0).sum(axis=(1, 2)) / 2)
        slow = jnp.abs(values.real.max(axis=1)).mean()
        return jnp.stack(
            [loops.max(), values.imag.max(), values.real.max(), slow, gauge.rate / 1e9]
        ).max()

    def changes(self, p: Scalar, scale: Vector) -> Float[Array, "2 compartment direction"]:
        """How the compartments can change: within a patch, and over a group of patches."""
        y = jax.lax.stop_gradient(self.origin(p)) + scale * (
            0.2 + irregular(len(scale)) / 10
        ).astype(scale.dtype)
        rates = (self.reaction(y, p) / scale).reshape(self.shape)
        local = jnp.c_[self.blocks(y, p, scale).swapaxes(0, 1).reshape(len(rates), -1), rates]
        moving: Any = self.moving
        carried = jnp.abs(self.flows(p) * moving(y, p)[self.sources])
        moves = jax.ops.segment_sum(carried, self.sources // self.shape[1], len(rates)) > 0
        mobile = jnp.diag(moves) * jax.lax.stop_gradient(jnp.abs(local).max())
        return jnp.stack([jnp.c_[local, mobile], jnp.c_[local, 0 * mobile]])

    def rate_and_totals(self, p: Scalar, scale: Vector) -> tuple[Scalar, Int[Array, ""]]:
        rate = spectrum.bound(self.jacobian(self.origin(p) + scale / 5, p, scale))
        return rate, jax.vmap(linear.nullity)(self.changes(p, scale)).sum(dtype=jnp.int32)

    def projector(self, p: Scalar, gauge: Gauge) -> Float[Array, "2 compartment compartment"]:
        changes = self.changes(p, gauge.scale)
        fixed, every = jax.vmap(lambda x: linear.null_projector(x, linear.nullity(x)))(changes)
        # A total that moves on landscapes with different groups has no one group to be fixed in.
        unknown = self.regrouped & (jnp.trace(every - fixed) > 0.5)
        return jnp.where(unknown, jnp.nan, jnp.stack([fixed, every - fixed]))


def critical_equations(root: Vector, parameters: tuple) -> Callable[[Vector, Any], Vector]:
    """Equations in (y, p, frequency) for a fold, a Hopf point or an invasion; see `critical`."""
    family, gauge, critical = parameters
    point, units, absent = root[:-1], gauge.scale, critical.absent
    pinned: Any = Pinned.of(family, gauge, point[-1], 2)
    own = family.jacobian(point[:-1], point[-1], units)
    pace, invasion = family.pace(point[:-1], point[-1], gauge), absent.any()
    pairs = (
        J.eigenvectors(critical.eigenvalue, pace)
        for J in (spectrum.restrict(own, absent), pinned.jacobian(point))
    )
    u, v = linear.select(invasion, *pairs)
    u, v = u / units, jnp.append(v * units, 0)

    def excess(x: Vector, parameters: tuple) -> Float[Array, " 2"]:
        varied = Pinned.of(parameters[0], gauge, point[-1], 1)
        varied = varied._replace(
            series=tuple(jnp.where(invasion, 0, P) for P in (*varied.series, pinned.series[2]))
        )
        real, imaginary = (jax.jvp(varied, (x[:-1],), (part,))[1] for part in (v.real, v.imag))
        value = u @ (real + 1j * imaginary) - 1j * x[-1]
        return jnp.stack([value.real, value.imag])

    def equations(x: Vector, parameters: tuple) -> Vector:
        steady = Pinned.of(parameters[0], gauge, point[-1], 1)(x[:-1])
        return jnp.r_[jnp.where(absent, x[:-2], steady), excess(x, parameters)]

    def derivative(x: Vector, parameters: tuple) -> Operator:
        J = pinned.derivative(x[:-1]).scaled(jnp.append(~absent, True), 1.0)
        first, second = jax.jacrev(excess)(x, parameters)
        J = (J + Entries.diagonal(absent.astype(x.dtype))).with_line(len(x) - 2, first, row=True)
        return J.with_line(len(x) - 1, second, row=True)

    return SparseEquations(equations, derivative)
