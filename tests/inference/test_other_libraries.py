import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests import cases, exact
from tests.cases import KEY
from tests.inference.problems import assert_chain_mean


@pytest.fixture(scope="module")
def example():
    pytest.importorskip("blackjax")
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "other_libraries.py"))


@pytest.fixture(scope="module")
def posterior():
    """A grid of drifts, and their posterior masses."""

    def log_likelihood(drift):
        def observation(y, x):
            return stats.poisson.pmf(y, np.exp(x))

        options = {"drift": drift, "start": (0.4, 0.8), "reach": 6, "size": 81}
        return exact.latent_ar(0.7, 0.5, observation, cases.COUNTS, **options).log_likelihood

    drifts = np.linspace(-1.2, 1.6, 141)
    masses = np.exp([log_likelihood(drift) - drift**2 / 2 for drift in drifts])
    return drifts, masses / masses.sum()


def test_blackjax(example, posterior):
    drifts, masses = posterior
    draws = example["blackjax_random_walk"](KEY)[None]
    assert_chain_mean(draws, masses @ drifts, precision=0.06)
    assert_chain_mean(draws**2, masses @ drifts**2, precision=0.06)


@pytest.mark.exhaustive
def test_numpyro(example, posterior):
    drifts, masses = posterior
    draws, weights = example["numpyro_nuts"](KEY, 8000)
    terms = len(draws) * weights * (draws - masses @ drifts)
    assert_chain_mean(terms[None], 0.0, precision=0.03)


def test_optax(example, posterior):
    drifts, masses = posterior
    assert example["optax_loop"](KEY) == pytest.approx(drifts[masses.argmax()], abs=0.025)
