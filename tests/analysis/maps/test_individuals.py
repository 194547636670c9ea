"""Whole individuals, judged by Markov chains that are written out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmeta as jm
from jaxmeta.numerics import sampling
from tests.cases import HAUZY, LOGISTIC, TWO, Ricker

WHOLE = jm.Noise(individuals=True)
K = np.array([1.0, 2.0])
MOST = 16


def chain(fraction, arriving):
    """Between the counts in two patches: Poisson births, and then binomial dispersal."""
    counts = np.arange(MOST)
    births = [
        stats.poisson.pmf(counts, (counts * np.exp(0.8 * (1 - counts / k)))[:, None]) for k in K
    ]
    moves = np.zeros((MOST, MOST, MOST))
    for n, stay, arrive in itertools.product(counts, repeat=3):
        if stay + arrive <= n:
            gone = stats.binom.pmf(n - stay, n, fraction(n))
            moves[n, stay, arrive] = gone * stats.binom.pmf(arrive, n - stay, arriving)
    sums = (counts[:, None, None] + counts[:, None] == counts).astype(float)
    first, second = (np.einsum("in,nsa->isa", x, moves) for x in births)
    return np.einsum("isa,jtb,sbk,tal->ijkl", first, second, sums, sums, optimize=True)


@pytest.mark.slow
@pytest.mark.parametrize("responds", [False, True])
def test_extinction_agrees_with_the_exact_chain(responds):
    cue = {"N": lambda y: y[0] / (1 + y[0])} if responds else None
    model = Ricker(TWO, r=0.8, K=K, d=0.6, dispersal_loss=0.2, responds_to=cue)
    step = chain(lambda n: 0.6 * (n / (1 + n) if responds else 1), 0.8)
    shares = [np.eye(MOST)[1][:, None] * np.eye(MOST)[3]]
    for _ in range(10):
        shares.append(np.einsum("ij,ijkl->kl", shares[-1], step))
    shares = np.array(shares)
    risk = jm.extinction(model, range(11), [[1, 3]], noise=WHOLE, key=0, replicates=20_000)
    error = 4 * 0.5 / 20_000**0.5
    assert shares[-1].sum() > 1 - 1e-5 and 0.3 < shares[-1, 0, 0] < 0.95
    assert_allclose(risk.probability[:, 0], shares[:, 0, 0], atol=error)
    assert_allclose(risk.occupancy[:, 0, 0], 1 - shares[:, 0].sum(axis=1), atol=error)
    assert_allclose((risk.times == 1).mean(), shares[1, 0, 0], atol=error)


def test_survivors_are_never_more_than_there_were():
    closed = jm.Landscape.from_matrix([[1]], "row")
    model = jm.models.StageStructured(closed, [[0.2, 0], [0.5, 0.9]], [[0, 0.3], [0, 0]])
    keys = jax.random.split(jax.random.key(0), 20_000)
    ys = jax.vmap(lambda key: model.next_counts(key, 0, jnp.array([[10.0], [4]]), 1.0))(keys)
    assert ys[:, 1].max() <= 14
    assert_allclose(ys.mean(axis=0)[:, 0], [2 + 1.2, 5 + 3.6], rtol=0.02)
    assert_allclose(np.cov(ys[..., 0].T), [[1.6 + 1.2, -1], [-1, 2.5 + 0.36]], atol=0.1)


def test_counts_stay_whole_and_do_not_depend_on_the_times_shown():
    noise = jm.Noise(individuals=True, environmental=0.2)
    options = dict(noise=noise, key=3, pulses=[jm.Pulse(0, lambda y: y / 3, period=4)])
    model = Ricker(TWO, K=50)
    ys = jm.simulate(model, [0, 1, 4, 9], [[20.5, 30]], **options).ys
    assert (ys % 1 == 0).all() and ys[-1].all()
    assert_array_equal(jm.simulate(model, [0, 4, 7, 9], [[20.5, 30]], **options).ys[1::2], ys[2:])


def test_a_count_has_no_derivative():
    def last(r):
        return jm.simulate(Ricker(TWO, r=r, K=50), [0, 2], noise=WHOLE, key=0).ys[-1].sum()

    assert np.isnan(jax.jvp(last, (1.0,), (1.0,))[1])


def test_environmental_noise_multiplies_each_step_by_a_lognormal():
    model = jm.Map(lambda t, y, p: 2 * y, np.ones(5000), nonnegative=True)
    run = jm.simulate(model, [0, 4], noise=jm.Noise(environmental=0.3), key=0)
    logs = np.log(run.ys[1] / 16)
    assert_allclose([logs.mean(), logs.std()], [-2 * 0.09, 0.6], atol=0.03)


@pytest.mark.parametrize("mean", [0.3, 9e3, 1e9])
def test_poisson_counts_have_their_mean_and_variance_at_any_size(mean):
    counts = np.asarray(sampling.poisson(jax.random.key(0), jnp.full(40_000, mean)))
    assert abs(counts.mean() - mean) < 4 * (mean / 40_000) ** 0.5
    assert_allclose(counts.var(), mean, rtol=0.04)


@pytest.mark.parametrize(
    ("model", "noise", "message"),
    [
        (HAUZY, WHOLE, "is for maps"),
        (LOGISTIC, WHOLE, "needs densities"),
        (Ricker(TWO), jm.Noise(individuals=True, demographic=1), "leave out demographic"),
    ],
)
def test_individuals_are_refused_where_they_mean_nothing(model, noise, message):
    with pytest.raises(ValueError, match=message):
        jm.simulate(model, [0, 1], noise=noise, key=0)
