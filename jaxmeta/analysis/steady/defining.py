"""A critical point, and the equations that define it or an equilibrium.

`CriticalPoint.at` finishes a search: it settles the kind, refines an invasion by Newton's method,
and finds the eigenvectors by inverse iteration. Derivatives come from the defining equations.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.steady.equilibrium_curve import Crossing
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.backend import (
    NO,
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    at_once,
    never,
    put,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.continuation.bracket import Event
from jaxmeta.numerics.derivatives import DefiningEquations, implicit
from jaxmeta.numerics.isolation import without_derivative
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.roots.solver import Equations
from jaxmeta.numerics.spectrum import Eigenvalue, Eigenvector
from jaxmeta.numerics.tolerances import continuation, equilibria
from jaxmeta.system.field import FIELD, TRAVELLERS
from jaxmeta.system.modal import ModalSystem
from jaxmeta.system.sparse import SparseSystem
from jaxmeta.system.system import System


def differentiable_equilibrium(system: System, y: Vector, p: Scalar) -> Vector:
    """An equilibrium that has been found, as a function of the model's parameters."""
    return implicit((system, p), y, system.magnitudes(y, system.sizes), _at_rest)


def _at_rest(y: Vector, given: tuple[System, Scalar]) -> DefiningEquations:
    def residual(y: Vector, given: tuple[System, Scalar]) -> Vector:
        system, p = given
        return system.differentiable(p).residual(y, p)

    system, p = given
    return DefiningEquations(residual, system.differentiable(p).linearise(y, p).by_state)


class Singularity(NamedTuple):
    """Where branches cross with no species absent: how many eigenvalues are zero, and which way
    the branch that passes through goes."""

    zeros: Count
    tangent: Vector


class CriticalPoint(NamedTuple):
    """A point z = (y, p) at which `eigenvalue` is on the edge of stability, with its eigenvectors.

    Where a species invades or is lost, `absent` marks all that is at zero. On identical patches,
    `mode` is the eigenvalue of movement for the spatial mode that is critical. `scale` has the
    sizes of z.
    """

    z: Vector
    scale: Vector
    kind: Kind
    eigenvalue: Eigenvalue
    left: Eigenvector
    right: Eigenvector
    absent: Mask
    mode: Eigenvalue
    singularity: Singularity | None

    @classmethod
    def at(cls, system: System, event: Event, crossing: Crossing, scale: Vector) -> "CriticalPoint":
        z = event.point.z
        y = z[:-1]
        p = z[-1]
        absent = xp.zeros(len(y), bool)
        # It is an invasion if the species that are rare here are on the verge of growing, or if one
        # has just been lost. They are then put at exactly zero.
        if system.nonnegative:
            absent = system.absent(y, p, y < equilibria.rare() * scale[:-1])
            J = system.derivatives(xp.where(absent, 0, y), p).by_state
            # Beside a neutral mode, a branch point may be located just after the species is lost.
            overshot = (absent & (y < -equilibria.absent() * scale[:-1])).any()
            overshot &= crossing.kind.matches("branch")
            margin = xp.maximum(
                equilibria.CROSSING_SLACK * crossing.tolerance,
                overshot * equilibria.touches_zero() * system.rate,
            )
            verges = system.invasion_growth(J, absent, margin) >= 0
            invades = ~crossing.kind.matches("fold") & (verges | (event.on_boundary & absent.any()))
            gone = absent & (invades | (y < equilibria.negligible_size() * scale[:-1]))
            y = xp.where(gone, 0, xp.maximum(y, 0))
            absent &= invades
        invasion = absent.any()
        kind = Kind.first((invasion, "branch"), otherwise=crossing.kind)
        eigenvalue = xp.where(invasion, 0, crossing.eigenvalue)
        tolerance = 10 * continuation.vanishes() * crossing.tolerance
        mode = xp.where(invasion, 0, system.spatial_mode(y, p, eigenvalue, tolerance))

        singular = kind.matches("branch") & ~invasion & (mode == 0)
        zeros = xp.where(singular, crossing.multiplicity + event.neutral, 0).astype("int32")
        # At a pitchfork met from its side, the branch that passes through is the other one.
        tangent = xp.where(event.turns, put(0 * z, -1, 1), event.point.tangent)
        guess = xp.where(invasion, 1, xp.asarray(irregular(len(y)), float))
        vectors = guess + 0j, guess + 0j
        point = cls(
            xp.append(y, p),
            scale,
            kind,
            eigenvalue,
            *vectors,
            absent,
            mode,
            Singularity(zeros, tangent),
        )
        if isinstance(system, SparseSystem) or not system.nonnegative:
            return point.with_eigenvectors(system, guess)

        # Unless it is an invasion, this makes one pass, which only finds the eigenvectors.
        def refined(state: tuple[Self, Scalar, Count]) -> tuple[Self, Scalar, Count]:
            last, _, count = state
            z = when(count > 0, lambda: last.towards_invasion(system), last.z)
            new = last._replace(z=z).with_eigenvectors(system, guess)
            return new, new.growth(system, z), count + 1

        def unfinished(state: tuple[Self, Scalar, Count]) -> Flag:
            _, growth, count = state
            inexact = (
                invasion & ~event.jumps & (abs(growth) > equilibria.on_the_verge() * system.rate)
            )
            return (count == 0) | (inexact & (count <= equilibria.INVASION_STEPS))

        return while_loop(unfinished, refined, (point, xp.zeros(()), xp.int32(0)))[0]

    def with_eigenvectors(self, system: System, guess: Vector) -> Self:
        y = self.z[:-1]
        p = self.z[-1]
        left, right = system.eigenvectors(self.matrix(system, y, p), self.eigenvalue, guess, y, p)
        return self._replace(left=left, right=right)

    def growth(self, system: System, z: Vector) -> Scalar:
        """That of the critical mode at a point nearby, to first order."""
        return (self.left @ self.matrix(system, z[:-1], z[-1]) @ self.right).real

    def without_invader(self, system: System) -> tuple[Vector, Vector]:
        """The point at this parameter on the branch without the invader, and the tangent there.

        That branch is smooth even where the invader's own meets it upright or at a tangent. If
        it lies in a continuum, the shortest step keeps rounding from carrying the point along that.
        """
        value, J, by_parameter = system.linearise(self.z[:-1], self.z[-1])
        residents = xp.where(self.absent[:, None], xp.eye(len(J)), J)
        sides = xp.where(self.absent, 0, -xp.stack([value, by_parameter]))
        error = self.jacobian_error(system, sides[0])
        correction, slope = linear.shortest_solutions(residents, sides, error)
        return self.z + xp.append(correction, 0), xp.append(slope, 1)

    def towards_invasion(self, system: System) -> Vector:
        """A Newton step along the branch without the invader, with a slope from differences."""
        z, tangent = self.without_invader(system)
        step = equilibria.weights_step() * self.scale[-1] * tangent
        here, ahead = at_once(lambda z: self.growth(system, z), xp.stack([z, z + step]))
        z += step * here / (here - ahead)
        reach = xp.where(here > 0, equilibria.INVASION_REACH, continuation.bracket_length())
        within = (abs(z - self.z) <= reach * self.scale).all()
        return xp.where(within, z, self.z)

    def jacobian_error(self, system: System, residual: Vector) -> Scalar:
        """How far, relatively, the Jacobian may be from that at the nearest equilibrium."""
        return equilibria.CONTINUUM_SLACK * abs(residual / self.scale[:-1]).max() / system.rate

    def frequency(self, system: System) -> Scalar:
        return abs(system.region.frequency(self.eigenvalue))

    @property
    def pinned(self) -> Flag:
        """Whether the eigenvalue could be confused with the zeros of the conserved totals."""
        return (self.eigenvalue == 0) & ~self.absent.any() & (self.mode == 0)

    @property
    def block(self) -> Mask:
        """The states that the critical mode lives in. Invaders do not feel the rest."""
        return self.absent | ~self.absent.any()

    def matrix(self, system: System, y: Vector, p: Scalar) -> linear.Matrix:
        return spectrum.restrict(system.mode_matrix(y, p, self.mode, self.pinned), self.block)

    def lean(self) -> "CriticalPoint":
        """Without a part that is known to be idle, so that it is not compiled."""
        idle = self.singularity is None or never(self.singularity.zeros)
        return self._replace(singularity=None) if idle else self


def differentiable_point(system: System, point: CriticalPoint) -> tuple[Vector, Scalar, Scalar]:
    """The state, the parameter and the frequency, as functions of the model's parameters."""
    frequency = system.region.frequency(point.eigenvalue)
    scale = xp.append(point.scale, xp.where(frequency != 0, abs(frequency), system.rate))
    x = implicit((system, point), xp.append(point.z, frequency), scale, _critical)
    if point.singularity is not None and isinstance(system, SparseSystem):
        # Moore's system is dense.
        x = without_derivative(x, point.singularity.zeros == 0, system)
    return x[:-2], x[-2], xp.sign(frequency) * x[-1]


def _critical(root: Vector, given: tuple[System, CriticalPoint]) -> DefiningEquations:
    """Equations in x = (y, p, frequency): y is an equilibrium, with such a neutral mode.

    At a branch point the equilibrium equations are singular. Those of absent species are replaced
    by y = 0. Elsewhere the combinations that vanish are replaced by their derivatives along the
    branch, which is Moore's (1980) system with its unfolding parameter eliminated.
    """
    system, point = given
    sizes = system.sizes
    y = root[:-2]
    p = root[-2]
    here = system.differentiable(p)
    sparse = isinstance(system, SparseSystem)
    pair = point.left, point.right
    if sparse:
        pair = without_derivative(pair, NO, system)
    else:
        pair = spectrum.following_eigenvectors(pair, point.matrix(here, y, p))
    left = jnp.where(point.block, pair[0] / sizes, 0)
    right = jnp.append(jnp.where(point.block, pair[1] * sizes, 0), 0)
    directions = [right.real, right.imag]
    held = jnp.append(point.absent, False)
    lift = jnp.append(sizes * equilibria.beside_zero(), 0)
    vanishing = None
    if point.singularity is not None and not sparse:
        vanishing, tangent = _moore(system, root[:-1], point.scale, point.singularity)
        directions.append(tangent)

    def residual(x: Vector, given: tuple[System, CriticalPoint]) -> Vector:
        def parts(z: Vector) -> tuple[Vector, Vector, Vector]:
            # Only along a branch do the totals' weights change with the parameter.
            varied = given[0].differentiable(x[-2] if vanishing is None else z[-1])
            terms = varied.term_values(z[:-1], z[-1])
            carried = terms[TRAVELLERS] if isinstance(system, ModalSystem) else 0 * terms[FIELD]
            return terms[FIELD], varied.pull(z[:-1], z[-1]), carried

        def along(direction: Vector) -> tuple[tuple[Vector, ...], tuple[Vector, ...]]:
            return jax.jvp(parts, (jnp.where(held, lift, x[:-1]),), (direction,))

        values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.stack(directions))
        steady = values[0] - values[1]
        if vanishing is not None:
            steady += sizes * (vanishing @ ((slopes[0][2] - slopes[1][2] - steady) / sizes))
        change = slopes[0] - point.pinned * slopes[1] + point.mode * slopes[2]
        excess = (left * (change[0] + 1j * change[1])).sum() - system.region.edge(x[-1])
        return jnp.r_[jnp.where(point.absent, x[:-2], steady), excess.real, excess.imag]

    if not sparse:
        value, J, *_ = Equations.by_autodiff(lambda x: residual(x, given)).linearise(root)
        error = point.jacobian_error(system, value[:-2])
        return DefiningEquations(residual, _across_continuum(J, point, error))
    _, J, by_parameter = here.linearise(y, p)
    J = linear.scaled(J, ~point.absent, jnp.ones_like(y))
    J = linear.plus_diagonal(J, point.absent.astype(y.dtype))
    real, imaginary = jax.jacrev(lambda x: residual(x, given)[-2:])(root)
    J = linear.bordered(J, jnp.where(point.absent, 0, by_parameter), real[:-1])
    return DefiningEquations(residual, linear.bordered(J, jnp.zeros(len(J)), imaginary))


def _across_continuum(J: linear.Dense, point: CriticalPoint, error: Scalar) -> linear.Dense:
    """The Jacobian of `_critical`, in which the eigenvalue cannot be met by moving along a
    continuum of equilibria. The search made no such move, so neither may its derivative."""
    scale = point.scale[:-1]
    steady, error = jax.lax.stop_gradient((J[:-2, :-2] * scale, error))
    factors = linear.LU.of(steady)

    def across() -> linear.Dense:
        return linear.scaled(factors.pseudo_inverse(steady, error) @ steady, scale, 1 / scale)

    projector = when(factors.suspect & ~point.pinned, across, jnp.eye(len(scale)))
    return J.at[-2:, :-2].set(J[-2:, :-2] @ projector)


def _moore(
    system: System, z: Vector, scale: Vector, singularity: Singularity
) -> tuple[Float[Array, "n n"], Vector]:
    """The projector on the combinations of equations that vanish, and the branch's direction."""

    def projections() -> tuple[Float[Array, "n n"], Vector]:
        slopes = jax.jacfwd(lambda z: system.differentiable(z[-1]).residual(z[:-1], z[-1]))(z)
        slopes *= scale / system.sizes[:, None]
        directions = linear.null_projector(slopes.T, singularity.zeros + 1)
        along = directions @ (singularity.tangent / scale)
        tangent = scale * along / jnp.linalg.norm(along)
        return linear.null_projector(slopes, singularity.zeros), tangent

    regular = jnp.zeros((system.size, system.size)), jnp.zeros_like(z)
    return when(singularity.zeros > 0, projections, regular)
