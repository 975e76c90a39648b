"""Markov-switching regression and autoregression (Hamilton, 1989)."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.core.results import StateSummary
from smcjax.data.reading import read_array
from smcjax.grid.finite import FiniteState
from smcjax.laws.count_densities import safe_log
from smcjax.runtime.numerics.linalg import matmul


class _Regimes(Model):
    chain: Float[Array, "k k"] = parameter(constraints.simplex)
    mean: Float[Array, " k"] = parameter()
    variance: Float[Array, "*k"] = parameter(constraints.positive)

    def __check_init__(self) -> None:
        k = self.mean.shape[-1:]
        if (
            not k
            or self.chain.shape[-2:] != 2 * k
            or self.variance.shape not in (self.mean.shape, self.mean.shape[:-1])
        ):
            raise ValueError(
                "For k regimes, `chain` is a k by k matrix, `mean` has k entries, and `variance` "
                f"has k or is a scalar. Got the shapes {self.chain.shape}, {self.mean.shape} and "
                f"{self.variance.shape}."
            )

    def stationary(self) -> Float[Array, " k"]:
        """The long-run share of each regime, which is also the law of the first."""
        k = len(self.mean)
        shares = jnp.linalg.solve(jnp.eye(k) - self.chain.T + 1, jnp.ones(k))
        return jnp.maximum(shares, 0)

    def _noise(self, mean: Array, regime: Array) -> Law:
        variance = self.variance[regime] if self.variance.ndim else self.variance
        return dist.Normal(mean, jnp.sqrt(variance))


class MarkovRegression(_Regimes):
    """A regression whose mean and variance switch with a hidden Markov chain (Hamilton, 1989).

    The state is the regime sₜ, which starts from the chain's stationary law::

        P(sₜ = j | sₜ₋₁ = i) = chain[i, j]
        yₜ ~ N(mean[sₜ] + inputsₜ · coefficients, variance[sₜ])

    Args:
        chain: a k by k matrix whose row i holds the chances of the next regime, given regime i.
        mean: the mean of each of the k regimes.
        variance: one variance for all regimes, or one for each.
        coefficients: the coefficients of the `inputs`, as a vector for all regimes or a row for
            each. None leaves the `inputs` out.
    """

    coefficients: Float[Array, "*k p"] | None = parameter(default=None)

    def initial(self, step: Step) -> Law:
        return dist.Categorical(self.stationary())

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Categorical(self.chain[x])

    def observation(self, x: Array, step: Step) -> Law:
        if self.coefficients is None:
            return self._noise(self.mean[x], x)
        own = self.coefficients[x] if self.coefficients.ndim == 2 else self.coefficients
        return self._noise(self.mean[x] + matmul(jnp.ravel(own), _row_of(step, own.size)), x)


class MarkovAutoregression(_Regimes):
    """An AR(p) around a mean that switches with a hidden Markov chain (Hamilton, 1989).

    The regime sₜ follows a stationary chain, and the model is::

        P(sₜ = j | sₜ₋₁ = i) = chain[i, j]
        yₜ - mean[sₜ] = w₁ (yₜ₋₁ - mean[sₜ₋₁]) + … + wₚ (yₜ₋ₚ - mean[sₜ₋ₚ]) + N(0, variance[sₜ])

    The state holds the last p + 1 regimes, newest first. The `inputs` hold the last p observations,
    so the likelihood is that given the first p; `with_lags` makes them.

    Args:
        chain: a k by k matrix whose row i holds the chances of the next regime, given regime i.
        mean: the mean of each of the k regimes.
        variance: the variance of the shocks, as one for all regimes or one for each.
        weights: the p autoregressive coefficients w, for lag 1 first.
    """

    weights: Float[Array, " p"] = parameter()

    def with_lags(self, y: Any) -> tuple[Any, Float[np.ndarray, "time p"]]:
        """The series without its first p rows, and the `inputs` for it."""
        values, p = np.ravel(read_array(y, "y")), self.weights.size
        lags = np.stack([values[p - lag : len(values) - lag] for lag in range(1, p + 1)], axis=1)
        return y.iloc[p:] if hasattr(y, "iloc") else values[p:], lags

    def regime_probabilities(self, result: StateSummary) -> Float[Array, "time k"]:
        """Of the current regime, from a result of `filter` or `smooth` with the default method."""
        masses: Any = result.probabilities
        return masses.reshape(*masses.shape[:-1], len(self.mean), -1).sum(axis=-1)

    def default_method(self, verb: str) -> Any:
        regimes = itertools.product(range(len(self.mean)), repeat=self.weights.size + 1)
        return FiniteState(states=list(regimes))

    def initial(self, step: Step) -> Law:
        return _MarkovPath(self.stationary(), self.chain, self.weights.size + 1)

    def transition(self, x: Array, step: Step) -> Law:
        return _Shifted(self.chain[x[0]], x[:-1])

    def observation(self, x: Array, step: Step) -> Law:
        past = _row_of(step, self.weights.size) - self.mean[x[1:]]
        return self._noise(self.mean[x[0]] + matmul(jnp.ravel(self.weights), past), x[0])


def _row_of(step: Step, size: int) -> Float[Array, " p"]:
    row = None if step.inputs is None else jnp.hstack(jax.tree.leaves(step.inputs))
    if row is None or row.size != size:
        found = "no `inputs`" if row is None else f"{row.size}"
        raise ValueError(
            f"The model needs `inputs` with {size} columns, but this call has {found}."
        )
    return row


class _MarkovPath(eqx.Module):
    """So many regimes in a row, newest first, of which the oldest has the law `start`."""

    start: Float[Array, " k"]
    chain: Float[Array, "k k"]
    length: int = eqx.field(static=True)

    def sample(self, key: PRNGKeyArray) -> Int[Array, " length"]:
        def step(chances: Array, key: Array) -> tuple[Array, Array]:
            regime = jax.random.categorical(key, jnp.log(chances))
            return self.chain[regime], regime

        return jax.lax.scan(step, self.start, jax.random.split(key, self.length), reverse=True)[1]

    def log_prob(self, value: Int[Array, " length"]) -> Float[Array, ""]:
        return safe_log(self.start[value[-1]]) + safe_log(self.chain[value[1:], value[:-1]]).sum()


class _Shifted(eqx.Module):
    """A new regime, in front of the `earlier` ones."""

    chances: Float[Array, " k"]
    earlier: Int[Array, " p"]

    def sample(self, key: PRNGKeyArray) -> Int[Array, " p+1"]:
        return jnp.append(jax.random.categorical(key, jnp.log(self.chances)), self.earlier)

    def log_prob(self, value: Int[Array, " p+1"]) -> Float[Array, ""]:
        return safe_log(jnp.where((value[1:] == self.earlier).all(), self.chances[value[0]], 0))
