"""When a strategy of `fit` passes on, and what a fit or a chain advises."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.core.results import Estimate
from smcjax.structural import Level, Structural
from tests.cases import KEY
from tests.inference.problems import LONG, PRIOR, SHORT, Noisy, fields, noisy_maximum
from tests.tiers import quick


class Jittered(sj.Kalman):
    """Smooth for a fixed key, with noise whose sd is `at_start` at mean 0 and `later` far off."""

    at_start: jax.Array = 0.0
    later: jax.Array = 0.0
    random = True

    def continuous_form(self):
        return self

    def log_likelihood(self, model, data, key):
        exact, far = super().log_likelihood(model, data, None), jnp.tanh(5 * model.mean) ** 2
        noise = ((1 - far) * self.at_start + far * self.later) * jax.random.normal(key)
        return Estimate(exact.log_likelihood + noise, exact.status)


@pytest.mark.parametrize(
    ("at_start", "later", "optimiser"),
    [quick(0.1, 0.1, "L-BFGS"), (30.0, 0.1, "averaged Adam"), (0.1, 3.0, "averaged Adam")],
)
def test_a_smooth_form_serves_only_while_it_is_precise(at_start, later, optimiser):
    method = Jittered(at_start=jnp.array(at_start), later=jnp.array(later))
    fitted, (best, errors, _) = sj.fit(Noisy(), LONG, method, key=KEY), noisy_maximum(LONG)
    assert fitted.algorithm == f"Jittered by {optimiser}" and fitted.converged
    assert (np.abs(fields(fitted.estimates, "mean", "sd") - best) < 0.05 * errors).all()


class Unfinished(sj.Kalman):
    def log_likelihood(self, model, data, key):
        value = super().log_likelihood(model, data, key).log_likelihood
        return Estimate(value, sj.Status.when(True, sj.Status.Code.NOT_CONVERGED))


def test_the_message_of_a_fit_names_methods_for_the_model():
    with pytest.warns(sj.StatusWarning):
        fitted = sj.fit(Noisy(), LONG, Unfinished())
    assert fitted.message.endswith("try Bootstrap, or method=None, which is Kalman here.")


def test_the_problems_of_a_chain_name_methods_for_the_model():
    class Faulty(sj.Kalman):
        def log_likelihood(self, model, data, key):
            value = super().log_likelihood(model, data, key).log_likelihood
            return Estimate(value, sj.Status.when(True, sj.Status.Code.DENSITY_MISMATCH))

    sizes = {"n_samples": 25, "n_warmup": 200, "n_chains": 2, "sampler": "random_walk"}
    with pytest.warns(RuntimeWarning):
        result = sj.sample_posterior(Noisy(), SHORT, Faulty(), key=KEY, prior=PRIOR, **sizes)
    assert result.problems[0].endswith("try Bootstrap, or method=None, which is Kalman here.")


def test_a_biased_method_is_refused_with_those_that_serve():
    model = Structural(level=Level(1.0))
    with pytest.raises(ValueError, match="allow_biased") as refusal:
        sj.sample_posterior(model, SHORT, sj.Laplace(), key=KEY, prior=lambda model: 0.0)
    # No particle can be drawn from its diffuse start.
    assert str(refusal.value).endswith("Use Twisted, or method=None, which is Kalman here.")


class Nine(Noisy):
    """Eight more means, so that a fit starts on an approximation."""

    others: jax.Array = sj.parameter(default_factory=lambda: np.zeros(8))

    def observation(self, x, step):
        return dist.Normal(jnp.append(x, self.others), 1.0)


class Distorted(sj.Kalman):
    """An approximation that is off in its position, in its curvature, or in a bound."""

    fault: str = eqx.field(static=True)

    def _serves(self, model, data):
        return True

    def log_likelihood(self, model, data, key):
        exact = super().log_likelihood(model, data, None)
        errors = {"position": 2 * model.mean, "curvature": -9 * model.mean**2}
        return Estimate(
            exact.log_likelihood + errors.get(self.fault, -200 * model.sd), exact.status
        )


class Approximated(Jittered):
    fault: str = eqx.field(static=True, default="")

    def _approximation(self):
        return Distorted(self.fault)


@pytest.mark.parametrize("fault", ["position", "curvature", "bound"])
def test_the_faults_of_an_approximation_do_not_reach_the_fit(fault):
    y = np.column_stack([LONG, np.random.default_rng(1).normal(size=(len(LONG), 8))])
    fitted, (best, errors, _) = (
        sj.fit(Nine(), y, Approximated(fault=fault), key=KEY),
        noisy_maximum(LONG),
    )
    assert fitted.converged
    assert (np.abs(fields(fitted.estimates, "mean", "sd") - best) < 0.02 * errors).all()
    np.testing.assert_allclose(fields(fitted.standard_errors, "mean", "sd"), errors, rtol=0.03)
