"""Models that are linear and Gaussian given a few volatilities or scales, as users write them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

import smcjax as sj
from tests.large import Problem
from tests.reference import table


def macro(*names):
    import statsmodels.api as sm

    return sm.datasets.macrodata.load_pandas().data[list(names)].to_numpy()[1:]


class Inflation(sj.Model):
    """A trend, and the log variances of its shocks and of the noise (Stock and Watson, 2007)."""

    sds: jax.Array = sj.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(jnp.array([2.0, 0, 0]), jnp.array([3.0, 1, 1]))

    def transition(self, x, step):
        return dist.Normal(x, jnp.append(jnp.exp(x[1] / 2), self.sds))

    def observation(self, x, step):
        return dist.Normal(x[0], jnp.exp(x[2] / 2))


def ucsv():
    return Problem(Inflation([0.2, 0.2]), macro("infl")[:, 0], -424.68)


class Drifting(sj.Model):
    """Regressions whose coefficients and log variances walk. The inputs are the design."""

    drift: jax.Array = sj.parameter(constraints.positive)
    volatility: jax.Array = sj.parameter(constraints.positive)

    def initial(self, step):
        p, d = step.inputs.shape
        return dist.Normal(jnp.zeros(d + p), jnp.append(jnp.ones(d), jnp.full(p, 2.0)))

    def transition(self, x, step):
        p, d = step.inputs.shape
        return dist.Normal(x, jnp.append(jnp.full(d, self.drift), jnp.full(p, self.volatility)))

    def observation(self, x, step):
        d = step.inputs.shape[1]
        return dist.Normal(step.inputs @ x[:d], jnp.exp(x[d:] / 2))


def tvp_var(n_equations=3):
    from scipy.linalg import block_diag

    y = macro("infl", "unemp", "tbilrate")
    y = y - y.mean(axis=0)
    design = [
        block_diag(*(np.hstack([1, last, row[:k]]) for k in range(n_equations)))
        for last, row in itertools.pairwise(y)
    ]
    value = {1: -437.7, 3: -650.2}[n_equations]
    return Problem(Drifting(0.01, 0.3), y[1:, :n_equations], value, np.array(design))


class Track(sj.Model):
    """Position and velocity on two axes, with Student errors by the class of each fix."""

    beta: jax.Array = sj.parameter(constraints.positive)
    sigma: jax.Array = sj.parameter(constraints.positive)
    tau: jax.Array = sj.parameter(constraints.positive)

    def initial(self, step):
        return dist.Normal(jnp.zeros(4), jnp.array([10.0, 5, 10, 5]))

    def transition(self, x, step):
        beta, dt = self.beta, step.inputs["hours"]
        once, twice = -jnp.expm1(-beta * dt) / beta, -jnp.expm1(-2 * beta * dt) / (2 * beta)
        matrix = jnp.array([[1, once], [0, 1 - beta * once]])
        cov = jnp.array([[(dt - 2 * once + twice) / beta**2, once**2 / 2], [once**2 / 2, twice]])
        both = jnp.eye(2)
        return dist.MultivariateNormal(
            jnp.kron(both, matrix) @ x, jnp.kron(both, self.sigma**2 * cov)
        )

    def observation(self, x, step):
        return dist.StudentT(3.0, x[::2], self.tau[step.inputs["class"]])


def fur_seal():
    rows = table("furseal")
    east, north = rows["long"].to_numpy() % 360, rows["lat"].to_numpy()
    y = np.column_stack([111.32 * np.cos(np.radians(north.mean())) * east, 110.57 * north])
    inputs = {
        "hours": np.append(1, np.diff(rows["GMT"])) / 3600,
        "class": np.array(["3210A".index(str(label)) for label in rows["loc_class"]]),
    }
    tau = 0.6 * np.array([0.41829, 0.51054, 0.82892, 1.639, 1.5364])
    return Problem(Track(0.12917, 0.9128, tau), y - y[0], -4500.3, inputs)
