"""Standard continuation problems."""

import jax.numpy as jnp

import jaxmeta as jm


def _harvested(t, u, p):
    x, y = u
    return [3 * x * (1 - x) - x * y - p.q * (1 - jnp.exp(-5 * x)), -y + 3 * x * y]


def _reactor(t, y, p):
    u, v = y / p.units
    burnt = p.D * (1 - u) * jnp.exp(v) / p.D_unit
    return jnp.stack([-u + burnt, -v + 14 * burnt - p.beta * v]) * p.units


def _bazykin(t, u, p):
    x, y = u
    eaten = x * y / (1 + p.alpha * x)
    return [x - eaten - 0.01 * x**2, -y + eaten - p.delta * y**2]


def _lorenz(t, u, p):
    x, y, z = u
    return [p.sigma * (y - x), p.rho * x - y - x * z, x * y - p.beta * z]


def _oscillator(t, u, p):
    x, y, z = u
    diode = 0.933578 * (y - x) ** 3
    first = (-(0.5 + p.nu) * x + 0.5 * y - 0.328578 * x**3 + diode) / 0.6
    return [first, 0.5 * x + p.gain * y - z - diode, y]


def _brusselator(t, u, p):
    x, y = u
    return [p.A - (p.B + 1) * x + x**2 * y, p.B * x - x**2 * y]


HARVESTED = jm.ODE(_harvested, [1 / 3, 2], q=0)
REACTOR = jm.ODE(_reactor, [0, 0], D=0, beta=2, units=[1, 1], D_unit=1)
BAZYKIN = jm.ODE(_bazykin, [10 / 7, 1.4], alpha=0.3, delta=0)
LORENZ = jm.ODE(_lorenz, [0, 0, 0], sigma=10, rho=0, beta=8 / 3)
OSCILLATOR = jm.ODE(_oscillator, [0, 0, 0], nu=-0.9, gain=0.1)
BRUSSELATOR = jm.ODE(_brusselator, [2, 0.5], A=2, B=1)
