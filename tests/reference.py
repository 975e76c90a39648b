"""Real data sets with their models and exact log-likelihoods. Needs the folder SMCJAX_DATA."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints

import smcjax as sj


class Case(NamedTuple):
    model: sj.Model
    y: Any
    exact: float | None
    inputs: Any = None


def table(name):
    path = Path(os.environ.get("SMCJAX_DATA", "")) / f"{name}.csv"
    if "SMCJAX_DATA" not in os.environ or not path.exists():
        pytest.skip(f"{name}.csv is not shipped; set SMCJAX_DATA to a folder that holds it")
    return pd.read_csv(path)


def pound_dollar():
    y = table("pound_dollar")["return_pct_demeaned"].to_numpy()
    return Case(sj.models.StochasticVolatility(0.9731, 0.1726, 0.6338), y, -918.6585)


def pound_dollar_with_gaps():
    model, y, *_ = pound_dollar()
    y = y.copy()
    y[[0, 1, *range(100, 150), -1]] = np.nan
    return Case(model, y, -879.3988)


def sp500():
    from arch.data import sp500

    y = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
    return Case(sj.models.StochasticVolatility(0.98, 0.18, 0.9), y, -6870.6949)


def sp500_with_crash():
    model, y, *_ = sp500()
    y[2500] = -22.9
    return Case(model, y, -6885.5307)


def nile():
    model = sj.models.LocalLevel(1469.1, 15099, initial_mean=1000.0, initial_variance=1e6)
    return Case(model, table("nile")["flow"].to_numpy(), -640.380541)


def nile_with_gaps():
    model, y, *_ = nile()
    y = y.astype(float)
    y[20:40] = y[60:80] = np.nan
    return Case(model, y, -388.421940)


def polio():
    rows = table("polio").assign(one=1.0)
    model = sj.models.PoissonAR(0.665, 0.519, [0.244, -3.82, 0.162, -0.478, 0.413, -0.0109])
    covariates = rows[["one", "trend", "cos12", "sin12", "cos6", "sin6"]].to_numpy()
    return Case(model, rows["cases"].to_numpy(), -248.2550, covariates)


class Thalamic(sj.models.BinomialAR):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)


def thalamic():
    model = Thalamic(0.99, 0.11**0.5, trials=50)
    return Case(model, table("thalamic")["count"].to_numpy(), -3103.9240)


class VanDrivers(sj.Model):
    """A random-walk level and a fixed seasonal: 12 states, noise of rank 1."""

    level_sd: jax.Array = sj.parameter(constraints.positive)
    law_effect: jax.Array = sj.parameter()

    def initial(self, step):
        return dist.Normal(jnp.zeros(12).at[0].set(2.0), 1.0)

    def transition(self, x, step):
        mean = jnp.concatenate([x[:1], -x[1:].sum(keepdims=True), x[1:-1]])
        return sj.SingularNormal(mean, self.level_sd * jnp.eye(12, 1))

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x[0] + x[1] + self.law_effect * step.inputs))


def van_drivers():
    rows = table("seatbelts")
    return Case(
        VanDrivers(0.0245, -0.278), rows["VanKilled"].to_numpy(), -499.090, rows["law"].to_numpy()
    )


def three_currencies():
    a, b, c = -0.80660627, -0.67519227, 0.81285524
    model = sj.models.MultivariateVolatility(
        phi=[0.9484621, 0.9376074, 0.9380495],
        sigma=[0.23490242, 0.19606767, 0.26776879],
        mu=[-0.944905, -0.8763258, -1.3136767],
        correlation=[[1, a, b], [a, 1, c], [b, c, 1]],
    )
    return Case(model, table("three_currencies")[["V1", "V2", "V3"]].to_numpy(), None)


def growth():
    return Case(sj.models.Growth(), table("growth")["y"].to_numpy(), -125.2805)
