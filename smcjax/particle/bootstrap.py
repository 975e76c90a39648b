"""The bootstrap filter (Gordon, Salmond and Smith, 1993)."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from smcjax.core.model import Law, Model
from smcjax.core.status import Status
from smcjax.laws.audit import Visits, check_arguments
from smcjax.laws.restated import shown
from smcjax.laws.rows import Data, is_simulated, widened
from smcjax.laws.sampling import draw
from smcjax.laws.scores import refuse_rounding
from smcjax.particle.collapse import judge_model
from smcjax.particle.loop import FeynmanKac, Move, Population
from smcjax.particle.method import ParticleMethod, Plan
from smcjax.runtime.noise import Noise


class StateProposal(FeynmanKac):
    """A Feynman-Kac model over the user's states that treats the first step like any other.

    By default it proposes from the model itself and weighs by the observation density. For another
    proposal, override `propose(prior, parents, n, row, noise)` and return a `Move`. There
    `prior(parent)` is the model's law of the new state, and `parents` is None at the first step.
    `log_observation(states, row)` gives the log observation density at each state.

    Args:
        model: the state-space model whose states the particles are.
    """

    model: Model

    def start(self, n: int, row: Any, noise: Noise) -> Move:
        step = self.data_of(row).step
        if is_simulated(self.model, step):
            refuse_rounding(lambda: self.model.initial(step))
        move = self.propose(lambda _: self.model.initial(step), None, n, row, noise)
        return move._replace(particles=widened(self.model, step, move.particles))

    def move(self, particles: PyTree, row: Any, noise: Noise) -> Move:
        step, n = self.data_of(row).step, len(jax.tree.leaves(particles)[0])
        return self.propose(lambda x: self.model.transition(x, step), particles, n, row, noise)

    def shown(self, population: Population, row: Any, noise: Noise) -> Population:
        states, scores = shown(self.model, population.particles, self.data_of(row), noise)
        return Population(states, population.log_weights + scores)

    def audit(self, rows: Any, visits: Visits) -> Status:
        model, data = self.model._as_written(), self.data_of(rows)
        return self._check_laws(model, data, visits).merge(judge_model(model, data, visits))

    def _check_laws(self, model: Model, data: Data, visits: Visits) -> Status:
        return check_arguments(model, data, visits)

    def data_of(self, row: Any) -> Data:
        return row

    def propose(
        self, prior: Callable[[Any], Law], parents: PyTree, n: int, row: Any, noise: Noise
    ) -> Move:
        """Draw a state for each parent, whose law under the model is `prior(parent)`."""
        states, score = draw(prior, parents, n, noise)
        return Move(states, score + self.log_observation(states, row))

    def log_observation(self, states: PyTree, row: Any) -> jax.Array:
        return jax.vmap(lambda x: self.data_of(row).log_density(self.model, x))(states)


class Bootstrap(ParticleMethod):
    """The bootstrap filter, which proposes from the transition and weighs by the observation.

    It serves any model, even one whose states can only be simulated, with states of any pytree
    type. Its likelihood is unbiased, and it runs online. The filter is that of Gordon, Salmond and
    Smith (1993).

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y, key = [1, 0, 3, 3], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.Bootstrap(512), key=key)
        >>> print(f"{value:.0f}")
        -7
    """

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        return Plan(StateProposal(model), data)
