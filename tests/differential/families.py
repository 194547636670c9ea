"""Published families of models, each as a local reaction with ranges for its parameters."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    """`reaction(p, *densities)` works on NumPy's arrays and on JAX's.

    Parameters and starts are drawn from their ranges evenly in logarithms. Gradients are taken by
    the first parameter. `span` is a time in which much happens. A family that is not `declared` is
    given as a plain `ODE`, which does not say that its states are densities. In a `discrete`
    one, the reaction gives the densities after growth.
    """

    name: str
    source: str
    reaction: Callable
    parameters: dict
    starts: list
    span: float
    declared: bool = True
    patches: int = 3
    unevenness: float = 0.15
    discrete: bool = False

    def rates(self, values, y):
        return self.reaction(SimpleNamespace(**values), *y)


def allee(p, N):
    return [p.r * N * (N / p.A - 1) * (1 - N / p.K)]


def lake(p, P):
    return [p.load - p.loss * P + P**4 / (1 + P**4)]


def grazing(p, V):
    return [V * (1 - V / p.K) - p.c * V**2 / (1 + V**2)]


def closed_sir(p, S, I, R):  # noqa: E741
    new = p.beta * S * I
    return [-new, new - p.gamma * I, p.gamma * I]


def seir(p, S, E, I):  # noqa: E741
    new = p.beta * S * I
    return [p.mu * (1 - S) - new, new - (p.sigma + p.mu) * E, p.sigma * E - (1 + p.mu) * I]


def sirs(p, S, I, R):  # noqa: E741
    new = p.beta * S * I
    return [p.waning * R - new, new - I, I - p.waning * R]


def chemostat(p, S, A, B):
    first = p.mu_A * S / (p.k_A + S) * A
    second = p.mu_B * S / (p.k_B + S) * B
    return [p.D * (p.supply - S) - first - second, first - p.D * A, second - p.D * B]


def inhibited(p, S, X):
    growth = p.mu * S / (p.k + S + S**2 / p.k_i) * X
    return [p.supply - S - growth, growth - X]


def enrichment(p, N, P):
    eaten = N * P / (1 + N)
    return [N * (1 - N / p.K) - eaten, p.e * eaten - p.m * P]


def intraguild(p, R, N, P):
    return [
        R * (1 - R / p.K - N - p.a * P),
        N * (R - p.m - p.b * P),
        P * (p.a * R * 0.5 + p.b * N * 0.5 - p.n),
    ]


def ratio_dependent(p, N, P):
    eaten = N * P / (N + P + p.c)
    return [N * (1 - N) - p.a * eaten, p.e * eaten - p.m * P]


def competition(p, A, B):
    return [A * (1 - A - p.a * B), p.r * B * (1 - B - p.b * A)]


def equivalent(p, A, B):
    free = 1 - (A + B) / p.K
    return [p.r * A * free, B * free]


def lotka_volterra(p, N, P):
    return [N * (p.r - P), P * (N - p.m)]


def life_stages(p, E, J, A):
    return [p.b * A - (1 + p.m) * E, E - (p.g + p.m + J) * J, p.g * J - p.n * A]


def enzyme(p, S, E, C, P):
    bound = p.k_on * S * E - p.k_off * C
    made = p.k_cat * C
    back = p.k_back * P
    return [back - bound, made - bound, bound - made, made - back]


def brusselator(p, X, Y):
    return [p.a - (p.b + 1) * X + X**2 * Y, p.b * X - X**2 * Y]


def food_chain(p, X, Y, Z):
    grazed = 5 * X * Y / (1 + p.b * X)
    hunted = 0.1 * Y * Z / (1 + 2 * Y)
    return [X * (1 - X) - grazed, grazed - hunted - 0.4 * Y, hunted - p.m * Z]


def ricker(p, N):
    return [N * np.e ** (p.r * (1 - N / p.K))]


def beverton_holt(p, A, B):
    return [p.R * A / (1 + A + p.a * B), p.Q * B / (1 + B + p.b * A)]


def parasitoid(p, H, P):
    # This is 1 - (1 + a P) ** -2, with no digit lost when P is rare.
    found = p.a * P * (2 + p.a * P) / (1 + p.a * P) ** 2
    return [H * np.e ** (p.r * (1 - H)) / (1 + p.a * P) ** 2, H * found]


def mutualism(p, A, B):
    return [A * (p.a * B / (1 + B) - p.m - 0.2 * A), B * (p.b * A / (1 + A) - p.m - 0.2 * B)]


def plankton(p, N, P, Z):
    uptake = N / (p.k + N) * P
    grazed = p.g * P / (1 + P) * Z
    return [
        0.1 * P + p.m * Z + 0.3 * grazed - uptake,
        uptake - grazed - 0.1 * P,
        0.7 * grazed - p.m * Z,
    ]


def tanner(p, N, P):
    return [N * (1 - N) - N * P / (N + p.a), p.s * P * (1 - P / (p.c * N + 0.01))]


def cyclic(p, A, B, C):
    return [
        A * (1 - A - p.a * B - p.b * C) + p.inflow,
        B * (1 - B - p.a * C - p.b * A) + p.inflow,
        C * (1 - C - p.a * A - p.b * B) + p.inflow,
    ]


def vaccination(p, S, I, V):  # noqa: E741
    breakthrough = p.leak * p.beta * V * I
    new = p.beta * S * I
    jabs = p.phi * S - p.theta * V
    return [I - new - jabs, new + breakthrough - I, jabs - breakthrough]


def sis(p, S, I):  # noqa: E741
    net = p.beta * S * I / (S + I + 0.01) - p.gamma * I
    return [-net, net]


SMALL, USUAL = (1e-6, 1e-2), (0.05, 2)

FAMILIES = [
    Family("Allee effect", "Courchamp et al. 1999", allee,
           {"A": (0.3, 1), "K": (1.8, 4), "r": (0.3, 1.5)}, [(0.2, 3)], 20, patches=4),
    Family("lake", "Carpenter et al. 1999", lake,
           {"load": (0.03, 0.2), "loss": (0.45, 0.7)}, [USUAL], 30, declared=False),
    Family("grazing", "May 1977", grazing, {"c": (1.7, 2.6), "K": (8, 14)}, [(0.2, 10)], 30),
    Family("closed epidemic", "Kermack & McKendrick 1927", closed_sir,
           {"beta": (0.6, 5), "gamma": (0.7, 1.3)}, [(0.5, 1.5), SMALL, SMALL], 30),
    Family("SEIR with births", "Anderson & May 1991", seir,
           {"beta": (1.5, 12), "mu": (5e-4, 1e-2), "sigma": (0.5, 2)},
           [(0.3, 1), SMALL, SMALL], 600),
    Family("SIRS", "Hethcote 1976", sirs, {"beta": (0.5, 5), "waning": (0.01, 1)},
           [(0.5, 1.5), SMALL, SMALL], 60, declared=False),
    Family("chemostat", "Hsu et al. 1977", chemostat,
           {"D": (0.2, 1), "supply": (1, 5), "mu_A": (0.8, 2), "mu_B": (0.8, 2),
            "k_A": (0.1, 1), "k_B": (0.1, 1)}, [USUAL] * 3, 40),
    Family("inhibited growth", "Andrews 1968", inhibited,
           {"supply": (3, 10), "mu": (2.5, 4), "k": (0.2, 0.6), "k_i": (1, 2)},
           [(0.3, 8), (0.1, 8)], 20),
    Family("enrichment", "Rosenzweig & MacArthur 1963", enrichment,
           {"K": (0.8, 12), "e": (0.7, 1), "m": (0.2, 0.4)}, [USUAL] * 2, 80, unevenness=0.03),
    Family("intraguild predation", "Holt & Polis 1997", intraguild,
           {"K": (0.5, 5), "a": (0.2, 1), "b": (0.5, 2), "m": (0.1, 0.4), "n": (0.2, 0.5)},
           [USUAL] * 3, 60, unevenness=0.03),
    Family("ratio dependence", "Arditi & Ginzburg 1989", ratio_dependent,
           {"a": (0.6, 1.8), "e": (0.5, 1), "m": (0.15, 0.45), "c": (1e-3, 0.05)},
           [(0.05, 1)] * 2, 50, unevenness=0.03),
    Family("competition", "Gause 1934", competition,
           {"a": (0.5, 2), "b": (0.5, 2), "r": (0.5, 2)}, [USUAL] * 2, 40, declared=False),
    Family("equivalent competitors", "Hubbell 2001", equivalent,
           {"r": (0.4, 2.5), "K": (1, 4)}, [(0.01, 1)] * 2, 20, patches=1),
    Family("neutral cycles", "Volterra 1926", lotka_volterra,
           {"r": (0.5, 2), "m": (0.5, 2)}, [(0.1, 5)] * 2, 30, declared=False, patches=1),
    Family("life stages", "Gurney et al. 1983", life_stages,
           {"b": (0.3, 6), "m": (0.1, 0.5), "g": (0.2, 1), "n": (0.2, 0.6)}, [USUAL] * 3, 30),
    Family("enzyme", "Michaelis & Menten 1913", enzyme,
           {"k_cat": (0.1, 10), "k_on": (1, 1e5), "k_off": (1, 1e4), "k_back": (0.02, 1)},
           [USUAL, (1e-3, 1), SMALL, SMALL], 30, declared=False, patches=1),
    Family("Brusselator", "Prigogine & Lefever 1968", brusselator,
           {"b": (1, 6), "a": (0.7, 1.5)}, [USUAL] * 2, 30, declared=False, patches=1),
    Family("food chain", "Hastings & Powell 1991", food_chain,
           {"b": (2, 2.38), "m": (0.01, 0.0101)}, [(0.5, 1), (0.1, 0.3), (7, 10)], 400, patches=1),
    Family("Ricker map", "Ricker 1954", ricker, {"r": (1, 2.5), "K": (0.5, 2)}, [USUAL], 24,
           unevenness=0.03, discrete=True),
    Family("Beverton-Holt map", "Leslie & Gower 1958", beverton_holt,
           {"R": (1.3, 4), "Q": (1.3, 4), "a": (0.4, 2), "b": (0.4, 2)}, [USUAL] * 2, 60,
           discrete=True),
    Family("parasitoid map", "May 1978", parasitoid, {"a": (0.3, 1.5), "r": (0.5, 2.3)},
           [(0.1, 1.5)] * 2, 36, unevenness=0.03, discrete=True),
    Family("obligate mutualism", "Holland & DeAngelis 2010", mutualism,
           {"a": (1, 2.5), "b": (1, 2.5), "m": (0.2, 0.6)}, [(0.05, 3)] * 2, 40, declared=False),
    Family("plankton", "Franks et al. 1986", plankton,
           {"g": (0.5, 1.5), "k": (0.1, 1), "m": (0.1, 0.3)}, [USUAL] * 3, 100, patches=2,
           unevenness=0.03),
    Family("Holling-Tanner", "Tanner 1975", tanner,
           {"a": (0.05, 0.5), "s": (0.05, 0.5), "c": (0.5, 2)}, [(0.02, 1)] * 2, 80, patches=2,
           unevenness=0.03),
    Family("cyclic competition", "May & Leonard 1975", cyclic,
           {"a": (0.3, 0.9), "b": (1.1, 2.2), "inflow": (1e-12, 1e-3)}, [(0.05, 1)] * 3, 300,
           declared=False, patches=1),
    Family("leaky vaccine", "Kribs-Zaleta & Velasco-Hernandez 2000", vaccination,
           {"beta": (2, 10), "leak": (0.05, 0.3), "phi": (0.1, 1), "theta": (0.005, 0.05)},
           [(0.2, 1), (1e-4, 0.5), (0.1, 1)], 150),
    Family("SIS", "Allen et al. 2007", sis, {"beta": (0.3, 2), "gamma": (0.7, 1.3)},
           [(0.5, 1.5), SMALL], 40, patches=10, unevenness=0.4),
]  # fmt: skip
