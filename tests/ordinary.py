"""Ordinary models, written as their users write them, on real data with exact log-likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

import smcjax as sj
from tests.reference import Case, sp500, table


class RobustLevel(sj.Model):
    level_sd: jax.Array = sj.parameter(constraints.positive, default=30.0)
    noise_scale: jax.Array = sj.parameter(constraints.positive, default=100.0)

    def initial(self, step):
        return dist.Normal(0.0, 1e6)

    def transition(self, x, step):
        return dist.Normal(x, self.level_sd)

    def observation(self, x, step):
        return dist.StudentT(4.0, x, self.noise_scale)


class ShiftingLevel(sj.Model):
    shock_scale: jax.Array = sj.parameter(constraints.positive, default=25.0)
    noise_sd: jax.Array = sj.parameter(constraints.positive, default=123.0)

    def initial(self, step):
        return dist.Normal(0.0, 1e6)

    def transition(self, x, step):
        return dist.StudentT(4.0, x, self.shock_scale)

    def observation(self, x, step):
        return dist.Normal(x, self.noise_sd)


class Ricker(sj.Model):
    r: jax.Array = sj.parameter(constraints.positive, default=np.exp(3.8))
    sigma: jax.Array = sj.parameter(constraints.positive, default=0.3)
    phi: jax.Array = sj.parameter(constraints.positive, default=10.0)

    def initial(self, step):
        return dist.Delta(7.0)

    def transition(self, n, step):
        return dist.LogNormal(jnp.log(self.r) + jnp.log(n) - n, self.sigma)

    def observation(self, n, step):
        return dist.Poisson(self.phi * n)


class ThetaLogistic(sj.Model):
    rate: jax.Array = sj.parameter(default=0.15)
    sigma: jax.Array = sj.parameter(constraints.positive, default=0.47)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x + self.rate - 0.12 * jnp.exp(0.1 * x), self.sigma)

    def observation(self, x, step):
        return dist.Normal(x, 0.39)


class LogNormalVariance(sj.Model):
    phi: jax.Array = sj.parameter(constraints.interval(-1, 1), default=0.95)
    sigma: jax.Array = sj.parameter(constraints.positive, default=0.3)
    beta: jax.Array = sj.parameter(constraints.positive, default=0.65)

    def initial(self, step):
        return dist.LogNormal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, v, step):
        return dist.LogNormal(self.phi * jnp.log(v), self.sigma)

    def observation(self, v, step):
        return dist.Normal(0.0, self.beta * jnp.sqrt(v))


class Jumps(LogNormalVariance):
    chance: jax.Array = sj.parameter(constraints.unit_interval, default=0.02)

    def initial(self, step):
        return sj.Joint({"v": super().initial(step), "jump": dist.Bernoulli(self.chance)})

    def transition(self, x, step):
        variance = super().transition(x["v"], step)
        return sj.Joint({"v": variance, "jump": dist.Bernoulli(self.chance)})

    def observation(self, x, step):
        return dist.Normal(-x["jump"], jnp.sqrt(self.beta**2 * x["v"] + 4 * x["jump"]))


class GammaVariance(sj.Model):
    phi: jax.Array = sj.parameter(constraints.unit_interval, default=0.93)
    mean: jax.Array = sj.parameter(constraints.positive, default=0.7)
    scale: jax.Array = sj.parameter(constraints.positive, default=0.04)

    def initial(self, step):
        return dist.Gamma(2.0, 1 / 0.35)

    def transition(self, v, step):
        return dist.Gamma((self.mean + self.phi * (v - self.mean)) / self.scale, 1 / self.scale)

    def observation(self, v, step):
        return dist.Normal(0.0, jnp.sqrt(v))


class RobustSeasonal(sj.Model):
    """A level and a fixed seasonal from a vague start, with Student noise."""

    level_sd: jax.Array = sj.parameter(constraints.positive, default=0.025)
    noise_scale: jax.Array = sj.parameter(constraints.positive, default=0.05)

    def initial(self, step):
        return dist.Normal(jnp.zeros(12), 1000.0)

    def transition(self, x, step):
        mean = jnp.concatenate([x[:1], -x[1:].sum(keepdims=True), x[1:-1]])
        return sj.SingularNormal(mean, self.level_sd * jnp.eye(12, 1))

    def observation(self, x, step):
        return dist.StudentT(4.0, x[0] + x[1], self.noise_scale)


ROUGH_FUNDS = sj.models.MarkovRegression([[0.9, 0.1], [0.1, 0.9]], [2.0, 8.0], 4.0)
ROUGH_GNP = sj.models.MarkovAutoregression([[0.8, 0.2], [0.2, 0.8]], [0.0, 1.0], 1.0, [0.0] * 4)


def _flow():
    return table("nile")["flow"].to_numpy()


def _returns():
    return sp500().y[-1000:]


def federal_funds():
    chain = [[0.982096, 0.017904], [0.050365, 0.949635]]
    model = sj.models.MarkovRegression(chain, [3.708775, 9.556763], 4.441819)
    return Case(model, table("fedfunds")["fedfunds"].to_numpy(), -508.635918)


def gnp():
    chain = [[0.754664, 0.245336], [0.095915, 0.904085]]
    weights = [0.01348, -0.05753, -0.246992, -0.212928]
    model = sj.models.MarkovAutoregression(chain, [-0.358803, 1.163522], 0.591364, weights)
    y, lags = model.with_lags(table("gnp")["rgnp"].to_numpy())
    return Case(model, y, -181.263394, lags)


def log_drivers():
    return Case(RobustSeasonal(), np.log(table("seatbelts")["drivers"].to_numpy()), None)


CASES = {
    "Nile, Student noise": lambda: Case(RobustLevel(), _flow(), -648.6543),
    "Nile, Student shocks": lambda: Case(ShiftingLevel(), _flow(), -647.0647),
    "Ricker counts": lambda: Case(Ricker(), table("ricker")["y"].to_numpy(), -139.0503),
    "Nutria": lambda: Case(ThetaLogistic(), table("nutria")["y"].to_numpy(), -78.3154),
    "S&P, log-normal variance": lambda: Case(LogNormalVariance(), _returns(), -1070.4657),
    "S&P, with jumps": lambda: Case(Jumps(), _returns(), -1071.6041),
    "S&P, Gamma variance": lambda: Case(GammaVariance(), _returns(), -1083.7747),
    "Federal funds": federal_funds,
    "GNP": gnp,
}
