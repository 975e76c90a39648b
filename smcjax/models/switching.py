"""Markov-switching regression and autoregression (Hamilton, 1989)."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.core.results import StateSummary
from smcjax.core.status import StatusWarning, warn_caller
from smcjax.core.trees import is_traced
from smcjax.data.reading import Series, read_array
from smcjax.grid.finite import FiniteState
from smcjax.laws.count_densities import safe_log
from smcjax.runtime.numerics.linalg import matmul

# A long-run share below this is that of a regime which the chain leaves for good.
_NEVER = 1e-6


def _as_chances(start: ArrayLike | Sequence[float] | None) -> tuple[float, ...] | None:
    return None if start is None else tuple(np.ravel(start).astype(float).tolist())


class _Regimes(Model):
    chain: Float[Array, "k k"] = parameter(constraints.simplex)
    mean: Float[Array, " k"] = parameter()
    variance: Float[Array, "*k"] = parameter(constraints.positive)
    start: tuple[float, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_as_chances
    )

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
        if (start := self.start) is not None and not (
            (len(start),) == k and min(start) >= 0 and abs(sum(start) - 1) < 1e-6
        ):
            raise ValueError(f"`start` must be {k[0]} chances that sum to 1, got {start}.")

    def stationary(self) -> Float[Array, " k"]:
        """The long-run share of each regime, which by default is also the law of the first."""
        k = len(self.mean)
        shares = jnp.linalg.solve(jnp.eye(k) - self.chain.T + 1, jnp.ones(k))
        return jnp.maximum(shares, 0)

    def _first(self) -> Float[Array, " k"]:
        return self.stationary() if self.start is None else jnp.array(self.start)

    def _for_data(self, series: Series | None) -> "_Regimes":
        if self.start is not None or is_traced(self.chain) or self.chain.ndim > 2:
            return self
        chain = np.asarray(self.chain, float)
        if not np.isfinite(chain).all():
            return self
        system = np.eye(len(chain)) - chain.T + 1
        shares, _, rank, _ = np.linalg.lstsq(system, np.ones(len(chain)), rcond=_NEVER**2)
        if rank < len(chain):
            fault = "has no one stationary law, since some regimes never reach each other"
        elif abs(shares.min()) < _NEVER:
            fault = f"leaves regime {shares.argmin()} for good, so it never is in that regime"
        else:
            return self
        warn_caller(
            f"{type(self).__name__} starts from the stationary law of `chain`, which {fault}. Give "
            f"the chances of the first regime, as start={np.eye(len(chain))[0].tolist()}.",
            StatusWarning,
        )
        return self

    def _noise(self, mean: Array, regime: Array) -> Law:
        variance = self.variance[regime] if self.variance.ndim else self.variance
        return dist.Normal(mean, jnp.sqrt(variance))


class MarkovRegression(_Regimes):
    """A regression whose mean and variance switch with a hidden Markov chain (Hamilton, 1989).

    The state is the regime sₜ, which by default starts from the chain's stationary law::

        P(sₜ = j | sₜ₋₁ = i) = chain[i, j]
        yₜ ~ N(mean[sₜ] + inputsₜ · coefficients, variance[sₜ])

    Args:
        chain: a k by k matrix whose row i holds the chances of the next regime, given regime i.
        mean: the mean of each of the k regimes.
        variance: one variance for all regimes, or one for each.
        coefficients: the coefficients of the `inputs`, as a vector for all regimes or a row for
            each. None leaves the `inputs` out.
        start: the chances of the first regime, which are not estimated. A chain that leaves a
            regime for good, as at a change point, needs them.
    """

    coefficients: Float[Array, "*k p"] | None = parameter(default=None)

    def initial(self, step: Step) -> Law:
        return dist.Categorical(self._first())

    def transition(self, x: Array, step: Step) -> Law:
        return dist.Categorical(self.chain[x])

    def observation(self, x: Array, step: Step) -> Law:
        if self.coefficients is None:
            return self._noise(self.mean[x], x)
        own = self.coefficients[x] if self.coefficients.ndim == 2 else self.coefficients
        return self._noise(self.mean[x] + matmul(jnp.ravel(own), _row_of(step, own.size)), x)


class MarkovAutoregression(_Regimes):
    """An AR(p) around a mean that switches with a hidden Markov chain (Hamilton, 1989).

    The regime sₜ follows a Markov chain, and the model is::

        P(sₜ = j | sₜ₋₁ = i) = chain[i, j]
        yₜ - mean[sₜ] = w₁ (yₜ₋₁ - mean[sₜ₋₁]) + … + wₚ (yₜ₋ₚ - mean[sₜ₋ₚ]) + N(0, variance[sₜ])

    The state holds the last p + 1 regimes, newest first. The `inputs` hold the last p observations,
    so the likelihood is that given the first p; `with_lags` makes them.

    Args:
        chain: a k by k matrix whose row i holds the chances of the next regime, given regime i.
        mean: the mean of each of the k regimes.
        variance: the variance of the shocks, as one for all regimes or one for each.
        weights: the p autoregressive coefficients w, for lag 1 first.
        start: the chances of the oldest regime in the first state, which are not estimated. By
            default they are the stationary ones.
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
        return _MarkovPath(self._first(), self.chain, self.weights.size + 1)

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
