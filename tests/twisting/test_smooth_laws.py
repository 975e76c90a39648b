"""Twisting for transitions that are not Gaussian, against quadrature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax as sj
from tests import exact
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.tiers import exhaustive, tiered
from tests.trust.models import Custom

Y = np.array([0.5, 0.9, np.nan, 0.45, 0.7])
# Noise that leaves a state of 0 plausible needs a defensive mixture, and has its own test.
NOISE = 0.12
LINE = np.linspace(-15, 15, 1201)


class Kind(NamedTuple):
    """The laws for NumPyro and for SciPy, and a map from the line to the support with its slope."""

    start: Any
    move: Any
    scipy_start: Any
    scipy_move: Any
    to: Any = np.exp
    slope: Any = np.exp

    def model(self):
        return Custom(start=self.start, move=self.move, emit=noisy)

    def exact(self, theta=0.0, moment=0, noise=NOISE):
        """With `moment`, the first observation's density is multiplied by the state."""
        kernel = self.scipy_move(theta, self.to(LINE[:, None])).pdf(self.to(LINE)) * self.slope(
            LINE
        )
        return exact.quadrature(
            lambda z: self.scipy_start.pdf(self.to(z)) * self.slope(z) * self.to(z) ** moment,
            lambda *_: kernel,
            lambda y, z: stats.norm.pdf(y, self.to(z), noise),
            Y,
            LINE,
        ).log_likelihood


def noisy(theta, x, step):
    return dist.Normal(x, NOISE)


KINDS = {
    "Student": Kind(
        lambda theta: dist.Normal(0.0, 2.0),
        lambda theta, x, step: dist.StudentT(3.0, 0.1 + theta + 0.8 * x, 0.2),
        stats.norm(0, 2),
        lambda theta, x: stats.t(3, 0.1 + theta + 0.8 * x, 0.2),
        to=lambda z: z,
        slope=np.ones_like,
    ),
    "Gamma": Kind(
        lambda theta: dist.Gamma(2.0, 3.0),
        lambda theta, x, step: dist.Gamma(1.5 + theta + 4 * x, 7.0),
        stats.gamma(2, scale=1 / 3),
        lambda theta, x: stats.gamma(1.5 + theta + 4 * x, scale=1 / 7),
    ),
    "truncated": Kind(
        lambda theta: dist.HalfNormal(1.0),
        lambda theta, x, step: dist.TruncatedNormal(theta + 0.8 * x, 0.4, low=0.0),
        stats.halfnorm(),
        lambda theta, x: stats.truncnorm(-(theta + 0.8 * x) / 0.4, np.inf, theta + 0.8 * x, 0.4),
    ),
    "Beta": Kind(
        lambda theta: dist.Beta(2.0, 2.0),
        lambda theta, x, step: dist.Beta(2 + theta + 6 * x, 8 - 6 * x),
        stats.beta(2, 2),
        lambda theta, x: stats.beta(2 + theta + 6 * x, 8 - 6 * x),
        to=special.expit,
        slope=stats.logistic.pdf,
    ),
}


@pytest.mark.parametrize("name", tiered(KINDS, quick=["Gamma"], exhaustive=["truncated"]))
def test_it_is_unbiased_and_more_precise(name):
    kind = KINDS[name]
    found = estimates(kind.model(), Y, sj.Twisted(128), 3000)
    assert_unbiased(found, kind.exact(), precision=0.003)
    # In the missing row, the truncated law has much of its mass next to the bound.
    gain = 4 if name == "truncated" else 8
    assert found.var() < estimates(kind.model(), Y, sj.Bootstrap(128), 300).var() / gain


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("Student", sj.Twisted(32)),
        exhaustive("Student", sj.Twisted(32).continuous_form()),
        ("Gamma", sj.Twisted(32, refine=False, defensive=0.25)),
        ("truncated", sj.LaplaceGuided(64)),
    ],
    ids=["mixture", "continuous", "defensive", "guided"],
)
def test_the_gradient_is_that_of_an_unbiased_estimate(name, method):
    kind = KINDS[name]

    def run(key):
        return jax.value_and_grad(
            lambda t: sj.log_likelihood(kind.model().at(t), Y, method, key=key)
        )(0.0)

    values, slopes = over_keys(run, 4000)
    assert_unbiased(values, kind.exact())
    expected = (kind.exact(1e-4) - kind.exact(-1e-4)) / 2e-4
    assert_mean(np.exp(values - kind.exact()) * slopes, expected, precision=0.03)


@pytest.mark.exhaustive
def test_a_defensive_mixture_covers_the_long_tail_of_a_state_near_zero():
    kind = KINDS["Gamma"]
    model = Custom(
        start=kind.start, move=kind.move, emit=lambda theta, x, step: dist.Normal(x, 0.6)
    )
    found = estimates(model, Y, sj.Twisted(32, defensive=0.25), 1500)
    assert_unbiased(found, kind.exact(noise=0.6), precision=0.003)


@pytest.mark.exhaustive
def test_the_default_smooths_in_float32(float32):
    kind = KINDS["Gamma"]
    runs = over_keys(lambda key: sj.smooth(kind.model(), Y, key=key), 150)
    assert runs.status.ok.all() and runs.method.startswith("Twisted(1024)")
    assert_unbiased(runs.log_likelihood, kind.exact(), precision=0.003)
    assert_mean(runs.mean[:, 0], np.exp(kind.exact(moment=1) - kind.exact()), precision=0.003)


def test_a_bounded_start_gives_the_right_gradient():
    model = Custom(
        start=lambda theta: dist.Uniform(-1.0, 1.0),
        emit=lambda theta, x, step: dist.Normal(x + theta, 0.5),
    )

    def run(key):
        method = sj.Twisted(64, refine=False)
        return jax.value_and_grad(lambda t: sj.log_likelihood(model.at(t), [1.2], method, key=key))(
            0.0
        )

    values, slopes = over_keys(run, 1000)
    law = stats.norm(1.2, 0.5)
    assert_mean(np.exp(values), (law.cdf(1) - law.cdf(-1)) / 2, precision=0.002)
    assert_mean(np.exp(values) * slopes, (law.pdf(1) - law.pdf(-1)) / 2, precision=0.003)


def test_a_vector_with_one_student_scale():
    def move(theta, x, step):
        return dist.MultivariateStudentT(4.0, x / 2, jnp.array([[0.5, 0], [0.2, 0.3]]))

    model = Custom(start=lambda theta: dist.Delta(jnp.ones(2)), move=move, emit=noisy)
    y = np.array([[np.nan, np.nan], [2.5, 0.4]])
    nodes = np.stack(np.meshgrid(*[np.linspace(-3, 5, 401)] * 2), axis=-1)
    prior = stats.multivariate_t.pdf(nodes, [0.5, 0.5], [[0.25, 0.1], [0.1, 0.13]], df=4)
    total = np.log((prior * stats.norm.pdf(y[1], nodes, NOISE).prod(axis=-1)).sum() * 0.02**2)
    assert_unbiased(estimates(model, y, sj.Twisted(32), 400), total, precision=0.003)


@pytest.mark.quick
def test_a_support_that_moves_is_refused():
    model = Custom(move=lambda theta, x, step: dist.Uniform(x - 1, x + 1))
    assert sj.explain(model, Y).startswith("Bootstrap")
    with pytest.raises(ValueError, match="fixed support"):
        estimates(model, Y, sj.Twisted(), 1)
