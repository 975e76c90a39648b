"""A covariate may be missing wherever no result depends on it, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import smcjax as sj
from smcjax.structural import Gaussian, Level, Regression, Structural
from smcjax.verbs.checks import read_call
from tests.cases import KEY
from tests.trust.models import Custom

DAYS = pd.date_range("2024-01-01", periods=8)
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 2)), DAYS, ["y", "z"])
GAPPY = TABLE.drop(DAYS[[2, 5]]).asfreq("D")
MODEL = Structural(level=Level(0.5), b=Regression("z"), family=Gaussian(1.0), initial_sd=2.0)


def exact():
    seen = GAPPY.y.notna().to_numpy()
    rows, (y, z) = np.flatnonzero(seen), GAPPY[seen].to_numpy().T
    covariance = 4 + np.minimum.outer(rows, rows) / 4 + 4 * np.outer(z, z) + np.eye(6)
    return stats.multivariate_normal(cov=covariance).logpdf(y)


def test_rows_that_asfreq_adds_need_no_covariates():
    found = sj.predictions(MODEL, GAPPY.y, inputs=GAPPY)
    assert_allclose(found.log_likelihood, exact(), rtol=1e-10)
    assert_array_equal(np.isnan(found.mean), GAPPY.z.isna())
    with pytest.raises(ValueError, match="`inputs` is NaN or infinite at row 2"):
        sj.predictions(MODEL, TABLE.y, inputs=GAPPY)


@pytest.mark.exhaustive
def test_streams_panels_studies_and_fits_take_them_too():
    state = sj.update(sj.start(MODEL), GAPPY.y[:2], inputs=GAPPY)[0]
    state = sj.update(state, GAPPY.y[2:], inputs=GAPPY)[0]
    both = pd.concat([GAPPY, GAPPY], ignore_index=True)
    panel = sj.Panel(both.y, np.repeat([0, 1], 8), inputs=both[["z"]])
    study = sj.replicate(MODEL, sj.Stack([GAPPY.y] * 2), inputs=GAPPY, n_runs=1)
    found = [
        state.log_likelihood,
        sj.log_likelihood(MODEL, panel) / 2,
        *study.log_likelihood.ravel(),
    ]
    assert_allclose(found, exact(), rtol=1e-10)
    drifting = Structural(b=Regression("z", sd=None), initial_sd=2.0)
    assert np.isfinite(sj.log_likelihood(drifting, GAPPY.y, inputs=GAPPY))


def test_visits_that_were_not_made_need_no_covariates_even_when_traced():
    model = Custom(
        0.7,
        start=lambda theta: dist.Bernoulli(0.4),
        move=lambda theta, x, step: dist.Bernoulli(0.4),
        emit=lambda theta, x, step: dist.Bernoulli(logits=x + theta * step.inputs @ np.ones(2)),
    )
    y = np.array([[1, np.nan, 0], [0, 1, 1], [np.nan, np.nan, 1]])
    z = np.random.default_rng(0).normal(size=(3, 3, 2)) + 0 * y[..., None]

    def by_sum(theta):
        chances = special.expit(np.arange(2)[:, None, None] + theta * z.sum(axis=2))
        return np.log([0.6, 0.4] @ np.nanprod(np.abs(1 - y - chances), axis=2)).sum()

    run = jax.jit(jax.value_and_grad(lambda t, y, z: sj.log_likelihood(model.at(t), y, inputs=z)))
    expected = by_sum(0.7), (by_sum(0.7 + 1e-6) - by_sum(0.7 - 1e-6)) / 2e-6
    assert_allclose(run(0.7, y, z), expected, rtol=1e-7)
    assert np.isnan(run(0.7, np.nan_to_num(y), z)[0])


@pytest.mark.quick
def test_a_covariate_of_the_transition_is_needed_in_every_row_but_the_first():
    # A comparison would hide a NaN, and at the state 0 the covariate has no effect.
    model = Custom(move=lambda theta, x, step: dist.Normal(jnp.where(step.inputs > 0, x, 0), 1.0))
    read_call(model, [1.0, np.nan], None, [np.nan, 1.0], None)
    with pytest.raises(ValueError, match="NaN or infinite at row 1"):
        sj.filter(model, [1.0, np.nan], inputs=[1.0, np.nan], key=KEY)
