"""Check filters: a cross-check of a likelihood, by filters built to search and not to be precise.

They are bootstrap filters with three changes, none of which biases them. Some particles take long
steps, a vague start is searched at every scale, and resampling keeps unlikely particles alive. An
unbiased estimate is seldom far above the truth, so check filters that end far above a run show that
the run has missed part of the posterior. If they end below it, they show nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smcjax.core.model import Law, Model
from smcjax.core.trees import take
from smcjax.distributions.normal import as_gaussian
from smcjax.laws.densities import log_density
from smcjax.laws.properties import location
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw, normals_for
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import LogWeights, Loop, Move, Population
from smcjax.runtime.numerics.kernels import stored
from smcjax.runtime.numerics.pooling import pool
from smcjax.runtime.random.noise import Noise

_N_FIRST, _N_FILTERS = 3, 8
# All the filters together take about this many steps of one particle, whatever the series.
_WORK = 2**21
_FEWEST, _MOST = 64, 2048
_LONG_SHARE, _LONG_STEP = 0.15, 3.5
# Under heavy tails one leap of dozens of scales can be the likeliest way to an outlier.
_LEAPS, _LEAP_SHARES = (1.0, _LONG_STEP, 12.0, 40.0), (0.82, 0.1, 0.04, 0.04)
_START_SCALES = 10.0 ** -np.arange(1, 9)
_START_SEARCHES = 4


def check_filter_size(n_rows: int) -> int:
    """The particles of each check filter."""
    return min(max(2 ** int(math.log2(_WORK / (_N_FILTERS * n_rows))), _FEWEST), _MOST)


def run_check_filters(
    model: Model, data: Data, threshold: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Their pooled log-likelihood, and its standard error.

    The later filters run only if one of the first ends above `threshold`. Their noise is fixed, so
    one result serves all the runs on this model and data.
    """
    loop = Loop(check_filter_size(len(data)), 0.5, "systematic")
    seed = jnp.array([7, 11], jnp.uint32)

    def run_one(done: tuple[Array, Array]) -> tuple[Array, Array]:
        count, values = done
        run = loop.run(_WideSearch(model), data, Noise(seed).child(count))
        return count + 1, values.at[count].set(run.estimate.log_likelihood)

    def go_on(done: tuple[Array, Array]) -> Array:
        return (done[0] < _N_FIRST) | ((done[0] < _N_FILTERS) & (done[1].max() > threshold))

    none = jnp.full(_N_FILTERS, -jnp.inf, float)
    count, values = jax.lax.while_loop(go_on, run_one, (jnp.array(0), none))
    return pool(values, count)


class _Spread(NamedTuple):
    """A mixture of round Gaussians, as the law of the noise that drives a state."""

    shares: np.ndarray
    centres: Float[Array, "k r"]
    scales: np.ndarray

    def draw(self, normals: Float[Array, "n r"], noise: Noise) -> tuple[Array, LogWeights]:
        """The noises, and the log of their standard density over this one."""
        shares, scales = jnp.asarray(self.shares, float), jnp.asarray(self.scales, float)
        part = (noise.uniform((len(normals), 1)) > jnp.cumsum(shares)[None, :-1]).sum(axis=1)
        shocks = self.centres[part] + scales[part, None] * normals
        white = (shocks[None] - self.centres[:, None]) / scales[:, None, None]
        levels = jnp.log(shares) - normals.shape[1] * jnp.log(scales)
        log_own = jax.nn.logsumexp(levels[:, None] - (white**2).sum(axis=2) / 2, axis=0)
        return shocks, -(shocks**2).sum(axis=1) / 2 - log_own


class _WideSearch(StateProposal):
    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: Data, noise: Noise
    ) -> Move:
        if jax.eval_shape(lambda: as_gaussian(prior(take(parents, 0)))) is None:
            states, log_ratios = draw(prior, parents, n, noise)
            if jax.eval_shape(lambda: location(prior(take(parents, 0)))) is not None:
                stretch = jax.vmap(lambda x, *drawn: _stretched(prior(x), *drawn))
                states, log_ratios = stretch(parents, states, noise.uniform((n,)))
            return Move(states, _without_nan(log_ratios + self.log_observation(states, row)))

        def state(parent: PyTree, shock: Array) -> Array:
            return as_gaussian(prior(parent)).from_noise(shock)  # type: ignore[union-attr]

        def weigh(shocks: Array, log_ratios: LogWeights) -> tuple[Move, LogWeights]:
            states = jax.vmap(state)(parents, shocks)
            fit = _without_nan(self.log_observation(states, row))
            return Move(jnp.nan_to_num(states), fit + log_ratios), fit

        if parents is not None:
            return weigh(*_some_long(normals_for(prior, parents, n, noise), noise))[0]
        size = jax.eval_shape(lambda: normals_for(prior, parents, 1, noise)).shape[1]

        def search(centre: Array, noise: Noise) -> tuple[Array, Move]:
            shocks, log_ratios = _start_spread(centre).draw(noise.normal((n, size)), noise)
            move, fit = weigh(shocks, log_ratios)
            return shocks[jnp.argmax(fit - (shocks**2).sum(axis=1) / 2)], move

        noises = jax.vmap(noise.child)(jnp.arange(_START_SEARCHES))
        return take(jax.lax.scan(search, jnp.zeros(size), noises)[1], -1)

    def look_ahead(self, population: Population, row: Data) -> LogWeights:
        # Ancestors are then drawn by the square roots of their weights.
        return -(population.log_weights - population.log_weights.max()) / 2


def _some_long(normals: Float[Array, "n r"], noise: Noise) -> tuple[Array, LogWeights]:
    """Stretch a share of the noises. Also returns the log of their standard density over that."""
    shocks = jnp.where(noise.uniform((len(normals), 1)) < _LONG_SHARE, _LONG_STEP, 1.0) * normals
    log_long = (1 - _LONG_STEP**-2) * (shocks**2).sum(axis=1) / 2
    log_long += math.log(_LONG_SHARE) - normals.shape[1] * math.log(_LONG_STEP)
    # The noise has float32's precision, and only that logarithm is vectorised.
    log_ratios = -jnp.logaddexp(log_long.astype(jnp.float32), math.log1p(-_LONG_SHARE))
    return stored((shocks, log_ratios.astype(float)))


def _stretched(law: Law, state: Array, uniform: Array) -> tuple[Array, Array]:
    """The same for a draw from another law with a location, such as Student's."""
    centre, stretch = location(law), jnp.ones(())
    for leap, below in zip(_LEAPS[1:], np.cumsum(_LEAP_SHARES).tolist(), strict=False):
        stretch = jnp.where(uniform > below, leap, stretch)
    offset = stretch * (state - centre)
    own, *others = (log_density(law, centre + offset / leap) for leap in _LEAPS)
    ratio = _LEAP_SHARES[0] + sum(
        share / leap**state.size * jnp.exp(other - own)
        for share, leap, other in zip(_LEAP_SHARES[1:], _LEAPS[1:], others, strict=True)
    )
    return centre + offset, -jnp.log(ratio)


def _start_spread(centre: Float[Array, " r"]) -> _Spread:
    """Half from the initial law or wider, and half at finer scales around its mean and `centre`."""
    # In float32 the finest scales would round to nothing beside the centre.
    fine = np.maximum(_START_SCALES, 100 * np.finfo(centre.dtype).eps)
    scales = np.concatenate([[1, _LONG_STEP], _START_SCALES, fine])
    shares = np.concatenate([[0.4, 0.1], np.full(2 * len(fine), 0.25 / len(fine))])
    moved = np.arange(len(scales)) >= 2 + len(fine)
    return _Spread(shares, jnp.where(moved[:, None], centre[None], 0), scales)


def _without_nan(log_weights: LogWeights) -> LogWeights:
    """A long step may leave the model's domain. Dropping it only lowers the estimate."""
    return jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
