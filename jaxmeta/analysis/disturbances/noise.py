"""Environmental and demographic noise, in Ito's calculus.

By default it is split from the vector field (Strang 1968). Time is cut into cells, and in the
middle of each the noise acts alone for its whole length, by a rule that keeps densities lawful.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float, UInt32

from jaxmeta.models.base.compartments import like_state
from jaxmeta.models.base.discrete import is_discrete
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks, tolerances
from jaxmeta.numerics.ode.system import State, Time
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.staging import Staged

_KINDS = ("environmental", "demographic", "additive")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Noise:
    """dy = f dt + (environmental y + additive) dW + demographic sqrt(y) dB, in Ito's calculus.

    Each strength is one number, or a list or dictionary by compartment whose entries may differ by
    patch. `correlation` is that of W between patches, as one number or a matrix, and compartments
    are then independent; or it has the state's shape twice. `additive` is not for densities.

    On a map the noise of one unit of time acts after each step. With `individuals=True` a map's
    densities are whole numbers: births are Poisson, and dispersal multinomial.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> weather = jm.Noise(environmental={"N": 0.1}, correlation=0.5)
    >>> jm.simulate(model, jnp.arange(11), noise=weather, key=jax.random.key(0)).ys.shape
    (11, 2, 2)
    """

    environmental: Any = None
    correlation: Any = None
    demographic: Any = None
    additive: Any = None
    individuals: bool = dataclasses.field(default=False, metadata={"static": True})


class Fluctuations(eqx.Module):
    """`Noise` for one model and key, on flat states."""

    environmental: State | None
    demographic: State | None
    additive: State | None
    correlation: Array | None
    key: UInt32[Array, " part"]
    shape: tuple[int, ...] = eqx.field(static=True)
    individuals: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, noise: Any, key: Any, model: Model, shape: tuple[int, ...]) -> "Fluctuations":
        if not isinstance(noise, Noise):
            raise TypeError(f"noise must be as jm.Noise(environmental=0.1) is, but got {noise!r}.")
        strengths = {name: x for name in _KINDS if (x := getattr(noise, name)) is not None}
        for name, value in strengths.items():
            strengths[name] = like_state(name, value, state_axes(model), shape).ravel()
            checks.require(name, strengths[name], checks.NONNEGATIVE)
        if noise.individuals:
            _check_individuals(noise, model)
        elif not strengths:
            raise ValueError(f"Give Noise a strength: one of {', '.join(_KINDS)}.")
        if "additive" in strengths and model.nonnegative:
            raise ValueError("additive noise would make densities negative. Use environmental.")
        if noise.correlation is not None and set(strengths) <= {"demographic"}:
            raise ValueError("correlation has no effect: demographic noise is never correlated.")
        correlation = None if noise.correlation is None else _checked(noise.correlation, shape)
        others = correlation, key_data(key), shape, bool(noise.individuals)
        return cls(*map(strengths.get, _KINDS), *others)  # pyright: ignore[reportCallIssue]

    def is_valid(self) -> Bool[Array, ""]:
        strengths = jax.tree.leaves((self.environmental, self.demographic, self.additive))
        valid = checks.NONNEGATIVE.contains(jnp.concatenate([jnp.zeros(0), *strengths])).all()
        return (
            valid if self.correlation is None else valid & _is_lawful(self.correlation, self.shape)
        )

    def correlated(self, z: State) -> State:
        """Independent standard normals, given the correlation."""
        if (rho := self.correlation) is None:
            return z
        if rho.ndim:
            jitter = len(rho) * tolerances.noise() * jnp.eye(len(rho))
            return (z.reshape(-1, len(rho)) @ jnp.linalg.cholesky(rho + jitter).T).ravel()
        z = z.reshape(-1, (self.shape or (1,))[-1])
        mean = z.mean(axis=1, keepdims=True)
        return (root(1 - rho) * (z - mean) + root(1 + (z.shape[1] - 1) * rho) * mean).ravel()

    def acted(self, key: Array, h: Time, y: State, floor: State | None) -> State:
        """The state after the noise alone has acted for the time `h`."""
        z = jax.random.normal(key, (3, len(y)), y.dtype)
        dW = jnp.sqrt(h) * self.correlated(z[0])
        after = y
        if self.demographic is not None:
            after = _born_and_dead(after, self.demographic**2 * h, z[1])
        if self.additive is not None:
            after += self.additive * dW / 2
        if self.environmental is not None:
            after *= jnp.exp(self.environmental * dW - self.environmental**2 * h / 2)
        if self.additive is not None:
            after += self.additive * dW / 2
        if floor is None:
            return after
        # A path may have touched the floor and come back: the chance is a Brownian bridge's.
        first, last = (self._height(*jax.lax.stop_gradient((x, floor))) for x in (y, after))
        touched = (floor > 0) & ((after < floor) | (log_ndtr(z[2]) * h < -2 * first * last))
        return jnp.where(y < floor, y, jnp.where(touched, 0, after))

    def _height(self, y: State, floor: State) -> State:
        """How far `y` is above the floor, in standard deviations of a unit of time."""
        distances = jnp.log(y / floor), 2 * (jnp.sqrt(y) - jnp.sqrt(floor)), y - floor
        pairs = zip((self.environmental, self.demographic, self.additive), distances, strict=True)
        return sum((s / x) ** 2 for s, x in pairs if s is not None) ** -0.5  # pyright: ignore[reportReturnType]


def root(x: Array) -> Array:
    """The square root, which is level at zero and below."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _born_and_dead(y: State, spread: State, z: State) -> State:
    """A draw of mean y and variance `spread` y, which is never negative and may be zero.

    This is the quadratic-exponential rule of Andersen (2008). Clipping a normal draw instead would
    create individuals wherever they are rare.
    """
    present = y > jnp.finfo(y.dtype).tiny ** limits.LEAST_PRESENT
    mean = jnp.where(present, y, 1)
    psi = spread / mean
    low = jnp.minimum(psi, limits.QUADRATIC_UP_TO)
    high = jnp.maximum(psi, limits.QUADRATIC_UP_TO)
    share = root(1 - low / 2)
    quadratic = mean * (jnp.sqrt(share) + root(low / 2 / (1 + share)) * z) ** 2
    exponential = mean * (high + 1) / 2 * jnp.maximum(jnp.log(2 / (high + 1)) - log_ndtr(-z), 0)
    return jnp.where(present, jnp.where(psi <= limits.QUADRATIC_UP_TO, quadratic, exponential), y)


class Cells(eqx.Module):
    """Each gap between output times, cut into equal cells no longer than `dt`."""

    ts: Float[Array, " time"]
    dt: Time

    def _around(self, t: Time) -> tuple[Array, Array, Time]:
        """The gap and the cell whose middle comes next after `t`, and the cell's length."""
        gap = jnp.searchsorted(self.ts, t, "right") - 1
        count, h = self._division(gap)
        cell = jnp.floor((t - self.ts[gap]) / h + 0.5)
        later = jnp.searchsorted(self.ts, self.ts.at[gap + 1].get(mode="clip"), "right") - 1
        gap = jnp.where(t < self.ts[0], len(self.ts), jnp.where(cell < count, gap, later))
        cell = jnp.where(cell < count, cell, 0).astype(jnp.uint32)
        return gap, cell, self._division(gap)[1]

    def _division(self, gap: Array) -> tuple[Array, Time]:
        length = self.ts.at[gap + 1].get(mode="clip") - self.ts.at[gap].get(mode="clip")
        count = jnp.maximum(jnp.ceil(length / self.dt * (1 - limits.CELL_SLACK)), 1)
        return count, length / count

    def after(self, t: Time) -> Time:
        gap, cell, h = self._around(t)
        return jnp.where(h > 0, self.ts.at[gap].get(mode="clip") + (cell + 0.5) * h, jnp.inf)

    def kick(self, noise: Fluctuations, floor: State | None, a: Time, b: Time, y: State) -> State:
        """Apply the noise of the cell whose middle is in (a, b], if there is one."""
        gap, cell, h = self._around(a)
        key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(noise.key), gap), cell)
        return jnp.where(self.after(a) <= b, noise.acted(key, h, y, floor), y)


def default_cell(
    noise: Fluctuations, field: Staged, stiffness: Staged, ts: Float[Array, " time"], start: Array
) -> Time:
    """A power of two near a tenth of the fastest time scale at the start.

    Dispersal counts up to ten times the local rates. What is faster only evens patches out.
    """
    noise, field, stiffness, ts, y = jax.lax.stop_gradient((noise, field, stiffness, ts, start))
    t = ts[0]
    y = jnp.where(y == 0, limits.RARE_SHARE * jnp.abs(y).max() + limits.RARE_DENSITY, y).ravel()
    change, slope = jax.linearize(lambda y: field(t, y), y)

    def power_iteration(v: State, _: None) -> tuple[State, Array]:
        v = slope(v)
        growth = jnp.linalg.norm(v) + jnp.finfo(y.dtype).tiny
        return v / growth, jnp.log(growth)

    first = jnp.asarray(irregular(len(y)), float)
    growths = jax.lax.scan(power_iteration, first, length=limits.POWER_ITERATIONS)[1]
    radius = jnp.exp(growths[limits.POWER_WARM_UP :].mean())
    fastest = jnp.maximum(radius, jnp.median(jnp.abs(change / y)))
    excess = stiffness(t, y.reshape(start.shape)) / limits.CELLS_PER_TIME_SCALE
    span = jnp.where(ts[-1] > t, ts[-1] - t, 1)
    rates = [fastest / jnp.maximum(excess, 1), limits.CELLS_PER_TIME_SCALE / span]
    if noise.environmental is not None:
        rates.append(noise.environmental.max() ** 2)
    cell = 1 / limits.CELLS_PER_TIME_SCALE / jnp.nanmax(jnp.stack(rates))
    return 2 ** jnp.floor(jnp.log2(cell))


def key_data(key: Any) -> UInt32[Array, " part"]:
    """The numbers in a key, or in the key that a whole number seeds."""
    dtype = getattr(key, "dtype", np.asarray(key).dtype if isinstance(key, int) else None)
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer) and np.ndim(key) == 0:
        key = jax.random.key(key)
    elif dtype is None or not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        raise TypeError(f"noise needs key=jax.random.key(0) or a whole number, but got {key!r}.")
    if (data := jax.random.key_data(key)).ndim != 1:
        raise ValueError("key must be one key. For many paths, use jax.vmap or jm.extinction.")
    return data


def _check_individuals(noise: Noise, model: Model) -> None:
    if not isinstance(noise.individuals, bool | np.bool_):
        raise TypeError(f"individuals must be True or False, but got {noise.individuals!r}.")
    if not is_discrete(model):
        raise ValueError("individuals=True is for maps. In continuous time, use demographic=.")
    if not model.nonnegative:
        raise ValueError("individuals=True needs densities. Give the Map nonnegative=True.")
    if noise.demographic is not None:
        raise ValueError("individuals=True is demographic noise already, so leave out demographic.")


def _checked(correlation: Any, shape: tuple[int, ...]) -> Array:
    rho = checks.as_floats("correlation", correlation)
    if rho.shape not in ((), shape[-1:] * 2, shape * 2):
        raise ValueError(
            f"correlation must be one number or have shape {shape[-1:] * 2} or {shape * 2}, but "
            f"got shape {rho.shape}."
        )
    rho = rho.reshape(int(np.sqrt(rho.size)), -1) if rho.ndim else rho
    if not checks.is_traced(lawful := _is_lawful(rho, shape)) and not lawful:
        raise ValueError(
            "correlation must be a number from -1 / (patches - 1) to 1, or a symmetric matrix with "
            f"ones on its diagonal and no negative eigenvalue, but got {np.asarray(correlation)}."
        )
    return rho


def _is_lawful(rho: Array, shape: tuple[int, ...]) -> Bool[Array, ""]:
    if not rho.ndim:
        return (jnp.abs(rho) <= 1) & (1 + ((shape or (1,))[-1] - 1) * rho >= -tolerances.noise())
    rho = jax.lax.stop_gradient(rho)
    slack = limits.correlation_slack()
    factor = jnp.linalg.cholesky(rho + len(rho) * tolerances.noise() * jnp.eye(len(rho)))
    shaped = (jnp.abs(rho - rho.T) <= slack).all() & (jnp.abs(jnp.diag(rho) - 1) <= slack).all()
    return shaped & jnp.isfinite(factor).all()
