"""Two ways to a root of f from afar, both by implicit Euler steps for y' = f(y) that grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics import arclength, linear
from jaxmeta.numerics.arrow import Arrow
from jaxmeta.numerics.newton import Equations, RootFinder, Vector, linearise
from jaxmeta.numerics.sparse import Entries, Operator, SparseEquations

_TOLERANCE = 0.1


class _State(NamedTuple):
    h: Float[Array, ""]
    settled_steps: Int[Array, ""]
    converged: Bool[Array, ""]
    failed: Bool[Array, ""]


class Relaxation(RootFinder):
    """Pseudo-transient continuation: follow the flow loosely until Newton's method can finish.

    Long implicit steps damp oscillations, so this also reaches the centre of a limit cycle.
    With `alive`, the unknowns are densities: those flagged stay positive and the rest stay zero.
    Densities step in their logarithms, in which a slow invasion or decline is a straight line.
    """

    scale: Vector
    alive: Bool[Array, " n"] | None
    arrow: Arrow | None = None

    def init(
        self, fn: Any, y: Vector, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        speed = jnp.abs(fn(y, args)[0] / self._sizes(y)).max()
        return _State(0.1 / speed, jnp.int32(0), speed == 0, ~jnp.isfinite(speed))

    def step(
        self, fn: Any, y: Vector, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Vector, _State, None]:
        equations = self.equations(fn, args)
        f, sizes, eps = equations(y), self._sizes(y), linear.epsilon()
        positive = jnp.zeros(y.shape, bool) if self.alive is None else self.alive
        units = jnp.where(positive, y, sizes)
        diagonal = 1 / state.h + jnp.where(positive, f / units, 0)
        solve, forwards = self._factorised(equations, y, diagonal, units)
        step = solve(f)
        new = y + units * step
        if self.alive is not None:
            new = jnp.where(positive, jnp.maximum(y * jnp.exp(step), eps * self.scale), 0)
        growing = (positive & (step > 0.01) & (new > eps**0.75 * self.scale)).any()
        weights = jnp.where(positive, jnp.maximum(y / sizes, new / self._sizes(new)), 1)
        change = equations(new) * jnp.where(positive, y / new, 1) - f
        error = jnp.abs(weights * solve(change)).max() / (2 * _TOLERANCE)
        # A step longer than the time scale of a real growing mode runs against it, into a saddle.
        accepted = (error <= 2) & forwards
        growth = jnp.where(accepted, jnp.clip(0.9 / jnp.sqrt(error), 0.5, 5), 0.3)

        # What is left of a step after a second one is small once every active mode is fast.
        remainder = jnp.abs(weights * solve(units * step / state.h)).max()
        newtonian = remainder <= jnp.abs(weights * step).max() / 50 + eps**0.75
        vanished = jnp.abs((new - y) / sizes).max() < eps**0.4
        settled = jnp.where(
            accepted & (newtonian | vanished) & ~growing, state.settled_steps + 1, 0
        )
        state = _State(state.h * growth, settled, settled >= 3, jnp.array(False))
        return jnp.where(accepted, new, y), state, None

    def _factorised(
        self, equations: Equations, y: Vector, diagonal: Vector, units: Vector
    ) -> tuple[Equations, Bool[Array, ""]]:
        """The solve with diag(`diagonal`) - J, in `units`, and if its determinant is positive."""
        if self.arrow is not None:
            blocks = self.arrow.factorise(equations, y, diagonal)
            return lambda b: blocks.solve(b) / units, blocks.positive_determinant
        factors = linear.shifted(diagonal, linearise(equations, y)[1], units)
        return factors.solve, factors.positive_determinant

    def _sizes(self, y: Vector) -> Vector:
        return jnp.abs(y) + self.scale / 100


def homotopy(equations: Equations, start: Vector, scale: Vector, nonnegative: bool) -> Vector:
    """Follow the solution of f(y) + (start - y) / h = 0 from small h to very large h.

    This is slower than `Relaxation`, and surer: for almost every start the path is smooth (Chow,
    Mallet-Paret & Yorke 1978). The added term is immigration, so for densities the path stays
    positive and ends where no absent species can invade.
    """
    eps = linear.epsilon()
    f, J = linearise(equations, start)
    rate = 100 * jnp.maximum(((abs(J) @ scale) / scale).max(), jnp.abs(f / scale).max())
    floor = scale * (eps**0.5 if nonnegative else 0.01)
    end = -1.25 * jnp.log(eps)

    def pulled(z: Vector) -> Vector:
        return equations(z[:-1]) + rate * jnp.exp(-z[-1]) * (start - z[:-1])

    def slopes(z: Vector) -> Operator:
        pull = jnp.full_like(start, -rate * jnp.exp(-z[-1]))
        J = linearise(equations, z[:-1])[1] + Entries.diagonal(pull)
        return J.with_line(len(start), pull * (start - z[:-1]), row=False)

    path, spread = pulled, 1.0
    if isinstance(J, Operator):
        # Lengths are sums over the unknowns, which would make a large system's steps tiny.
        path, spread = SparseEquations(pulled, slopes), (len(start) / 25) ** 0.5

    def metric(z: Vector) -> Vector:
        return jnp.append(spread * (jnp.abs(z[:-1]) + floor), 4)

    def advance(carry: Any) -> Any:
        z, tangent, h, count = carry
        tangent = arclength.unit(tangent, metric(z))
        guess = z + h * tangent
        new = arclength.correct(path, guess, tangent, metric(z))
        accepted = new.follows(guess, tangent, h, metric(z)) | (new.converged & (count == 0))
        if nonnegative:
            accepted &= (new.z[:-1] >= -floor / 1e3).all()
        z, tangent = linear.select(accepted, (new.z, new.tangent), (z, tangent))
        return z, tangent, jnp.where(accepted, jnp.minimum(1.5 * h, 0.5), h / 3), count + 1

    def unfinished(carry: Any) -> Array:
        z, _, h, count = carry
        return (z[-1] < end) & (h > eps**0.5) & (count < 2000)

    first = jnp.append(start, 0), jnp.append(jnp.zeros_like(start), 1), jnp.asarray(0.1, float), 0
    return jax.lax.while_loop(unfinished, advance, first)[0][:-1]
