from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.data.reading import read_series
from smcjax.importance.moments.bounds import is_linearly_bounded
from smcjax.laws.rows import match
from tests import cases

pytestmark = pytest.mark.quick


class Emitting(cases.Counts):
    law: Any = None

    def observation(self, x, step):
        return self.law(x)


def bounded(model):
    found = []
    series = read_series([1.0, 2.0], None, None)
    jax.eval_shape(lambda: found.append(is_linearly_bounded(model, match(model, series))))
    return found[0]


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (lambda x: dist.Bernoulli(logits=jnp.sin(x)), True),
        (lambda x: dist.Normal(x**2, 0.3), True),
        (lambda x: dist.StudentT(4.0, x, jnp.sqrt(2 * jnp.exp(x - 1))), True),
        (lambda x: dist.Normal(0.0, 1 / jnp.exp(x)), True),
        (lambda x: dist.Normal(0.0, jnp.exp(-(x**2))), False),
        (lambda x: dist.Normal(0.0, jnp.exp(x) - 1), False),
        (lambda x: dist.Normal(0.0, 2 * x), False),
        (lambda x: dist.Gamma(jnp.exp(x), 1.0), False),
    ],
)
def test_only_a_proof_counts(law, expected):
    assert bounded(Emitting(law=law)) is expected


def test_volatility_models_are_known_to_be_bounded():
    assert bounded(cases.Volatility(0.9, 0.2, 0.6))
    assert bounded(sj.models.StochasticVolatility(0.9, 0.2, 0.6))
    assert bounded(sj.models.StudentVolatility(0.9, 0.2, 0.6, 5.0))


def test_a_model_may_promise_it():
    class Promised(Emitting):
        linearly_bounded: ClassVar[bool] = True

    assert bounded(Promised(law=lambda x: dist.Exponential(jnp.exp(x))))
