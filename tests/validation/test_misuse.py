"""PRNG misuse and indices out of bounds: JAX runs them silently, and they change the model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import random

import smcjax as sj
from smcjax.validation.samplers import check_samplers
from tests.cases import KEY
from tests.tiers import quick
from tests.trust.models import Custom

Y = np.array([0.3, -0.5, 1.4, 0.9])
STEP = sj.Step(jnp.array(1), jnp.array(1.0), jnp.array(1.0), None, jnp.array(0.0))
RNG = np.random.default_rng(0)


def simulated(draw):
    return Custom(move=lambda theta, x, step: sj.Simulator(lambda key: draw(x, key)))


def same_piece_twice(x, key):
    keys = random.split(key)
    return random.normal(keys[0]) + random.uniform(keys[0])


def split_once(x, key):
    first, second = random.split(key)
    return x + sj.random.binomial(first, 3, 0.5) + random.poisson(second, 2.0)


def split_in_a_loop(x, key):
    for _ in range(3):
        key, own = random.split(key)
        x += random.gamma(own, 2.0)
    return x


def carrying(advance):
    def turn(i, carry):
        return carry[0] + random.normal(random.split(carry[1])[1]), advance(carry[1])

    return lambda x, key: jax.lax.fori_loop(0, 3, turn, (x, key))[0]


def in_a_loop(draw, turns=3):
    return lambda x, key: jax.lax.fori_loop(0, turns, lambda i, x: x + draw(i, key), x)


def while_small(draw):
    return lambda x, key: jax.lax.while_loop(lambda x: x < 3, lambda x: x + draw(x, key), x)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("draw", "told"),
    [
        (lambda x, k: x + sj.random.binomial(k, 3, 0.5) + sj.random.poisson(k, 2.0), "several"),
        (lambda x, k: random.normal(k) * dist.Normal(x).sample(k), "several"),
        (lambda x, k: x + random.poisson(k, 2.0) + random.poisson(k, 3.0), "several"),
        (same_piece_twice, "several"),
        (carrying(lambda k: k), "several"),
        (in_a_loop(lambda i, k: random.normal(k)), "several"),
        (while_small(lambda x, k: random.uniform(k)), "several"),
        (lambda x, k: x + random.normal(KEY), "a key other than"),
        (lambda x, k: x + random.normal(random.split(random.key(1))[0]), "a key other than"),
        (lambda x, k: x + RNG.normal(), "np.random"),
        (lambda x, k: RNG.normal(), "np.random"),
        (lambda x, k: (x * RNG.normal(size=3)).sum(), "np.random"),
    ],
)
def test_a_sampler_that_misuses_its_key_is_told(draw, told):
    with pytest.warns(sj.StatusWarning, match=f"Custom.transition .*{told}"):
        check_samplers(simulated(draw), STEP)


@pytest.mark.quick
@pytest.mark.parametrize(
    "draw",
    [
        split_once,
        split_in_a_loop,
        carrying(lambda k: random.split(k)[0]),
        lambda x, k: x / 2,
        lambda x, k: x + random.normal(random.fold_in(k, 0)) + random.normal(random.fold_in(k, 1)),
        lambda x, k: x + jax.vmap(random.normal)(random.split(k, 3)).sum(),
        lambda x, k: jax.lax.cond(x > 0, random.normal, random.uniform, k),
        lambda x, k: x + sj.random.euler_multinomial(k, 9, jnp.ones(2), 0.1).sum(),
        lambda x, k: x + dist.Binomial(30, 0.4).sample(k),
        lambda x, k: dist.StudentT(3.0, x).sample(k),
        in_a_loop(lambda i, k: random.normal(random.fold_in(k, i))),
        in_a_loop(lambda i, k: random.normal(random.split(k, 3)[i])),
        in_a_loop(lambda i, k: random.normal(k), turns=1),
    ],
)
def test_a_sound_sampler_is_left_alone(draw, recwarn):
    check_samplers(simulated(draw), STEP)
    assert not recwarn.list


@pytest.mark.quick
def test_a_law_of_the_users_own_is_read_as_a_part_of_the_first_state():
    class Skewed(dist.Normal):
        def sample(self, key, sample_shape=()):
            return abs(super().sample(key)) + super().sample(key)

    model = Custom(
        start=lambda theta: sj.Joint({"a": dist.Normal(), "b": Skewed()}),
        move=lambda theta, x, step: sj.Joint({"a": dist.Normal(), "b": dist.Normal()}),
    )
    with pytest.warns(sj.StatusWarning, match="initial uses one key"):
        check_samplers(model, STEP)


def test_the_verbs_tell_of_a_reused_key_at_the_callers_line():
    for verb, data in ((sj.simulate, 4), (sj.log_likelihood, Y)):
        with pytest.warns(sj.StatusWarning, match="several draws") as caught:
            verb(simulated(same_piece_twice), data, key=KEY)
        assert caught[0].filename == __file__


@pytest.mark.quick
@pytest.mark.parametrize(
    "model",
    [
        simulated(lambda x, key: RNG.normal(x)),
        Custom(move=lambda theta, x, step: dist.Normal(x if x > 0 else 0.0)),
        Custom(emit=lambda theta, x, step: dist.Normal(math.exp(x))),
    ],
)
def test_an_error_of_tracing_says_what_to_write(model):
    with pytest.raises(TypeError, match="where for `if`"):
        sj.log_likelihood(model, Y, key=KEY)


THREE = {
    "start": lambda theta: dist.Categorical(jnp.ones(3) / 3),
    "move": lambda theta, x, step: dist.Categorical(jnp.ones(3) / 3),
}
TWO = jnp.array([0.0, 1.0])


@pytest.mark.parametrize(
    ("model", "told"),
    [
        (Custom(**THREE, emit=lambda theta, x, step: dist.Normal(TWO[x])), "step 0.*`loc`"),
        quick(
            Custom(emit=lambda theta, x, step: dist.Normal(x + TWO[step.index])), "step 2.*`loc`"
        ),
        (
            Custom(emit=lambda theta, x, step: dist.Normal(x, 1 + TWO[jnp.array([0, 2])].sum())),
            "step 0.*`scale`",
        ),
    ],
)
def test_an_index_beyond_the_end_is_told(model, told):
    with pytest.warns(sj.StatusWarning, match=f"{told} of Normal is read from beyond the end"):
        sj.log_likelihood(model, Y)


def test_a_read_beyond_the_end_that_is_meant_or_discarded_is_no_fault():
    def emit(theta, x, step):
        discarded = jnp.where(step.index < 2, TWO[step.index], 0.0)
        others = TWO[jnp.minimum(step.index, 1)] + jnp.interp(step.time, TWO, TWO) + TWO[-1]
        return dist.Normal(x + discarded + others)

    assert sj.filter(Custom(emit=emit), Y).status.ok
