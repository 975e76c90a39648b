"""What the code assumes of JAX, equinox and NumPyro beyond their documented interfaces."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from smcjax.laws.densities import log_density, observed_log_density
from smcjax.laws.scores import has_differentiable_draws
from smcjax.runtime.numerics import kernels
from tests.exact import assert_mean, over_keys


class Coin(dist.Distribution):
    """A user's law, which declares no parameters."""

    pytree_data_fields = ("chance",)
    support = constraints.boolean

    def __init__(self, chance):
        self.chance = chance
        super().__init__()

    def sample(self, key, sample_shape=()):
        return (jax.random.uniform(key, sample_shape) < self.chance).astype(float)

    def log_prob(self, value):
        return jnp.log(jnp.where(value == 1, self.chance, 1 - self.chance))


class Flip(sj.Model):
    chance: jax.Array = sj.parameter()

    def initial(self, step):
        return Coin(self.chance)

    def transition(self, x, step):
        return Coin(self.chance)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


def test_a_law_that_declares_no_parameters_gets_its_score():
    def value(chance, key):
        return sj.log_likelihood(Flip(chance), [1.5], sj.Bootstrap(512), key=key)

    tails, heads = stats.norm.pdf(1.5, [0, 1])
    scores = over_keys(lambda key: jax.grad(value)(0.3, key), 100)
    assert_mean(scores, (heads - tails) / (0.3 * heads + 0.7 * tails), precision=0.02)


@pytest.mark.quick
def test_which_draws_are_differentiated():
    def laws():
        smooth = [dist.StudentT(3.0), dist.Gamma(2.0).expand((2,)).to_event(), dist.LogNormal()]
        smooth.append(dist.TruncatedNormal(low=0.0))
        rough = [dist.Poisson(2.0), dist.VonMises(0.0, 1.0), Coin(0.3).expand((2,)).to_event()]
        assert all(map(has_differentiable_draws, smooth))
        assert not any(map(has_differentiable_draws, rough))

    jax.eval_shape(laws)


@pytest.mark.quick
@pytest.mark.parametrize("validate", [True, False])
def test_densities_keep_to_their_support(validate):
    @jax.jit
    def densities(x):
        seen = jnp.array(True)
        return [
            observed_log_density(dist.Uniform(x, x + 2, validate_args=validate), x - 1, seen),
            log_density(dist.Exponential(x, validate_args=validate), -x),
            log_density(dist.Uniform(x, x + 2, validate_args=validate), x + 1),
            log_density(dist.Uniform(x * jnp.nan, x + 2, validate_args=validate), x + 1),
            log_density(dist.Exponential(x, validate_args=validate).mask(False), -x),
        ]

    np.testing.assert_allclose(densities(1.0), [-np.inf, -np.inf, np.log(0.5), np.nan, 0])


@pytest.mark.quick
def test_kernel_hints_change_no_value_or_derivative():
    def both(values):
        plain = values.max(), values.sum(), (values**2).sum()
        hinted = kernels.stored(values)
        return plain, (kernels.largest(hinted), *kernels.sum_and_sum_of_squares(hinted))

    for size in (5, 100):
        values = np.random.default_rng(size).normal(size=(2, size))
        np.testing.assert_allclose(*jax.jit(jax.vmap(both))(values))
        np.testing.assert_allclose(*jax.jit(jax.jacfwd(both))(values[0]))


def test_unvmap_any_is_one_answer_for_the_whole_batch():
    assert jax.vmap(eqxi.unvmap_any, out_axes=None)(jnp.array([False, True]))


@pytest.mark.quick
def test_the_option_checks_of_every_base_class_run():
    with pytest.raises(ValueError, match="ess_threshold"):
        sj.LaplaceTwisted(8, ess_threshold=2)


def test_a_compiled_program_tells_its_memory():
    program = eqx.filter_jit(jnp.sort).lower(jnp.zeros(1000)).compile()
    assert program.compiled.memory_analysis().output_size_in_bytes >= 8000
