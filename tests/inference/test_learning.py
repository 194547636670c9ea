import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import Normal, Uniform
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxmeta as jm
from examples import design, neural_response

pytestmark = pytest.mark.slow


def test_nuts_rejects_proposals_whose_solve_fails():
    # y = 1 / (1 - a t) blows up before t = 1 exactly if a >= 1.
    model = jm.ODE(lambda t, y, p: p.a * y**2, [1.0], a=0)

    def observed():
        run = jm.simulate(
            model.replace(a=numpyro.sample("a", Uniform(0, 2))), [0, 1], rtol=1e-5, max_steps=300
        )
        numpyro.sample("seen", Normal(1 / run.ys[-1, 0], 0.3), obs=0.0)

    kernel = NUTS(
        observed,
        init_strategy=init_to_value(values={"a": 0.5}),
        adapt_step_size=False,
        step_size=0.2,
    )
    sampler = MCMC(kernel, num_warmup=100, num_samples=4000, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = sampler.get_samples()["a"]
    assert draws.max() < 1
    assert draws.mean() == pytest.approx(1 - 0.3 * (2 / np.pi) ** 0.5, abs=0.04)


def test_the_probability_of_being_past_a_threshold():
    model = jm.models.PredatorPrey(jm.Landscape.complete(1), K0=24)
    # The threshold is 1100 / (9 a): none in the range for the first, and no model for the last.
    draws = {"a": jnp.array([2, 4, 5, 5.2, 6, -1]), "sigma": jnp.ones(6)}
    risk = jm.probability_past(model, draws, "K0", (10, 40))
    assert list(risk.past) == [False, False, False, True, True, False] and risk.undecided == 1
    assert_allclose([risk.probability, *risk.interval], [2 / 5, 2 / 6, 3 / 6])
    by_chain = {"a": draws["a"].reshape(2, 3), "m": 1.0}
    assert list(jm.probability_past(model, by_chain, "K0", (10, 40)).past) == list(risk.past)
    with pytest.raises(ValueError, match="draws must have"):
        jm.probability_past(model, {"sigma": [1.0]}, "K0", (10, 40))


def test_a_network_learns_the_functional_response():
    model, prey = neural_response.train(), jnp.linspace(1, 8, 8)
    assert_allclose(model.response(prey), 5 * prey / (1 + 0.05 * prey), rtol=0.02)
    onset = jm.threshold(model, "K0", (10, 40))
    assert onset.kind == "hopf" and onset.value == pytest.approx(220 / 9, rel=0.05)


def test_a_budget_for_links_goes_to_the_best_cycle():
    share = design.best_shares(design.chi, len(design.LINKS))
    assert_allclose(share, [0, 0, 0.5, 0.5, 0, 0, 0], atol=0.01)
    assert design.chi(share) == pytest.approx(6**0.5, rel=0.01)
