"""Where does a trajectory end up?"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxmeta.analysis import equilibrium, inputs, settling
from jaxmeta.analysis.family import Family, Gauge, Pinned, admission
from jaxmeta.analysis.labels import Kind, Status
from jaxmeta.analysis.result import OTHER_STATE, STATE, Result
from jaxmeta.models.model import Model
from jaxmeta.numerics import checks, linear, series, shooting
from jaxmeta.numerics.isolation import discard, shield, without_derivative
from jaxmeta.numerics.newton import Vector, implicit
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.shooting import Flag, Flow
from jaxmeta.numerics.staging import stage

_EXTREMA = 32
_SAMPLES_PER_LOOP = 24


class Measures(NamedTuple):
    """Statistics over time. `maxima` and `minima` list the local extrema, followed by NaN."""

    minimum: Float[Array, "*shape"]
    maximum: Float[Array, "*shape"]
    mean: Float[Array, "*shape"]
    covariance: Float[Array, "*shape_twice"]
    minima: Float[Array, "extremum *shape"]
    maxima: Float[Array, "extremum *shape"]

    @classmethod
    def of(cls, samples: Float[Array, "sample *shape"], periodic: Flag) -> "Measures":
        shape, flat = samples.shape[1:], samples.reshape(len(samples), -1)
        both = jnp.c_[-flat, flat]
        low, high = series.maximum(both, periodic).reshape(2, *shape)
        local = series.local_maxima(both, periodic, _EXTREMA).reshape(_EXTREMA, 2, *shape)
        covariance = series.covariance(flat).reshape(shape + shape)
        return cls(-low, high, samples.mean(axis=0), covariance, -local[:, 0], local[:, 1])


class Attractor(Result):
    """An "equilibrium", a "cycle" or something "irregular", with the fields of `Measures`.

    `ys` are evenly spaced states over one period, or over a stretch of an irregular attractor.
    `period` and the Floquet `multipliers`, less the trivial 1 and by falling modulus, are NaN
    unless it is a cycle. `lyapunov` is the largest Lyapunov exponent: positive for chaos.
    """

    kind: Kind
    period: Float[Array, ""]
    lyapunov: Float[Array, ""]
    multipliers: Complex[Array, " multiplier"]
    minimum: Float[Array, "*state"]
    maximum: Float[Array, "*state"]
    mean: Float[Array, "*state"]
    covariance: Float[Array, "*state_twice"]
    minima: Float[Array, "extremum *state"]
    maxima: Float[Array, "extremum *state"]
    ys: Float[Array, "sample *state"]

    dimensions: ClassVar = {
        **dict.fromkeys(("minimum", "maximum", "mean"), (STATE,)),
        **dict.fromkeys(("minima", "maxima"), ("extremum", STATE)),
        "multipliers": ("multiplier",),
        "covariance": (STATE, OTHER_STATE),
        "ys": ("sample", STATE),
    }

    def measure(self, function: Callable[[Array], Any]) -> Measures:
        """The statistics of any function of the state, such as a flux or a regional total."""
        if self.period.ndim:
            return jax.vmap(lambda one: one.measure(function))(self)
        values = jax.vmap(lambda y: jnp.asarray(function(y), float))(self.ys)
        return Measures.of(values, self.kind.matches("cycle"))


def attractor(
    model: Model, y0: Any = None, *, samples: int = 1024, patience: int = 2000, atol: Any = None
) -> Attractor:
    """Where the trajectory from `y0` ends up.

    It is never an unstable state: a start that sits on one is nudged off, which also brings in an
    absent species that can invade. Equilibria and cycles are solved for, and all their measures
    but the multipliers have derivatives. What has become neither after `patience` oscillations is
    irregular. Densities below `atol` times their initial size are not resolved.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2), E=21.7)
    >>> end = jm.attractor(model)
    >>> print(f"{end.kind} of period {end.period:.6f}")
    cycle of period 2.468417
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    if atol is None:
        atol = default_atol(model)
    atol = checks.as_scalar("atol", atol, checks.POSITIVE)
    if checks.as_count("samples", samples) < 32 or samples % 2:
        raise ValueError(f"samples must be even and at least 32, but got {samples}.")
    return _attractor(model, y0, atol, samples, checks.as_count("patience", patience))


def default_atol(model: Model) -> float:
    return linear.epsilon() ** (1 if model.nonnegative else 0.8)


def _flow(family: Family, atol: Vector) -> Flow:
    zero = jnp.zeros((), float)
    return Flow(
        stage(lambda t, y: family.field.inline(y, zero), zero, atol), atol, family.nonnegative
    )


@eqx.filter_jit
def _attractor(
    model: Model, y0: Array | None, atol: Array, samples: int, patience: int
) -> Attractor:
    family, zero = Family.of(model, None, y0, inputs.default_start), jnp.zeros((), float)
    admitted = admission(model, y0)
    fixed = jax.lax.stop_gradient(family)
    gauge = Gauge.of(fixed, zero)
    atol, pinned = jax.lax.stop_gradient(atol) * gauge.scale, Pinned.of(fixed, gauge, zero)
    flow = _flow(fixed, atol)
    end = settling.settle(flow, pinned, patience, admitted.matches("ok"))
    rests, cycles, wanders = (
        end.outcome == x for x in (settling.EQUILIBRIUM, settling.CYCLE, settling.WANDERING)
    )

    scale, loop = fixed.magnitudes(end.y, gauge.scale), end.window / settling.LOOPS_PER_WINDOW
    push = scale * irregular(len(scale)).astype(scale.dtype)
    push -= settling.totals_projector(pinned) @ push
    stretch = jnp.where(wanders, 2 * loop, 0)
    exponent = linear.when(
        wanders,
        lambda: shooting.lyapunov(flow, end.y, push, scale, stretch, patience // 2 + 10),
        zero,
    )
    # A trajectory on which neighbours converge is still on its way to something regular.
    wanders &= exponent * loop > -10 / patience

    resting, cycling = shield(family, rests), shield(family, cycles)
    rest = equilibrium.differentiable(resting, gauge, end.y)
    period = jnp.where(cycles, end.period, 0)
    point = implicit(
        (cycling, gauge, atol), jnp.append(end.y, period), jnp.append(scale, loop), build=_periodic
    )
    span = jnp.where(cycles, point[-1], jnp.where(wanders, loop * samples / _SAMPLES_PER_LOOP, 0))
    ys = _flow(cycling, atol).states(
        point[:-1], span * jnp.arange(samples) / samples, shooting.fine_tolerance()
    )
    ys = jnp.where(rests, rest, ys)
    growth = equilibrium.stability(Pinned.of(resting, gauge, zero), rest)[0][0].real

    found = rests | cycles | wanders
    status = Status.first(
        (admitted != "ok", admitted),
        (end.outcome == settling.FAILED, "stalled"),
        (cycles & ~_resolved(ys, atol, model.nonnegative), "unresolved"),
        (found, "ok"),
        otherwise="unsettled",
    )
    ok = status.matches("ok")
    ys = ys.reshape(samples, *family.shape)
    lyapunov = discard(jnp.where(rests, growth, jnp.where(cycles, 0, exponent)), found, family)
    lyapunov, measures, ys = without_derivative(
        (lyapunov, *discard((Measures.of(ys, cycles), ys), ok, family)), ~wanders, family
    )
    return Attractor(
        Kind.first(
            (rests, "equilibrium"), (cycles, "cycle"), (wanders, "irregular"), otherwise="none"
        ),
        discard(point[-1], cycles, family),
        lyapunov,
        without_derivative(
            jnp.where(cycles, end.multipliers, jnp.nan), jnp.zeros_like(cycles), family
        ),
        *measures,
        ys,
        status=status,
        axes=model.state_axes(),
    )


def _periodic(
    root: Vector, parameters: tuple[Family, Gauge, Vector]
) -> Callable[[Vector, Any], Vector]:
    """Equations in (y, period): y returns to itself, and moves only across the orbit."""
    family, gauge, atol = parameters
    scale = family.magnitudes(root[:-1], gauge.scale)
    heading = _flow(family, atol).velocity(root[:-1]) / scale**2

    def equations(x: Vector, parameters: tuple[Family, Gauge, Vector]) -> Vector:
        family, y, zero = parameters[0], x[:-1], jnp.zeros((), float)
        end = _flow(family, atol).states(y, jnp.stack([zero, x[-1]]), shooting.fine_tolerance())[-1]
        excess = settling.totals_projector(Pinned.of(family, gauge, zero)) @ (
            y - family.origin(zero)
        )
        return jnp.append(end - y - excess, heading @ (y - root[:-1]))

    return equations


def _resolved(ys: Float[Array, "sample n"], atol: Vector, nonnegative: bool) -> Flag:
    """Whether half of the samples give the same means, and no trough is lost below `atol`."""
    size = jnp.abs(ys).max(axis=0)
    present = size > atol / linear.epsilon() ** 0.6
    smooth = (
        jnp.abs(ys[::2].mean(axis=0) - ys.mean(axis=0)) <= shooting.fine_tolerance() ** 0.45 * size
    )
    deep = nonnegative & (ys.min(axis=0) < 100 * atol)
    return (~present | (smooth & ~deep)).all()
