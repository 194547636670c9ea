"""What is reported of each cycle on a curve, and the equations that give its derivatives."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmeta.analysis.continuation import orbit_field, tables
from jaxmeta.analysis.continuation.periodic import Mesh, PeriodicCurve
from jaxmeta.analysis.continuation.tables import Tables
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.numerics import spectrum
from jaxmeta.numerics.backend import (
    NO,
    Flag,
    Mask,
    Scalar,
    Vector,
    stop_gradient,
    xp,
)
from jaxmeta.numerics.continuation.diagram import Row, SpecialPoint
from jaxmeta.numerics.derivatives import DefiningEquations, implicit
from jaxmeta.numerics.isolation import without_derivative
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.spectrum import Eigenvalue
from jaxmeta.numerics.tolerances import cycles as tolerances
from jaxmeta.system.field import Calibration
from jaxmeta.system.system import System
from jaxmeta.system.variation import ModelFunction

Dynamics = tuple[System, ModelFunction | None]
"""A system, and its `next_state` if it is a map."""


class Ordinary(NamedTuple):
    value: Scalar
    period: Scalar
    minimum: Float[Array, "*state"]
    maximum: Float[Array, "*state"]
    y: Float[Array, "*state"]
    multipliers: Complex[Array, " multiplier"]


class Special(NamedTuple):
    value: Scalar
    period: Scalar
    minimum: Float[Array, "*state"]
    maximum: Float[Array, "*state"]
    multiplier: Eigenvalue


_Answer = tuple[Tables, PeriodicCurve, Calibration]


def described(dynamics: Dynamics, answer: _Answer) -> tuple[tuple[Ordinary, Special], tuple]:
    """The numbers; whether each cycle is stable; and whether each is sound, in both tables."""
    table, bare, calibration = answer
    system = dynamics[0].with_calibration(calibration)
    curve = dataclasses.replace(bare, system=system, next_state=dynamics[1])
    ordinary, stable, sound = tables.described(_ordinary, curve, table.rows, table.status)
    special = tables.described(_special, curve, table.specials, table.special_status)
    return (ordinary, special), (stable, sound, sound[table.specials.row])


def defined(dynamics: Dynamics, answer: _Answer) -> tuple[Ordinary, Special]:
    return described(dynamics, answer)[0]


def _settled(curve: PeriodicCurve, p: Scalar) -> PeriodicCurve:
    """With the weights of its totals at `p`."""
    calibration = stop_gradient(curve).at(p).system.calibration
    return dataclasses.replace(curve, system=curve.system.with_calibration(calibration))


def _measures(curve: PeriodicCurve, z: Vector, context: Mesh) -> Float[Array, "3 *state"]:
    """The least and the greatest of each state, and the first."""
    u = curve.nodes(z)
    low, high = curve.maximum(xp.concatenate([-u, u], axis=-1)).reshape(2, -1)
    y = orbit_field.states(xp.stack([-low, high, u[-1, -1]]), context.signs)
    y = xp.where(context.signs < 0, y[np.array([1, 0, 2])], y)
    return curve.system.shaped(curve.system.sizes * y)


def _ordinary(curve: PeriodicCurve, row: Row) -> tuple[Ordinary, Flag, Flag]:
    context = row.context
    curve = _settled(curve, row.z[-1])
    fixed = stop_gradient(curve)
    field = fixed.right_sides(row.z, context)
    multipliers, rounding = fixed.multipliers(row.z, context, field)
    # A curve's end at a Hopf point is no cycle: it has no multipliers, and no fixed value.
    u = fixed.nodes(row.z)
    swings = (u != u[0, 0]).any()
    stable = swings & (abs(multipliers[0]) <= 1 + rounding)
    known = swings & (rounding < tolerances.DOUBTFUL * xp.maximum(abs(multipliers), 1))
    multipliers = without_derivative(xp.where(known, multipliers, xp.nan), NO, curve.system)
    z = implicit((curve, context), row.z, fixed.scale(row.z), _at_fixed_value)
    measures = without_derivative((z[-2], *_measures(curve, z, context)), swings, curve.system)
    sound = fixed.closes(row.z, context, field) | ~swings
    period, least, greatest, first = measures
    return Ordinary(row.z[-1], period, least, greatest, first, multipliers), stable, sound


def _special(curve: PeriodicCurve, special: SpecialPoint) -> Special:
    curve = _settled(curve, special.z[-1])
    z = implicit(
        (curve, special), special.z, stop_gradient(curve).scale(special.z), _on_unit_circle
    )
    multiplier = without_derivative(special.detail, NO, curve.system)
    least, greatest, _ = _measures(curve, z, special.context)
    return Special(z[-1], z[-2], least, greatest, multiplier)


def _differentiable(curve: PeriodicCurve, p: Scalar) -> PeriodicCurve:
    return dataclasses.replace(curve, system=curve.system.differentiable(p))


def _jacobian(
    curve: PeriodicCurve, root: Vector, context: Mesh, held: Mask, last: Vector
) -> Matrix:
    """That of a cycle's equations and one more row. The states that are `held` only decay."""
    value, J, by_parameter = _differentiable(curve, root[-1]).right_sides(root, context)
    if curve.system.conservation is not None:
        # Only this form knows how the totals' weights follow the parameter.
        by_parameter = curve.right_sides(root, context).by_parameter
    J = jnp.where(held[:, None], -jnp.eye(len(held)) / root[-2], J)
    field = orbit_field.RightSides(~held * value, J, ~held * by_parameter)
    return curve.jacobian(root, context, field, last)


def _residual(curve: PeriodicCurve, z: Vector, context: Mesh, held: Mask, last: Scalar) -> Vector:
    value = _differentiable(curve, z[-1]).right_sides(z, context).value
    return jnp.r_[curve.defects(z, context, ~held * value).ravel(), 0, last]


def _at_fixed_value(root: Vector, given: tuple[PeriodicCurve, Mesh]) -> DefiningEquations:
    curve, context = given
    none = jnp.zeros(curve.system.size, bool)

    def residual(z: Vector, given: tuple[PeriodicCurve, Mesh]) -> Vector:
        return _residual(given[0], z, context, none, z[-1] - root[-1])

    last = jnp.zeros_like(root).at[-1].set(1)
    return DefiningEquations(residual, _jacobian(curve, root, context, none, last))


def _on_unit_circle(root: Vector, given: tuple[PeriodicCurve, SpecialPoint]) -> DefiningEquations:
    """The equations of a cycle whose critical multiplier keeps a modulus of 1.

    Where a species can invade they are singular, unless it is held at zero.
    """
    curve, special = given
    context = special.context
    held = curve.absent(special.z, context) & Kind(special.kind).matches("branch")

    def monodromy(z: Vector, curve: PeriodicCurve) -> Array:
        field = _differentiable(curve, z[-1]).right_sides(z, context)
        return curve.monodromy(z, context, field).matrix

    matrix, pull_back = jax.vjp(lambda z: monodromy(z, curve), root)
    guess = jnp.asarray(irregular(len(matrix)), float)
    left, right = spectrum.eigenvectors(matrix, special.detail, guess)
    weights = (left[:, None] * right / (left @ matrix @ right)).real

    def residual(z: Vector, given: tuple[PeriodicCurve, SpecialPoint]) -> Vector:
        modulus = (weights * monodromy(z, given[0])).sum()
        return _residual(given[0], z, context, held, modulus - 1)

    return DefiningEquations(residual, _jacobian(curve, root, context, held, *pull_back(weights)))
