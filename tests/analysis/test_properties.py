"""Seeded draws from the papers' ranges on random directed graphs, judged by NumPy."""

import numpy as np
import pytest

import jaxmeta as jm
from tests.cases import numpy_eigenvalues, numpy_field, random_matrix, random_rate


def predator_prey(rng):
    return jm.models.PredatorPrey(
        jm.Landscape.from_matrix(random_matrix(rng, 4), "column"),
        r=rng.uniform(1, 10),
        e=rng.uniform(0.1, 1),
        a=rng.uniform(1, 10),
        t_h=rng.uniform(0.01, 0.1),
        m=rng.uniform(0.1, 1),
        K0=10 ** rng.uniform(-1, 1),
        alpha=rng.random(),
        d_N=random_rate(rng),
        d_P=random_rate(rng),
    )


def nutrient_chain(rng):
    closed = rng.random() < 0.5
    return jm.models.NutrientChain.with_stock(
        jm.Landscape.from_matrix(random_matrix(rng, 4), "column"),
        S=rng.uniform(4, 12),
        E_N=0 if closed else rng.uniform(0.1, 1),
        eps_A=1 if closed else rng.random(),
        eps_C=1 if closed else rng.random(),
        d_N=10 ** rng.uniform(-3, 3),
        d_A=10 ** rng.uniform(-3, 0),
        d_C=10 ** rng.uniform(-3, 0),
    )


def grows(model, y):
    values = numpy_eigenvalues(model, y)
    return values[0].real > 1e-13 * np.abs(values).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "parameter", "bounds"),
    [(predator_prey, "E", (0, 60)), (nutrient_chain, "d_N", (0.01, 20))],
)
def test_equilibria_and_thresholds(draw, parameter, bounds):
    rng, thresholds = np.random.default_rng(0), 0

    def stable_at(model, value):
        model = model.replace(**{parameter: value})
        result = jm.equilibrium(model)
        assert result.ok and (result.y >= 0).all()
        speed = 1 + max(model.dispersal()) * model.landscape.matrix.sum()
        assert np.abs(numpy_field(model)(np.ravel(result.y))).max() < 1e-12 * speed * (
            1 + result.y.max()
        )
        assert result.stable != grows(model, result.y)
        return bool(result.stable)

    for _ in range(60):
        model = draw(rng)
        found = jm.threshold(model, parameter, bounds)
        at_first = stable_at(model, bounds[0])
        assert found.ok or found.status == ("stays_stable" if at_first else "stays_unstable")
        end = float(found.value) * (1 - 1e-4) if found.ok else bounds[1]
        assert all(stable_at(model, value) == at_first for value in np.linspace(bounds[0], end, 6))
        if found.kind == "hopf":
            thresholds += 1
            assert stable_at(model, float(found.value) * (1 + 1e-4)) != at_first
        elif found.kind == "branch" and at_first:
            # An eigenvalue is zero, and stability passes to the community that takes over.
            after = model.replace(**{parameter: float(found.value) * (1 + 1e-4)})
            assert stable_at(model, getattr(after, parameter))
            assert (
                np.abs(numpy_eigenvalues(model.replace(**{parameter: found.value}), found.y)).min()
                < 1e-7
            )
    assert thresholds >= 10
