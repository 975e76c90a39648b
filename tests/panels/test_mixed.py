from typing import ClassVar

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints
from scipy import special, stats

import smcjax as sj
from tests import exact, reference
from tests.cases import KEY
from tests.tiers import quick

RNG = np.random.default_rng(0)
GROUPS = np.array([3, 1, 3, 3, 1, 7, 3, 1])
Y = np.array([2, 0, 1, np.nan, 3, 1, 4, 1])
X, Z = (np.c_[np.ones(8), RNG.normal(size=8)] for _ in range(2))
INPUTS = {"covariates": X, "effects": Z, "offset": RNG.normal(0, 0.3, 8)}
TRIALS = np.array([5, 1, 2, 1, 4, 1, 6, 3])
B, COVARIANCE = np.array([0.2, -0.4]), np.array([[0.6, -0.2], [-0.2, 0.3]])


def by_quadrature(log_density):
    """The log-likelihood and each group's mean effects; `log_density` takes all predictors."""
    line = np.linspace(-7, 7, 141)
    nodes = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    effects = nodes @ np.linalg.cholesky(COVARIANCE).T
    terms = np.nan_to_num(log_density(X @ B + INPUTS["offset"] + effects @ Z.T))
    prior = 0.01 * stats.norm.pdf(nodes).prod(axis=1)
    masses = np.array([prior * np.exp(terms[:, g == GROUPS].sum(axis=1)) for g in (1, 3, 7)])
    return np.log(masses.sum(axis=1)).sum(), masses @ effects / masses.sum(axis=1, keepdims=True)


def test_the_default_method_and_the_effects_of_each_group():
    model = sj.models.PoissonMixed(B, COVARIANCE)
    panel = sj.Panel(pd.Series(Y), GROUPS, inputs=INPUTS)
    runs = exact.over_keys(lambda key: sj.smooth(model, panel, key=key), 300)
    value, effects = by_quadrature(lambda eta: stats.poisson.logpmf(Y, np.exp(eta)))
    exact.assert_unbiased(runs.log_likelihood, value, precision=2e-3)
    exact.assert_mean(runs.mean, effects, precision=2e-3, slack=5e-4)
    assert list(runs.index) == [1, 3, 7]
    assert runs.details["moments"].verdict[0] == ["finite"] * 3


@pytest.mark.parametrize(
    ("model", "extra", "log_density"),
    [
        (
            sj.models.BinomialMixed(B, COVARIANCE),
            {"trials": TRIALS},
            lambda eta: stats.binom.logpmf(Y, TRIALS, special.expit(eta)),
        ),
        quick(
            sj.models.NegativeBinomialMixed(B, COVARIANCE, 2.5),
            {},
            lambda eta: stats.nbinom.logpmf(Y, 2.5, 2.5 / (2.5 + np.exp(eta))),
        ),
    ],
)
def test_families(model, extra, log_density):
    panel = sj.Panel(Y, GROUPS, inputs=INPUTS | extra)
    found = exact.estimates(model, panel, sj.Bootstrap(2000), 200)
    exact.assert_unbiased(found, by_quadrature(log_density)[0], precision=5e-3)


class Weighted(sj.models.MixedModel):
    sigma: jax.Array = sj.parameter(constraints.positive)

    extra_inputs: ClassVar = ("weight",)

    def response(self, predictor, inputs):
        return dist.Normal(predictor, self.sigma / inputs["weight"])


SEEN = ~np.isnan(Y)
MARGINAL_COV = (0.6 * np.equal.outer(GROUPS, GROUPS) + np.diag((1.5 / TRIALS) ** 2))[SEEN][:, SEEN]


@pytest.mark.shapes
@pytest.mark.quick
def test_a_users_family_with_a_random_intercept():
    panel = sj.Panel(Y, GROUPS, inputs={"covariates": X, "weight": TRIALS[:, None]})
    truth = stats.multivariate_normal.logpdf(Y[SEEN], (X @ B)[SEEN], MARGINAL_COV)
    np.testing.assert_allclose(sj.log_likelihood(Weighted(B, 0.6, 1.5), panel, sj.Kalman()), truth)


def test_the_posterior_of_an_intercept():
    panel = sj.Panel(Y, GROUPS, inputs={"weight": TRIALS})
    result = sj.sample_posterior(
        Weighted(0.0, 0.6, 1.5),
        panel,
        sj.Kalman(),
        key=KEY,
        n_chains=40,
        n_samples=100,
        n_warmup=100,
        prior={"coefficients": dist.Normal(0.0, 1.0)},
        fixed=("covariance", "sigma"),
    )
    weights = np.linalg.solve(MARGINAL_COV, np.ones(SEEN.sum()))
    mean = weights @ Y[SEEN] / (1 + weights.sum())
    exact.assert_mean(result.samples["coefficients"].mean(axis=1), mean, precision=0.02)


def test_simulation_draws_one_group():
    drawn = sj.simulate(sj.models.PoissonMixed(B, COVARIANCE), 8, key=KEY, inputs=INPUTS)
    assert drawn.observations.shape == (8,)
    np.testing.assert_array_equal(drawn.states, np.tile(drawn.states[0], (8, 1)))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("inputs", "message"),
    [({"covariates": X}, r'2 column\(s\) in inputs\["effects"\]'), ({"ofset": Y > 0}, "ofset")],
)
def test_bad_inputs(inputs, message):
    panel = sj.Panel(Y, GROUPS, inputs=inputs)
    with pytest.raises(ValueError, match=message):
        sj.log_likelihood(sj.models.PoissonMixed(B, COVARIANCE), panel, sj.Laplace())


LME4 = [-1.3700591945, 0.8850995805, -0.9288145347, 0.4772366960, -0.2664542270, 0.3381124350]
LME4_ROOT = np.array([[0.4997990812, 0], [0.0058511699, 0.7286471351]])


def epilepsy():
    rows = reference.table("epil")
    base, treated, one = np.log(rows.base / 4), rows.trt == "progabide", np.ones(len(rows))
    visit = (rows.period - 2.5) / 5
    covariates = np.c_[one, base, treated, np.log(rows.age), visit, base * treated]
    inputs = {"covariates": covariates, "effects": np.c_[one, visit]}
    return sj.Panel(rows.y, rows.subject, inputs=inputs)


@pytest.mark.exhaustive
def test_epilepsy_likelihood():
    model, panel = sj.models.PoissonMixed(LME4, LME4_ROOT @ LME4_ROOT.T), epilepsy()
    found = exact.estimates(model, panel, sj.GaussianImportance(1000, refine=False), 50)
    exact.assert_unbiased(found, -655.6814, precision=0.01)


@pytest.mark.exhaustive
def test_epilepsy_fit_finds_the_estimates_of_lme4():
    result = sj.fit(sj.models.PoissonMixed(np.zeros(6), np.eye(2)), epilepsy(), sj.Laplace())
    assert result.converged
    assert abs(result.log_likelihood + 655.740582) < 1e-4
    np.testing.assert_allclose(result.model.coefficients, LME4, atol=0.01)
    np.testing.assert_allclose(np.linalg.cholesky(result.model.covariance), LME4_ROOT, atol=0.01)
