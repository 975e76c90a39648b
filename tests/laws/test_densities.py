import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import smcjax as sj
from smcjax.distributions.counts import LogitBinomial, LogNegativeBinomial, LogPoisson
from smcjax.laws.densities import observed_log_density
from tests.exact import assert_mean, over_keys

pytestmark = pytest.mark.quick

LOC, VALUE = np.array([0.3, -1.0, 2.0]), np.array([0.1, 0.4, 1.2])
COV = np.array([[1.0, 0.5, -0.3], [0.5, 2.0, 0.2], [-0.3, 0.2, 0.7]])


@pytest.mark.parametrize("seen", [[0, 1, 2], [0, 2], [1], []])
def test_missing_components_are_marginalised(seen):
    laws = [
        dist.MultivariateNormal(LOC, COV),
        sj.SingularNormal(LOC, np.linalg.cholesky(COV) @ stats.ortho_group.rvs(3, random_state=0)),
        dist.MultivariateStudentT(4.0, LOC, np.linalg.cholesky(COV)),
        dist.Gamma(np.diag(COV), 1.0).to_event(1),
    ]
    expected = np.zeros(4)
    if seen:
        block = COV[np.ix_(seen, seen)]
        expected[:2] = stats.multivariate_normal(LOC[seen], block).logpdf(VALUE[seen])
        expected[2] = stats.multivariate_t(LOC[seen], block, df=4).logpdf(VALUE[seen])
        expected[3] = stats.gamma(np.diag(block)).logpdf(VALUE[seen]).sum()
    observed = np.isin(np.arange(3), seen)
    density = jax.jit(observed_log_density)
    found = [density(law, np.where(observed, VALUE, -5.0), observed) for law in laws]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_singular_normal_lives_on_its_subspace():
    factor = np.array([[1.0, 0.0], [2.0, 0.0], [0.5, -1.0]])
    law, density = sj.SingularNormal(LOC, factor), jax.jit(sj.SingularNormal.log_prob)
    draws = over_keys(law.sample, 20_000)
    exact = stats.multivariate_normal(LOC, factor @ factor.T, allow_singular=True)
    np.testing.assert_allclose(density(law, draws[0]), exact.logpdf(draws[0]))
    assert density(law, draws[0] + np.array([0.01, 0, 0])) == -np.inf
    centred = draws - LOC
    assert_mean(centred[:, :, None] * centred[:, None], factor @ factor.T, precision=0.05)


COUNT_LAWS = {
    "poisson": (LogPoisson, lambda x: stats.poisson(np.exp(x))),
    "binomial": (
        lambda x: LogitBinomial(jnp.array(4e6), x - 15),
        lambda x: stats.binom(4_000_000, special.expit(x - 15)),
    ),
    "negative binomial": (
        lambda x: LogNegativeBinomial(x, jnp.array(2.5)),
        lambda x: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(x))),
    ),
}


@pytest.mark.parametrize("name", COUNT_LAWS)
def test_count_laws_match_scipy_at_every_size(name):
    ours, theirs = COUNT_LAWS[name]
    counts = np.array([0, 0, 1, 15, 16, 300, 1_000_000, 1_001_000])
    x = np.array([-20, 1, 0.3, 2, 3, 5.75, 13.8125, 13.8125])
    x[-2:] += 0.09375 * (name == "binomial")
    expected = theirs(x).logpmf(counts)
    density = jax.jit(lambda x, counts: ours(x).log_prob(counts))
    np.testing.assert_allclose(density(x, counts), expected, atol=1e-7)
    with jax.enable_x64(False):
        single = np.asarray(density(x, counts))
    np.testing.assert_allclose(single, expected, atol=0.01, rtol=1e-4)
    assert np.all(single <= 0)


@pytest.mark.parametrize("name", COUNT_LAWS)
def test_count_laws_draw_what_they_state(name):
    law, exact = (make(jnp.array(1.2)) for make in COUNT_LAWS[name])
    np.testing.assert_allclose([law.mean, law.variance], [exact.mean(), exact.var()])
    draws = over_keys(law.sample, 20_000)
    assert_mean(draws[:, None] == np.arange(6), exact.pmf(np.arange(6)), precision=0.004)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("loc", "factor", "shapes"),
    [
        (0.0, np.ones((3, 2)), ((3,), (3, 2))),
        (0.0, np.ones(2), ((), (1, 2))),
        (np.zeros(2), np.ones(2), ((2,), (2, 1))),
    ],
)
def test_a_singular_normal_reads_scalars_and_vectors_as_documented(loc, factor, shapes):
    law = sj.SingularNormal(loc, factor)
    assert (law.loc.shape, law.factor.shape) == shapes
