"""A Kalman filter for each particle, where the model is linear Gaussian given a regime.

The filter is that of Chen and Liu (2000). Each particle tries every next regime, so it is fully
adapted. Smoothing is the backward simulation of Fong, Godsill, Doucet and West (2002), with the
Metropolis steps of the other smoothers in place of its sum over all particles.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from smcjax.analysis.switching import Switching, as_switching
from smcjax.core.method import FilterRequest, Key, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import append, derivative_of, detach, take
from smcjax.distributions.normal import SingularNormal
from smcjax.gaussian import square_root
from smcjax.gaussian.linear.method import Kalman
from smcjax.gaussian.square_root import Belief
from smcjax.laws.rows import Data
from smcjax.particle.loop import FeynmanKac, LogWeights, Move, Population
from smcjax.particle.method import ParticleMethod, Plan, check_history
from smcjax.particle.resampling import categorical
from smcjax.particle.smoothers import History, backward_parents
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import normalise, summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_arguments


class Track(NamedTuple):
    """A particle: its regime, and the law of the real state given its regimes so far."""

    regime: Int[Array, "*n"]
    belief: Belief


class RaoBlackwellised(ParticleMethod):
    """A particle filter that draws only the regimes of a switching linear Gaussian model.

    Each particle runs a Kalman filter for the rest of the state (Chen and Liu, 2000). The
    likelihood is unbiased, and the filter runs online. Smoothing follows Fong, Godsill, Doucet and
    West (2002).

    The state must be a `Joint` of discrete parts, with up to 64 combinations of values, and of
    Gaussian parts. The chances of the first must not depend on the second. Given the discrete
    parts, the model must be linear Gaussian. Results hold one draw of the real parts for each
    particle.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".

    Example:
        >>> import jax
        >>> import numpyro.distributions as dist
        >>> import smcjax as sj
        >>> class Outliers(sj.Model):
        ...     def initial(self, step):
        ...         return self.transition({"level": 0.0}, step)
        ...
        ...     def transition(self, x, step):
        ...         level = dist.Normal(x["level"], 1.0)
        ...         return sj.Joint({"level": level, "wild": dist.Bernoulli(0.1)})
        ...
        ...     def observation(self, x, step):
        ...         return dist.Normal(x["level"], 1.0 + 2.0 * x["wild"])
        >>> y, key = [1.5, 0.3, 1.4], jax.random.key(0)
        >>> value = sj.log_likelihood(Outliers(), y, sj.RaoBlackwellised(64), key=key)
        >>> print(f"{value:.0f}")
        -5
    """

    _takes_padding: ClassVar[bool] = True
    _cross_checked: ClassVar[bool] = True

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        if (switching := as_switching(model, data)) is None:
            needs = "a Joint state that is linear Gaussian given its few discrete values"
            raise self.refuse(model, needs)
        return Plan(_Regimes(switching), data)

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        check_history(model, data, self.n_particles)
        noise = Noise.from_key(key)
        switching = self.plan(model, data, noise).model.switching  # type: ignore[attr-defined]
        run = self.run_plan(Plan(_Tracks(switching), data), noise, History.record)
        last_weights = normalise(run.records.population.log_weights[-1])[0]
        moves = request.smoother != "genealogy"

        def paths_from(last: Array, noise: Noise) -> PyTree:
            return _trace_back(switching, data, run.records, last, noise, moves)

        points = paths_from(
            jnp.arange(self.n_particles, dtype=jnp.int32), noise.substream(streams.SMOOTHER)
        )
        wanted = FilterRequest(request.levels)
        fields = map_items(lambda step: summarise(last_weights, step, wanted), points)
        if request.n_paths:
            last = categorical(
                last_weights, noise.substream(streams.PATH_ENDS).uniform((request.n_paths,))
            )
            paths = paths_from(last, noise.substream(streams.PATHS))
            fields["paths"] = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), paths)
        estimate = run.estimate
        return SmoothResult(
            estimate.log_likelihood, estimate.status, levels=request.levels, **fields
        )


class _Tracks(FeynmanKac):
    switching: Switching

    def start(self, n: int, row: Data, noise: Noise) -> Move:
        options = jax.tree.map(lambda a: jnp.repeat(a[:, None], n, 1), self._options(None, row))
        return self._choose(options, noise)

    def move(self, particles: Track, row: Data, noise: Noise) -> Move:
        return self._choose(jax.vmap(self._options, (0, None), 1)(particles, row), noise)

    def look_ahead(self, population: Population, row: Data) -> LogWeights:
        log_masses = jax.vmap(self._options, (0, None), 1)(population.particles, row)[1]
        total = jax.nn.logsumexp(log_masses, axis=0)
        return jnp.where(jnp.isfinite(total), total, 0)

    def audit(self, rows: Data, visits: Visits) -> Status:
        tracks = visits.states
        states = jax.vmap(jax.vmap(self.switching.user_state))(tracks.regime, tracks.belief.mean)
        return check_arguments(self.switching.model, rows, visits._replace(states=states))

    def _options(self, track: Track | None, row: Data) -> tuple[Track, Array, Array]:
        """For each next regime: the track, log p(regime, y), and the log chance of the regime."""
        before, belief = (None, None) if track is None else track

        def under(regime: Array) -> tuple[Track, Array, Array]:
            filtered, _, fit = Kalman().advance(self.switching.given(before, regime), belief, row)
            chance = self.switching.log_chance(before, regime, row.step)
            log_mass = jnp.where(chance == -jnp.inf, chance, chance + fit)
            return Track(regime, filtered), log_mass, chance

        return jax.vmap(under)(self.switching.regimes)

    def _choose(self, each: tuple[Track, Float[Array, "regime n"], Array], noise: Noise) -> Move:
        options, log_masses, log_chances = each
        fixed, n = detach(log_masses), log_masses.shape[1]
        total = jax.nn.logsumexp(fixed, axis=0)
        below = jnp.cumsum(jnp.exp(fixed - jnp.where(total == -jnp.inf, 0, total)[None]), axis=0)
        choices = (below[:-1] < (noise.uniform((n,)) * below[-1])[None]).sum(axis=0)
        tracks, chosen = take((options, log_masses), (choices, jnp.arange(n)))
        lost = (jnp.exp(log_chances).sum(axis=0) == 0).all()
        code = jnp.where(lost, Code.STATE_NOT_LISTED, Code.OK).astype(jnp.int32)
        return Move(tracks, total + derivative_of(chosen), code)


class _Regimes(_Tracks):
    def shown(self, population: Population, row: Data, noise: Noise) -> Population:
        regimes, beliefs = population.particles
        states = jax.vmap(self.switching.user_state)(regimes, _draws(beliefs, noise))
        return population._replace(particles=states)


def _draws(beliefs: Belief, noise: Noise) -> Float[Array, "n d"]:
    return beliefs.mean + jax.vmap(matmul)(
        beliefs.factor, noise.antithetic_normal(beliefs.mean.shape)
    )


def _trace_back(
    switching: Switching, data: Data, history: History, last: Array, noise: Noise, moves: bool
) -> PyTree:
    """The user's states along a path back from each of the `last` particles, behind a time axis."""

    def step_back(
        later: tuple[Array, Array], inputs: tuple[Population, History, Data]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (children, states), (before, after, row) = later, inputs
        regimes, own = after.population.particles.regime[children], noise.child(row.step.index)

        def predict(track: Track) -> tuple[Belief, square_root.BackwardKernel]:
            given = switching.given(track.regime, track.regime)
            return square_root.predict(Kalman().move(given, (switching.size,), track.belief, row))

        ahead, rewinds = jax.vmap(predict)(before.particles)

        def log_reach(parent: Array, regime: Array, x: Array) -> Array:
            chance = switching.log_chance(before.particles.regime[parent], regime, row.step)
            return chance + SingularNormal(*take(ahead, parent)).log_prob(x)

        def draw(parent: Array, x: Array, normals: Array) -> Array:
            (mean, factor), rewind = take((ahead, rewinds), parent)
            white = linalg.solve_lower(linalg.fill_null_pivots(factor)[0], x - mean)
            z = matmul(rewind.gain, white) + matmul(rewind.spread, normals)
            mean, factor = take(before.particles.belief, parent)
            return mean + matmul(factor, z)

        parents = after.ancestors[children]
        if moves:
            # Densities on different subspaces cannot be compared, so a singular one stays put.
            regular = (jax.vmap(linalg.diagonal)(ahead.factor) > 0).all(axis=1)

            def reach(candidates: Array) -> Array:
                found = jax.vmap(log_reach)(candidates, regimes, states)
                return jnp.where(regular[candidates], found, -jnp.inf)

            parents = backward_parents(reach, parents, regular[parents], before, after, own)
        normals = own.normal((len(parents), rewinds.spread.shape[2]))
        states = jax.vmap(draw)(parents, states, normals)
        parents, states = row.unless_padding((parents, states), lambda: later)
        return (parents, states), (before.particles.regime[parents], states)

    end = take(history.population.particles, (-1, last))
    states = _draws(end.belief, noise)
    _, earlier = jax.lax.scan(step_back, (last, states), (*history.pairs(), data[1:]), reverse=True)
    return jax.vmap(jax.vmap(switching.user_state))(*append(earlier, (end.regime, states)))
