"""Against the Kalman filter and smoother. Sampling errors fall as 1/√members."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.cases import KEY
from tests.ensemble.cases import Linear, distance, grid, small, with_gaps
from tests.tiers import exhaustive, quick

MANY = sj.EnsembleKalman(4096)
ERROR = 4096**-0.5
SMALL = small()
Y = with_gaps(SMALL.data(12))


def assert_close(result, exact, error=ERROR):
    off, ratio = distance(result, exact)
    assert off < 4 * error
    assert abs(ratio - 1) < 4 * error


@pytest.mark.parametrize("n", [exhaustive(256), quick(4096), exhaustive(65536)])
def test_the_filter_converges(n):
    total, filtered, _ = SMALL.exact(Y)
    result = sj.filter(SMALL, Y, sj.EnsembleKalman(n), key=KEY)
    assert_close(result, filtered, n**-0.5)
    assert abs(result.log_likelihood - total) < 4 * np.sqrt(np.isfinite(Y).sum() / n)
    assert "approximation" in result.status.message


@pytest.mark.parametrize("n", [exhaustive(256), 4096, exhaustive(65536)])
def test_the_smoother_converges(n):
    mean, variance = smoothed = SMALL.exact(Y)[2]
    result = sj.smooth(SMALL, Y, sj.EnsembleKalman(n), key=KEY, n_paths=n, quantiles=[0.8413])
    assert_close(result, smoothed, n**-0.5)
    assert np.abs((result.quantiles[:, 0] - mean) / variance**0.5 - 1).mean() < 4 * n**-0.5
    # Whole paths: the smoothed state noise has no more than the model's variance.
    noise = result.paths[:, 1:] - result.paths[:, :-1] @ SMALL.matrix.T
    assert noise.var(axis=0).max() < SMALL.sd**2 * (1 + 8 * n**-0.5)


def test_predictions_and_forecasts_converge():
    own, exact = (sj.predictions(SMALL, Y, method, key=KEY) for method in (MANY, sj.Kalman()))
    assert_close(own, (exact.mean, exact.variance))
    assert_allclose(own.log_density, exact.log_density, atol=16 * ERROR)
    mean = 0.3 + SMALL.matrix @ SMALL.exact(Y)[1][0][-1]
    ahead = sj.forecast(SMALL, Y, MANY, key=KEY, horizon=1, quantiles=())
    assert np.abs((ahead.mean[0] - mean) / ahead.variance[0] ** 0.5).max() < 6 * ERROR


class Simulated(Linear):
    """The same model as a simulator whose state is a dict."""

    def initial(self, step):
        return sj.Simulator(lambda key: self._parts(Linear.initial(self, step).sample(key)))

    def transition(self, x, step):
        law = Linear.transition(self, self._whole(x), step)
        return sj.Simulator(lambda key: self._parts(law.sample(key)))

    def observation(self, x, step):
        return Linear.observation(self, self._whole(x), step)

    def _parts(self, x):
        return {"rest": x[1:], "top": x[0]}

    def _whole(self, x):
        return jnp.append(x["top"], x["rest"])


class Positive(Linear):
    """The exponentials of its states and observations."""

    def initial(self, step):
        return dist.LogNormal(jnp.ones(3), 2.0)

    def transition(self, x, step):
        return dist.LogNormal(0.3 + self.matrix @ jnp.log(x), self.sd)

    def observation(self, x, step):
        return dist.LogNormal(self.loadings @ jnp.log(x), self.mixing)


def as_a(kind, model):
    return kind(model.sd, model.matrix, model.loadings, model.mixing)


def test_a_simulator_with_a_dict_as_its_state():
    result = sj.filter(as_a(Simulated, SMALL), Y, MANY, key=KEY)
    mean, variance = (np.c_[own["top"], own["rest"]] for own in (result.mean, result.variance))
    assert_close(dataclasses.replace(result, mean=mean, variance=variance), SMALL.exact(Y)[1])


@pytest.mark.exhaustive
def test_positive_states_and_observations_are_updated_in_logs():
    model = small(correlated=False)
    total, (mean, variance), _ = model.exact(Y)
    result = sj.filter(as_a(Positive, model), np.exp(Y), MANY, key=KEY, quantiles=[0.5])
    assert np.abs((np.log(result.quantiles[:, 0]) - mean) / variance**0.5).mean() < 4 * ERROR
    assert abs(result.log_likelihood - total + np.nansum(Y)) < 20 * ERROR


@pytest.mark.exhaustive
def test_an_observation_without_noise_is_met():
    model = dataclasses.replace(SMALL, mixing=np.array([0.7, 0.0]))
    total, filtered, _ = model.exact(Y)
    result = sj.filter(model, Y, MANY, key=KEY)
    assert_close(result, filtered)
    assert abs(result.log_likelihood - total) < 30 * ERROR


GRID = grid()
# Its last series has no location.
GRID_AND_MEAN = dataclasses.replace(
    GRID, loadings=np.vstack([GRID.loadings[1:], np.ones(144) / 12])
)


@pytest.mark.optimised
@pytest.mark.parametrize("wide", [exhaustive(True), False], ids=["float64", "float32"])
def test_localisation_finds_a_shuffled_grid(wide):
    """Without localisation these errors are 0.7 and 0.8 standard deviations."""
    for model in (GRID, GRID_AND_MEAN):
        _, _, smoothed = model.exact(y := with_gaps(model.data(20)))
        with jax.enable_x64(wide):
            result = sj.smooth(model, y, sj.EnsembleKalman(), key=KEY, n_paths=0)
        off, ratio = distance(result, smoothed)
        assert off < 4 * 100**-0.5
        assert 0.9 < ratio < 1.3


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_units_do_not_matter():
    units = 10.0 ** np.random.default_rng(0).integers(-6, 7, 144)

    class InUnits(Linear):
        def initial(self, step):
            return dist.Normal(units, 2 * units)

        def transition(self, x, step):
            return dist.Normal(units * (0.3 + self.matrix @ (x / units)), units * self.sd)

        def observation(self, x, step):
            return super().observation(x / units, step)

    y = GRID.data(20)
    plain, scaled = (
        sj.smooth(model, y, sj.EnsembleKalman(), key=KEY) for model in (GRID, as_a(InUnits, GRID))
    )
    assert_allclose(scaled.mean / units[None], plain.mean, atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_localised_gradient_is_that_of_the_value_and_near_the_score():
    y = with_gaps(GRID.data(20))

    def value(sd):
        model = dataclasses.replace(GRID, sd=sd)
        return sj.log_likelihood(model, y, sj.EnsembleKalman(), key=KEY)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(0.7 + np.array([0, 1e-7]))
    assert_allclose(slopes[0], (values[1] - values[0]) / 1e-7, rtol=1e-3)
    exact = [dataclasses.replace(GRID, sd=sd).exact(y)[0] for sd in (0.6999, 0.7001)]
    assert_allclose(slopes[0], (exact[1] - exact[0]) / 2e-4, rtol=0.2)


@pytest.mark.exhaustive
def test_too_few_members_get_a_caution():
    with pytest.warns(sj.StatusWarning, match="DIVERGED.*members are too few"):
        sj.filter(GRID, GRID.data(30), sj.EnsembleKalman(localisation=False), key=KEY)
