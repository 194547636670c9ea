"""A large metacommunity as equations with a sparse Jacobian: a block for each patch, and movement.

A total is conserved if the same combination of compartments is in every patch. It is then fixed
in each connected set of patches, or in each patch if none of its compartments moves. So there are
two projectors, which act on compartments: one within each patch, and one on a group's mean.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmeta.landscape.movement import RULES
from jaxmeta.models.base import dispersal
from jaxmeta.models.base.spatial import Spatial
from jaxmeta.numerics import linear, sparse, spectrum
from jaxmeta.numerics.backend import (
    STATIC,
    Flag,
    Scalar,
    Vector,
    at_once,
    compiled,
    pytree,
    segment_sum,
    stop_gradient,
    xp,
)
from jaxmeta.numerics.host import graphs, on_host
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.method import method
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.sparse import Entries, Operator
from jaxmeta.numerics.spectrum import Eigenvalue, Eigenvalues, Eigenvector
from jaxmeta.numerics.tolerances import equilibria, networks
from jaxmeta.system.conservation import Changes, Conservation, Projector, find_totals
from jaxmeta.system.field import FIELD, LOCAL, MOVEMENT, TRAVELLERS, Derivatives
from jaxmeta.system.modal import slope_of_terms
from jaxmeta.system.system import System
from jaxmeta.system.variation import ModelFunction, Variation

Blocks = Float[Array, "patch compartment compartment"]

# As test functions: the leading pair, which is the only one that a threshold can be.
_WATCHED = 2


@compiled
def _in_patches(
    terms: ModelFunction, flows: ModelFunction, y: Float[Array, "compartment patch"], p: Scalar
) -> tuple[Array, Vector, Blocks, Blocks, Float[Array, " link"]]:
    """The terms, the field by p, each patch's Jacobians of reaction and travel, and the flows."""

    def shifted(steps: Float[Array, " compartment"], p: Scalar) -> Array:
        return terms(p, jnp.zeros(()), (y + steps[:, None]).ravel())

    none = jnp.zeros(len(y))
    values, by_parameter = jax.jvp(lambda p: shifted(none, p), (p,), (jnp.ones_like(p),))
    blocks = jax.jacfwd(shifted)(none, p).reshape(len(values), *y.shape, len(y)).swapaxes(1, 2)
    return values, by_parameter[FIELD], blocks[LOCAL], blocks[TRAVELLERS], flows(p)


@pytree
class SparseSystem(System):
    """`flows(p)` is what a link carries of the travellers, between entries of the flat state.

    `groups` gives each patch the first one that it is connected to. If it is `regrouped`, the
    compartments' landscapes join different sets of patches. Leading eigenvalues that are `expected`
    spare the survey of the whole spectrum.
    """

    flows: ModelFunction
    sources: Int[Array, " link"]
    targets: Int[Array, " link"]
    groups: Int[Array, " patch"]
    regrouped: Flag
    responds: bool = dataclasses.field(metadata=STATIC)
    expected: Eigenvalues | None = None

    @classmethod
    def of(cls, dense: System, variation: Variation, model: Spatial) -> "SparseSystem":
        """`model` is one of the variation's, which all have the same links."""
        sources, targets, groups = _structure(model)
        flows = variation.function(lambda model: _all_links(model.at_time(0.0)).values)
        links = flows, sources, targets, groups[0], (groups != groups[0]).any()
        own = dense.terms, dense.start, dense.shape, True, None
        # A map's travellers have grown first, and so depend on every compartment.
        responds = dense.discrete or dispersal.varies(model)
        return cls(*own, *links, responds, discrete=dense.discrete)

    def _local(self, y: Vector, p: Scalar) -> tuple[Array, Vector, Blocks, Blocks, Array]:
        return _in_patches(self.terms, self.flows, y.reshape(self.shape), p)

    def _blocks_in_units(self, blocks: Blocks, sizes: Vector) -> Blocks:
        units = sizes.reshape(self.shape).T
        return blocks * units[:, None, :] / units[:, :, None]

    def derivatives(self, y: Vector, p: Scalar) -> Derivatives:
        values, by_parameter, reaction, travel, flows = self._local(y, p)
        kinds, patches = self.shape
        states = xp.arange(self.size, dtype="int32")
        rows = xp.concatenate([self.targets, states])
        kind, patch = xp.divmod(xp.concatenate([self.sources, states]), patches)
        # Unless rates respond, what leaves depends on one compartment alone.
        causes = xp.arange(kinds, dtype="int32")[:, None] if self.responds else kind[None]
        shares = xp.concatenate([flows, -segment_sum(flows, self.sources, self.size)])
        columns = (causes * patches + patch).ravel()
        entries = (shares * travel[patch, kind, causes]).ravel()
        moving = Entries(xp.tile(rows, len(causes)), columns, entries, self.size)
        own = Entries.of_blocks(states[:patches], states[:patches], reaction, patches)
        return Derivatives(values[FIELD], Operator(own + moving), by_parameter)

    def changes(self, p: Scalar, sizes: Vector) -> Changes:
        """How the compartments can change: within a patch, and over a group of patches."""
        kinds, patches = self.shape
        values, _, reaction, _, flows = self._local(self.probes(p, sizes)[0], p)
        slopes = self._blocks_in_units(reaction, sizes).swapaxes(0, 1).reshape(kinds, -1)
        local = xp.concatenate([slopes, (values[LOCAL] / sizes).reshape(self.shape)], axis=1)
        carried = stop_gradient(abs(flows * values[TRAVELLERS][self.sources]))
        moves = xp.diag(segment_sum(carried, self.sources // patches, kinds) > 0).astype(float)
        return xp.stack([xp.concatenate([local, x], axis=1) for x in (moves, 0 * moves)])

    def totals_in(self, changes: Changes) -> Conservation:
        counts, (fixed, every) = at_once(find_totals, changes)
        # A total that moves on landscapes with different groups has no one group to be fixed in.
        unknown = self.regrouped & (counts[1] > counts[0])
        return Conservation(counts[1], xp.where(unknown, xp.nan, xp.stack([fixed, every])))

    def _survey(self, p: Scalar, sizes: Vector) -> tuple[Scalar, Conservation, Changes]:
        J = self.derivatives(self.probes(p, sizes)[0], p).by_state
        changes = self.changes(p, sizes)
        return spectrum.bound(linear.scaled(J, 1 / sizes, sizes)), self.totals_in(changes), changes

    def _following(self, projector: Projector, p: Scalar) -> Projector:
        return jax.vmap(linear.following_null_space)(projector, self.changes(p, self.sizes))

    def _group_sizes(self) -> Float[Array, " patch"]:
        patches = len(self.groups)
        return segment_sum(xp.ones(patches), self.groups, patches)[self.groups]

    def projected(self, projector: Projector, change: Vector) -> Vector:
        fixed, every = projector
        excess = (change / self.sizes).reshape(self.shape)
        shares = excess / self._group_sizes()
        means = at_once(lambda row: segment_sum(row, self.groups, len(row)), shares)
        return self.sizes * (fixed @ excess + (every - fixed) @ means[:, self.groups]).ravel()

    def _pinned_jacobian(
        self, J: Matrix, projector: Projector, shares: Vector | float = 1.0
    ) -> Operator:
        assert isinstance(J, Operator)
        fixed, every = -self.rate * projector
        kinds, patches = self.shape
        each = xp.arange(patches, dtype="int32")
        ones = xp.ones(patches)

        def repeated(block: Array, targets: Array, sources: Array, weights: Array) -> Entries:
            return Entries.of_blocks(targets, sources, weights[:, None, None] * block, patches)

        spreading = repeated(xp.eye(kinds), each, self.groups, ones * (every != fixed).any())
        averaging = repeated(every - fixed, self.groups, each, 1 / self._group_sizes())
        pin = Operator(repeated(fixed, each, each, ones), (spreading, averaging))
        return pin.scaled(shares * self.sizes, 1 / self.sizes) + J.base

    def _pace(self, y: Vector, p: Scalar) -> Scalar:
        """A bound on how fast the slowest modes oscillate or grow, from the patches' own rates."""
        if self.discrete:
            return self.rate
        blocks = linear.finite(stop_gradient(self._local(y, p)[2]))
        values = xp.linalg.eigvals(blocks)
        loops = xp.sqrt(xp.maximum(-blocks * blocks.swapaxes(1, 2), 0).sum(axis=(1, 2)) / 2)
        slow = abs(values.real.max(axis=1)).mean()
        least = networks.SLOWEST_PACE * self.rate
        rates = [loops.max(), values.imag.max(), values.real.max(), slow, least]
        return xp.stack(rates).max()

    def modes(self, J: Matrix, y: Vector, p: Scalar) -> Eigenvalues:
        """The leading ones, and one more that stands for the fastest of the rest."""
        return xp.append(self._leading(J, y, p, _WATCHED), -self.rate)

    def expecting(self, modes: Eigenvalues) -> "SparseSystem":
        """For a point just beside one with these `modes`. Another that leads may go unseen."""
        return dataclasses.replace(self, expected=modes[:_WATCHED])

    def _leading(self, J: Matrix, y: Vector, p: Scalar, count: int) -> Eigenvalues:
        matrix = self.pinned_in_units(J, p)
        assert isinstance(matrix, Operator)
        pace = self._pace(y, p)
        return sparse.leading_eigenvalues(matrix, pace, self.expected, count, self.discrete)

    def spectrum(self, y: Vector, p: Scalar) -> tuple[Eigenvalues, Scalar]:
        J = self.derivatives(y, p).by_state
        return self._leading(J, y, p, equilibria.LEADING_EIGENVALUES), self.rate

    def is_singular(self, y: Vector, p: Scalar) -> Flag:
        """By one step of inverse iteration."""
        J = self.in_units(self.linearise(y, p).by_state)
        response = linear.solve(J, xp.asarray(1 + irregular(self.size), float))
        return ~(equilibria.conserved() * self.rate * abs(response).max() < 1)

    def mode_matrix(self, y: Vector, p: Scalar, mode: Eigenvalue, pinned: Flag) -> Matrix:
        J = self.derivatives(y, p).by_state
        if (totals := self.conservation) is not None:
            J = self._pinned_jacobian(J, pinned * totals.projector_at(p))
        return self.in_units(J)

    def eigenvectors(
        self, matrix: Matrix, value: Eigenvalue, guess: Vector, y: Vector, p: Scalar
    ) -> tuple[Eigenvector, Eigenvector]:
        assert isinstance(matrix, Operator)
        return matrix.eigenvectors(value, self._pace(y, p))


def _all_links(model: Spatial) -> Entries:
    """Between the entries of the flat state, what each link carries at a rate of 1."""
    parts = []
    patches = model.landscape.patches
    size = len(model.compartments) * patches
    for landscape, rows in dispersal.routes(model):
        links = landscape.links.listed()
        flows = links.between() * RULES[str(model.movement)](links)[links.sources]
        offsets = patches * jnp.asarray(rows[:, None], jnp.int32)
        targets = (offsets + links.targets).ravel()
        sources = (offsets + links.sources).ravel()
        parts.append(Entries(targets, sources, jnp.tile(flows, len(rows)), size))
    return sum(parts[1:], parts[0])


def _structure(model: Spatial) -> tuple[Array, Array, Int[Array, "route patch"]]:
    """Each link's source and target, and the groups of each landscape."""
    routes = [
        (landscape.links.listed(), rows.tolist()) for landscape, rows in dispersal.routes(model)
    ]
    return _ends_and_groups(stop_gradient(routes))


@method("connecting the patches")
def _ends_and_groups(routes: list) -> tuple[Array, Array, Int[Array, "route patch"]]:
    sources = []
    targets = []
    groups = []
    components = partial(graphs.components, connection="weak")
    for links, rows in routes:
        sources += [links.patches * row + links.sources for row in rows]
        targets += [links.patches * row + links.targets for row in rows]
        graph = Entries(links.targets, links.sources, links.weights, links.patches)
        groups.append(on_host(components, xp.zeros(links.patches, "int32"), graph))
    return xp.concatenate(sources), xp.concatenate(targets), xp.stack(groups)


@method("comparing the patches")
def is_local(system: System, p: Scalar) -> Flag:
    """Whether patches affect each other by dispersal alone, at rates that they set themselves."""
    y, v = xp.asarray(1 + irregular(2 * system.size).reshape(2, -1) / 2, float)
    wave = xp.tile(y[: system.shape[1]], system.shape[0])
    plain = slope_of_terms(system.terms, y, p, v)
    gaps = abs(slope_of_terms(system.terms, y, p, v * wave) / wave - plain)
    largest = abs(plain[LOCAL]).max() + abs(plain[MOVEMENT]).max() + abs(plain[TRAVELLERS]).max()
    return ~(
        xp.maximum(gaps[LOCAL], gaps[TRAVELLERS]) > equilibria.local_reaction() * largest
    ).any()
