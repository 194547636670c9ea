"""Models that several tests share, and independent NumPy versions of them."""

import jax.numpy as jnp
import numpy as np

import jaxmeta as jm

TWO = jm.Landscape.complete(2)
HAUZY = jm.models.PredatorPrey(TWO)


class Allee(jm.Metacommunity):
    """A user's model: growth with a threshold density A."""

    r: float = 1.0
    A: float = 0.3
    K: float = 2.0
    d: float = 0.1
    compartments = ("N",)

    def reaction(self, t, y):
        return self.r * y * (y / self.A - 1) * (1 - y / self.K)

    def dispersal(self):
        return jnp.array([self.d])


def random_matrix(rng, patches):
    """A directed, weighted graph with a diagonal, often with dead ends and isolated patches."""
    present = rng.random((patches, patches)) < rng.choice([0.25, 0.5, 0.9])
    return rng.lognormal(0, 1, (patches, patches)) * present


def random_rate(rng):
    return 0.0 if rng.random() < 0.15 else 10 ** rng.uniform(-4, 6)


def movement_matrix(C, rule):
    C = np.asarray(C) - np.diag(np.diag(C))
    out = C.sum(axis=0)
    if rule == "emigration":
        return np.divide(C, out, out=np.zeros_like(C), where=out > 0) - np.diag(out > 0)
    return (C - np.diag(out)) / (len(C) if rule == "mixing" else 1)


def numpy_field(model):
    """The equations of a PredatorPrey or NutrientChain, on a flat, maybe complex, state."""
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    L = movement_matrix(model.landscape.matrix, model.movement)
    M = len(L)

    def predator_prey(y):
        N, P = y.reshape(2, M)
        K = p["K0"] + p["E"] * ((1 - p["alpha"]) / M + p["alpha"] * np.eye(M)[-1])
        eaten = p["a"] * N * P / (1 + p["a"] * p["t_h"] * N)
        prey = p["r"] * N * (1 - N / K) - eaten + L @ (p["d_N"] * N)
        return np.r_[prey, p["e"] * eaten - p["m"] * P + L @ (p["d_P"] * P)]

    def chain(y):
        N, A, C = y.reshape(3, M)
        f_A, f_C = p["alpha_A"] * N / (p["beta_A"] + N), p["alpha_C"] * A / (p["beta_C"] + A)
        recycled = p["eps_A"] * p["delta_A"] * A + p["eps_C"] * p["delta_C"] * C
        return np.r_[
            np.asarray(model.I_N) - p["E_N"] * N + recycled - f_A * A + L @ (p["d_N"] * N),
            (f_A - p["delta_A"]) * A - f_C * C + L @ (p["d_A"] * A),
            (f_C - p["delta_C"]) * C + L @ (p["d_C"] * C),
        ]

    return predator_prey if "K0" in p else chain


def numpy_eigenvalues(model, y):
    """By complex-step differences of `numpy_field`, in order of falling real part."""
    field, y = numpy_field(model), np.ravel(y)
    values = np.linalg.eigvals(
        np.array([field(y + 1e-30j * e).imag * 1e30 for e in np.eye(len(y))])
    )
    return values[np.argsort(-values.real)]


class Ricker(jm.DiscreteMetacommunity):
    """A user's map."""

    r: float = 1.0
    K: float = 1.0
    d: float = 0.1
    compartments = ("N",)

    def growth(self, t, y):
        return y * jnp.exp(self.r * (1 - y / self.K))

    def dispersal(self):
        return [self.d]


LOGISTIC = jm.Map(lambda t, y, p: p.r * y * (1 - y), [0.4], r=2.5)


def numpy_map(model):
    """One step of a Ricker or a HostParasitoid, on a flat, maybe complex, state."""
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    L = movement_matrix(model.landscape.matrix, model.movement)

    def ricker(y):
        grown = y * np.exp(p["r"] * (1 - y / p["K"]))
        return grown + L @ (p["d"] * grown)

    def host_parasitoid(y):
        H, P = y.reshape(2, -1)
        escape = (1 + p["a"] * P / p["k"]) ** -p["k"] if "k" in p else np.exp(-p["a"] * P)
        hosts = H * np.exp(p["r"] * (1 - H / p["K"])) * escape
        parasitoids = p["c"] * H * (1 - escape)
        return np.r_[hosts + L @ (p["d_H"] * hosts), parasitoids + L @ (p["d_P"] * parasitoids)]

    return host_parasitoid if "a" in p else ricker


def numpy_multipliers(model, y):
    """By complex-step differences of `numpy_map`, in order of falling modulus."""
    step = numpy_map(model)
    y = np.ravel(y)
    values = np.linalg.eigvals([step(y + 1e-30j * e).imag * 1e30 for e in np.eye(len(y))])
    return values[np.lexsort((-values.imag, -np.abs(values).round(12)))]
