"""The posterior of a Lotka-Volterra model for the Hudson's Bay pelts, by NumPyro's NUTS.

The model and priors are those of B. Carpenter's Stan case study. Pass a file with the columns
Year, Lynx and Hare: python -m examples.lynx_hare hudson-bay-lynx-hare.csv
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import LogNormal, TruncatedNormal
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxmeta as jm


def lotka_volterra(t: Any, y: jax.Array, p: Any) -> list[jax.Array]:
    hare, lynx = y
    return [(p.alpha - p.beta * lynx) * hare, (p.delta * hare - p.gamma) * lynx]


MODEL = jm.ODE(lotka_volterra, [30, 4], alpha=1, beta=0.05, gamma=1, delta=0.05)
PRIORS = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}


def pelts_model(years: jax.Array, pelts: jax.Array) -> None:
    rates = {name: numpyro.sample(name, TruncatedNormal(*x, low=0)) for name, x in PRIORS.items()}
    y0 = numpyro.sample("y0", LogNormal(jnp.log(10), 1).expand([2]))
    sigma = numpyro.sample("sigma", LogNormal(-1, 1).expand([2]))
    # A solve that fails is NaN, and NUTS rejects it.
    run = jm.simulate(MODEL.replace(**rates), years, y0, rtol=1e-5, max_steps=2000)
    numpyro.sample("pelts", LogNormal(jnp.log(run.ys), sigma), obs=pelts)


def posterior(path: str, draws: int = 700) -> MCMC:
    table = jm.read_series(path, columns=["Hare", "Lynx"])
    # A cycling series has false optima, in which a chain can stay. A fit finds the true one first.
    best = jm.fit(MODEL, table, list(PRIORS), observe=[0, 1], errors="lognormal")
    start = init_to_value(values={**best.estimates, "y0": best.y0[0]})
    kernel = NUTS(pelts_model, dense_mass=True, init_strategy=start)
    sampler = MCMC(
        kernel,
        num_warmup=300,
        num_samples=draws,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    sampler.run(jax.random.key(0), jnp.asarray(table.index, float), jnp.asarray(table))
    return sampler


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    posterior(sys.argv[1]).print_summary()
