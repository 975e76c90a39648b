"""Parameters of a diffusion, against the likelihood that its generator gives."""

import functools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import interpolate, stats

import smcjax as sj
from tests.cases import KEY
from tests.diffusion.support import Sine, on_grid

pytestmark = pytest.mark.exhaustive

PULLS = np.linspace(0.02, 4.0, 1000)


@functools.cache
def data_and_exact_log_likelihood():
    """An Euler path in NumPy with a pull of 1.2, seen 40 times."""
    rng, path = np.random.default_rng(0), [0.5]
    for shock in rng.normal(0, 0.1, 3900):
        path.append(path[-1] + 0.012 * np.sin(path[-1]) + shock)
    y = rng.normal(path[::100], 0.4)
    nodes = np.arange(y.min() - 6, y.max() + 6, 0.15)

    def at(pull):
        densities = stats.norm(0.5).pdf, lambda y, x: stats.norm.pdf(y, x, 0.4)
        return on_grid(lambda x: pull * np.sin(x), *densities, y, np.arange(40), nodes)[0]

    knots = np.linspace(PULLS[0], PULLS[-1], 16)
    return y, interpolate.CubicSpline(knots, [at(pull) for pull in knots])


@pytest.mark.optimised
def test_fit():
    y, curve = data_and_exact_log_likelihood()
    best = PULLS[curve(PULLS).argmax()]
    error = (-curve(best, 2)) ** -0.5
    found = sj.fit(Sine(pull=0.4), y, sj.RandomWeight(256, layered=False), key=KEY)
    assert found.converged
    assert abs(found.estimates["pull"] - best) < 0.15 * error
    np.testing.assert_allclose(found.standard_errors["pull"], error, rtol=0.2)
    assert abs(found.log_likelihood - curve(best)) < 4 * found.log_likelihood_error + 0.05


@pytest.mark.optimised
def test_sample_posterior():
    y, curve = data_and_exact_log_likelihood()
    mass = np.exp(curve(PULLS)) * stats.gamma.pdf(PULLS, 2, scale=0.5)
    mean = np.average(PULLS, weights=mass)
    sd = np.average((PULLS - mean) ** 2, weights=mass) ** 0.5
    found = sj.sample_posterior(
        Sine(pull=0.4),
        y,
        sj.RandomWeight(128, layered=False),
        key=KEY,
        prior={"pull": dist.Gamma(2.0, 2.0)},
        n_samples=500,
    )
    draws, ess = np.ravel(found.samples["pull"]), float(found.ess["pull"])
    assert ess > 400
    assert abs(draws.mean() - mean) < 4 * sd / ess**0.5
    np.testing.assert_allclose(draws.std(), sd, rtol=4 / ess**0.5)
