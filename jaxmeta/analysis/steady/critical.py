"""The critical point within a bracket: where it is, what it is, and its defining equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int

from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.steady import network
from jaxmeta.analysis.steady.family import Family, Gauge, Mask, Pinned, Scalar
from jaxmeta.analysis.steady.probe import Flag, Span
from jaxmeta.analysis.steady.search import invadable
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.isolation import without_derivative
from jaxmeta.numerics.newton import Vector, implicit
from jaxmeta.numerics.patterns import irregular


class Critical(NamedTuple):
    """A point z = (y, p) at which `eigenvalue` lies on the imaginary axis.

    Where a species invades or is lost, `absent` marks all that is at zero. At any other branch
    point, `crossing` counts the eigenvalues that are zero. On identical patches, `mode` is the
    eigenvalue of movement for the spatial mode that it belongs to.
    """

    z: Vector
    tangent: Vector
    eigenvalue: Complex[Array, ""]
    kind: Kind
    absent: Mask
    crossing: Int[Array, ""]
    scale: Vector
    mode: Complex[Array, ""] | None = None


def locate(family: Family, gauge: Gauge, span: Span, scale: Vector, bracketed: Flag) -> Critical:
    """Find the threshold on the span's cubic, by the secant method."""
    fraction = span.estimate()[0]
    pinned = Pinned.of(family, gauge, span.arc.at(fraction)[0][-1], order=1)

    def iterate(carry: Any) -> Any:
        (old, old_value), new, _, count = carry
        z, velocity = span.arc.at(new)
        values = pinned.eigenvalues(z)
        value = span.indicator(z, velocity, values.real)
        step = linear.finite(value * (new - old) / (value - old_value))
        # A step from within the rounding's reach is the last that can gain anything.
        rounding = span.start.rounding
        resolved = ~span.by_growth | (
            (jnp.abs(value) > rounding / 100) & (jnp.abs(old_value) > rounding)
        )
        return (
            (new, value),
            jnp.clip(new - jnp.where(resolved, step, 0), -0.1, 1.1),
            values,
            count + 1,
        )

    def unsettled(carry: Any) -> Flag:
        (old, _), new, _, count = carry
        return bracketed & (jnp.abs(new - old) > 4 * linear.epsilon()) & (count < 10)

    far = linear.select(fraction < 0.5, span.end, span.start)
    known = jnp.where(fraction < 0.5, 1, 0).astype(float), span.indicator(*far[:3])
    start = known, fraction, far.growth.astype(complex), 0
    (fraction, _), _, values, _ = jax.lax.while_loop(unsettled, iterate, start)
    z, tangent = span.arc.at(fraction)
    return _classified(pinned, span, z, tangent, values, scale)


def _classified(
    pinned: Pinned, span: Span, z: Vector, tangent: Vector, values: Array, scale: Vector
) -> Critical:
    family, eps = pinned.family, linear.epsilon()
    eigenvalue = values[span.critical_mode(values.real)]
    # Rounding can split a repeated zero into a complex pair, but only by far less than the real
    # part changes over the bracket.
    swing = jnp.abs(span.end.growth[0] - span.start.growth[0])
    zero = eps**0.25 * swing + 100 * span.start.rounding
    folds = span.crosses & span.turns

    absent = jnp.zeros(len(z) - 1, bool)
    if family.nonnegative:
        y, p = z[:-1], z[-1]
        absent = family.absent(y, p, y < eps**0.35 * scale[:-1])
        invasion = ~folds & invadable(pinned, jnp.where(absent, 0, y), p, absent, 10 * zero)
        gone = absent & (invasion | (y < eps**0.6 * scale[:-1]))
        z, absent = z.at[:-1].set(jnp.where(gone, 0, jnp.maximum(y, 0))), absent & invasion
    oscillates = span.crosses & ~absent.any() & (jnp.abs(eigenvalue.imag) > zero)
    kind = Kind.first((oscillates, "hopf"), (folds, "fold"), otherwise="branch")
    crossing = jnp.maximum((jnp.abs(values) <= zero).sum(dtype=jnp.int32), 1)
    crossing = jnp.where((kind == "branch") & ~absent.any(), crossing, 0)
    # At a pitchfork met from its side, the branch that passes through is the other one.
    tangent = jnp.where(span.turns, jnp.zeros_like(z).at[-1].set(1), tangent)
    point = Critical(
        z,
        tangent,
        1j * jnp.where(oscillates, jnp.abs(eigenvalue.imag), 0),
        kind,
        absent,
        crossing,
        scale,
    )
    return point if family.modes is None else _in_its_mode(pinned, point, eigenvalue, 10 * zero)


def _in_its_mode(pinned: Pinned, point: Critical, eigenvalue: Array, zero: Scalar) -> Critical:
    """The same point, with the spatial mode that has the eigenvalue: the uniform one if it does."""
    own = spectrum.eigenvalues(pinned.jacobian(point.z))
    others = pinned.family.mode_eigenvalues(point.z[:-1], point.z[-1], pinned.gauge.scale)
    uniform = point.absent.any() | (
        jnp.abs(own - eigenvalue).min() <= zero * linear.epsilon() ** 0.25
    )
    modes = jnp.append(jnp.asarray(pinned.family.modes), 0)
    mode = modes[jnp.argmin(jnp.append(jnp.abs(others - eigenvalue).min(axis=1), jnp.inf))]
    # Of two conjugate modes, take the one in which the frequency is positive.
    mode = jnp.where(uniform, 0, jnp.where(eigenvalue.imag < 0, mode.conj(), mode))
    crossing = jnp.where(
        uniform, jnp.minimum(point.crossing, (jnp.abs(own) <= zero).sum(dtype=jnp.int32)), 0
    )
    return point._replace(crossing=crossing, mode=mode)


def differentiable(
    family: Family, gauge: Gauge, critical: Critical
) -> tuple[Vector, Scalar, Scalar]:
    """The state, the parameter and the frequency, as functions of the model's parameters."""
    frequency = critical.eigenvalue.imag
    scale = jnp.append(critical.scale, jnp.where(frequency > 0, frequency, gauge.rate))
    build = network.critical_equations if isinstance(family, network.Network) else _defining
    x = implicit((family, gauge, critical), jnp.append(critical.z, frequency), scale, build=build)
    if isinstance(family, network.Network):
        x = without_derivative(x, critical.crossing == 0, family)
    return x[:-2], x[-2], x[-1]


def _defining(
    root: Vector, parameters: tuple[Family, Gauge, Critical]
) -> Callable[[Vector, Any], Vector]:
    """Equations in (y, p, frequency): y is an equilibrium, with an eigenvalue of i frequency.

    At a branch point the equilibrium equations are singular. Those of absent species are replaced
    by y = 0. Elsewhere the combinations that vanish are replaced by their derivatives along the
    branch, which is Moore's (1980) system with its unfolding parameter eliminated.
    """
    family, gauge, critical = parameters
    point, units, scale = root[:-1], gauge.scale, critical.scale

    def pin(family: Family, order: int) -> Pinned:
        """The rows of absent species are left unpinned, so that their block is the model's own."""
        pinned = Pinned.of(family, gauge, point[-1], order)
        return pinned._replace(
            series=tuple(jnp.where(critical.absent[:, None], 0, P) for P in pinned.series)
        )

    pinned = pin(family, 2)
    invasion = critical.absent.any()
    block = critical.absent | ~invasion
    guess = jnp.where(invasion, 1, irregular(len(units)).astype(units.dtype))

    def spatial(pinned: Pinned, z: Vector, v: Array) -> Array:
        """What turns the pinned Jacobian's action on `v` into that of the spatial mode's own."""
        if critical.mode is None or pinned.family.moving is None:
            return jnp.zeros_like(v)
        held = point.at[-1].set(z[-1])
        unpinned = pinned.jacobian(held) - pinned.family.jacobian(held[:-1], held[-1], units)
        mobility = pinned.family.mobility(z[:-1], z[-1], units)
        return jnp.where(critical.mode == 0, 0, critical.mode * mobility - unpinned) @ v

    J = pinned.jacobian(point) + spatial(pinned, point, jnp.eye(len(units)))
    u, v = spectrum.eigenvectors(spectrum.restrict(J, block), critical.eigenvalue, guess)
    u, v = jnp.where(block, u / units, 0), jnp.append(jnp.where(block, v * units, 0), 0)

    def degeneracy() -> tuple[Array, Vector]:
        slopes = jax.jacfwd(pinned)(point) * scale / units[:, None]
        along = linear.null_projector(slopes.T, critical.crossing + 1) @ (critical.tangent / scale)
        return linear.null_projector(slopes, critical.crossing), scale * along / jnp.linalg.norm(
            along
        )

    regular = jnp.zeros((len(units),) * 2), jnp.zeros_like(point)
    vanishing, tangent = linear.when(critical.crossing > 0, degeneracy, regular)

    def equations(x: Vector, parameters: tuple[Family, Gauge, Critical]) -> Vector:
        varied = pin(parameters[0], 1)
        f, slope = jax.linearize(varied._replace(series=(*varied.series, pinned.series[2])), x[:-1])
        along, real, imaginary = jax.vmap(slope)(jnp.stack([tangent, v.real, v.imag]))
        steady = f / units + vanishing @ ((along - f) / units)
        change = real + 1j * imaginary + units * spatial(varied, x[:-1], v[:-1] / units)
        excess = u @ change - 1j * x[-1]
        return jnp.r_[jnp.where(critical.absent, x[:-2], steady), excess.real, excess.imag]

    return equations
