"""Standard continuation problems, in the parameters p and q.

Those of one size are cases of one model, so that each analysis compiles once for them all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxmeta as jm


def _reactor(u, v, p, q):
    burnt = p * (1 - u) * jnp.exp(v)
    return -u + burnt, -v + 14 * burnt - q * v


def _bazykin(x, y, p, q):
    eaten = x * y / (1 + q * x)
    return x - eaten - 0.01 * x**2, -y + eaten - p * y**2


def _spiral(x, y, growth, frequency=1):
    return growth * x - frequency * y, frequency * x + growth * y


def _bautin(x, y, p, q):
    squared = x**2 + y**2
    return _spiral(x, y, p + q * squared - squared**2, 1 + squared)


def _oscillator(x, y, z, p):
    diode = 0.933578 * (y - x) ** 3
    first = (-(0.5 + p) * x + 0.5 * y - 0.328578 * x**3 + diode) / 0.6
    return first, 0.5 * x + 0.1 * y - z - diode, y


_PLANAR = {
    "harvested": lambda x, y, p, q: (
        3 * x * (1 - x) - x * y - p * (1 - jnp.exp(-5 * x)),
        -y + 3 * x * y,
    ),
    "reactor": _reactor,
    "bazykin": _bazykin,
    "brusselator": lambda x, y, p, q: (q - (p + 1) * x + x**2 * y, p * x - x**2 * y),
    "window": lambda x, y, p, q: _spiral(x, y, q**2 - (p - 0.4321) ** 2 - x**2 - y**2),
    "bautin": _bautin,
    "ends": lambda x, y, p, q: _spiral(x, y, p - 0.3 + jnp.where(p > q, jnp.nan, 0)),
    "cusp": lambda x, y, p, q: (p + q * x - x**3, -y),
    "saddle": lambda x, y, p, q: (y, x + p * y),
    "circle": lambda x, y, p, q: (1 - x**2 - p**2, -y),
    "invader": lambda x, y, p, q: (x * (y - p**2 - q**2), 1 - y - x * y),
}
_SPATIAL = {
    "lorenz": lambda x, y, z, p: (10 * (y - x), p * x - y - x * z, x * y - 8 / 3 * z),
    "oscillator": _oscillator,
}


def _case(cases, number, *arguments):
    branches = [lambda *x, f=f: jnp.stack(f(*x)) for f in cases.values()]
    return jax.lax.switch(number.astype(int), branches, *arguments)


def _planar(t, y, p):
    return p.units * _case(_PLANAR, p.case, *(y / p.units), p.p / p.unit, p.q)


def _spatial(t, y, p):
    return _case(_SPATIAL, p.case, *y, p.p)


def planar(name, y0, q=0, units=(1, 1), unit=1):
    return jm.ODE(_planar, y0, case=list(_PLANAR).index(name), p=0, q=q, units=units, unit=unit)


def spatial(name, y0, p=0):
    return jm.ODE(_spatial, y0, case=list(_SPATIAL).index(name), p=p)


def _lorenz(t, u, p):
    x, y, z = u
    return [p.sigma * (y - x), p.rho * x - y - x * z, x * y - 8 / 3 * z]


LORENZ = jm.ODE(_lorenz, [0, 0, 0], sigma=10, rho=0)


def expect(result, points, field="value", rtol=1e-6):
    """The special points are these, by kind, and there is no other."""
    found = result.special_points
    assert set(np.asarray(found.kind)) == set(points), found
    for kind, values in points.items():
        ours = np.sort(getattr(found, field)[found.kind == kind])
        assert_allclose(ours, np.sort(values), rtol, atol=1e-9 * (0 in values), err_msg=kind)
