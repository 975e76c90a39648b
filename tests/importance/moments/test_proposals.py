"""Each weight against the same ratio of dense SciPy densities."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as sj
from smcjax.data.reading import read_series
from smcjax.importance.moments.paths import Approximation
from smcjax.laws.rows import match
from smcjax.runtime.random.noise import Noise
from tests import cases
from tests.importance.moments import dense

pytestmark = pytest.mark.quick

CHAIN, N_PAIRS = (0.8**2, 0.7, 0.5**2), 20_000
PRIOR = dense.prior_precision(8, *CHAIN)


@pytest.fixture(scope="module")
def centre():
    @eqx.filter_jit
    def approximate(model, series):
        data = match(model, series)
        return Approximation.of(model, data, sj.Twisted(refine=False).twist_for(model, data))

    return approximate(cases.Counts(), read_series(cases.COUNTS, None, None))


def log_target(x):
    prior = stats.norm.logpdf(x[:, 0], 0.4, 0.8)
    prior += stats.norm.logpdf(x[:, 1:], 0.3 + 0.7 * x[:, :-1], 0.5).sum(axis=1)
    return prior + np.nansum(stats.poisson.logpmf(cases.COUNTS, np.exp(x)), axis=1)


def check(method, centre, parts):
    """`parts` are the laws that the draws should follow, each with its share."""
    paths, log_proposal, *_ = eqx.filter_jit(method.draw)(
        centre, N_PAIRS, Noise.from_key(cases.KEY)
    )
    x = np.asarray(paths.states[..., 0]).T
    density = sum(share * law.pdf(x) for share, law in parts)
    found = paths.log_scale + paths.log_target - jnp.tile(log_proposal, 2)
    np.testing.assert_allclose(found, log_target(x) - np.log(density), rtol=1e-8)
    np.testing.assert_allclose(x[:N_PAIRS] + x[N_PAIRS:], 2 * np.tile(centre.mean.T, (N_PAIRS, 1)))
    strata = np.split(x[:N_PAIRS], [round(parts[0][0] * N_PAIRS)])
    for draws, (_, law) in zip(strata, parts, strict=False):
        reference = law.rvs(N_PAIRS, random_state=np.random.default_rng(0))
        assert stats.ks_2samp(law.logpdf(draws), law.logpdf(reference)).pvalue > 1e-4


def laplace(centre):
    mode = np.asarray(centre.mean[:, 0])
    curvature = np.where(np.isnan(cases.COUNTS), 0, np.exp(mode))
    return mode, curvature, PRIOR + np.diag(curvature)


def test_plain(centre):
    mode, _, precision = laplace(centre)
    law = stats.multivariate_normal(mode, np.linalg.inv(precision))
    check(sj.GaussianImportance(moments=None), centre, [(1, law)])


def test_student(centre):
    mode, _, precision = laplace(centre)
    law = stats.multivariate_t(mode, np.linalg.inv(precision), df=7)
    check(sj.StudentImportance(df=7), centre, [(1, law)])


@pytest.mark.parametrize("repair", ["eigenvalues", "inflate"])
def test_mixture(centre, repair):
    mode, curvature, precision = laplace(centre)
    if repair == "eigenvalues":
        heavy = np.asarray(sj.repair_precision(precision, PRIOR, moments=3))
    else:
        heavy = PRIOR + np.diag(sj.repair_chain(curvature, *CHAIN, moments=3))
    assert np.linalg.eigvalsh(3 * PRIOR - 2 * precision)[0] < 0
    assert np.linalg.eigvalsh(3 * PRIOR - 2 * heavy)[0] > 0
    laws = [stats.multivariate_normal(mode, np.linalg.inv(p)) for p in (heavy, precision)]
    method = sj.GaussianImportance(moments=3, repair=repair)
    check(method, centre, [(0.1, laws[0]), (0.9, laws[1])])
