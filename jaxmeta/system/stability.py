"""Where the eigenvalues of a field's Jacobian are stable: all that tells a map from a flow.

The field of a map F is F(y) - y, so each of its eigenvalues is a multiplier less 1.
"""

import abc

from jaxtyping import Array

from jaxmeta.numerics.backend import Scalar, stop_gradient, xp
from jaxmeta.numerics.spectrum import Eigenvalue, Eigenvalues


class Region(abc.ABC):
    """A region of the complex plane, whose edge passes through zero."""

    oscillation: str
    """The kind of point at which a complex pair crosses the edge."""

    @abc.abstractmethod
    def excess(self, values: Eigenvalues) -> Array:
        """How far each lies outside the region; negative within it."""

    @abc.abstractmethod
    def growth(self, values: Eigenvalues) -> Array:
        """The exponential rate at which each mode grows."""

    @abc.abstractmethod
    def frequency(self, values: Eigenvalues) -> Array:
        """The angle through which each mode turns in a unit of time, with its sign."""

    @abc.abstractmethod
    def edge(self, frequency: Scalar) -> Eigenvalue:
        """The eigenvalue of a mode that has this frequency, and neither grows nor decays."""

    @abc.abstractmethod
    def size(self, largest: Scalar) -> Scalar:
        """What rounding is relative to, if this is the largest eigenvalue's modulus."""

    @abc.abstractmethod
    def shown(self, values: Eigenvalues) -> Eigenvalues:
        """The eigenvalues of the equations as the user wrote them."""

    def in_order(self, values: Eigenvalues) -> Eigenvalues:
        """By falling excess, the upper of a conjugate pair first."""
        fixed = stop_gradient(values)
        return values[xp.lexsort((-fixed.imag, -self.excess(fixed)))]


class _HalfPlane(Region):
    oscillation = "hopf"

    def excess(self, values: Eigenvalues) -> Array:
        return values.real

    def growth(self, values: Eigenvalues) -> Array:
        return values.real

    def frequency(self, values: Eigenvalues) -> Array:
        return values.imag

    def edge(self, frequency: Scalar) -> Eigenvalue:
        return 1j * frequency

    def size(self, largest: Scalar) -> Scalar:
        return largest

    def shown(self, values: Eigenvalues) -> Eigenvalues:
        return values


class _UnitDisc(Region):
    oscillation = "torus"

    def excess(self, values: Eigenvalues) -> Array:
        # Unlike the growth, this stays finite where a multiplier passes through zero.
        return abs(1 + values) - 1

    def growth(self, values: Eigenvalues) -> Array:
        return xp.log(abs(1 + values))

    def frequency(self, values: Eigenvalues) -> Array:
        # A negative multiplier has the angle +pi, whichever sign its zero has.
        return xp.arctan2(xp.where(values.imag == 0, 0, values.imag), 1 + values.real)

    def edge(self, frequency: Scalar) -> Eigenvalue:
        return -2 * xp.sin(frequency / 2) ** 2 + 1j * xp.sin(frequency)

    def size(self, largest: Scalar) -> Scalar:
        return xp.maximum(largest, 1)

    def shown(self, values: Eigenvalues) -> Eigenvalues:
        return 1 + values


HALF_PLANE: Region = _HalfPlane()
UNIT_DISC: Region = _UnitDisc()
