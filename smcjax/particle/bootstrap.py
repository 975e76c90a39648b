"""The bootstrap filter (Gordon, Salmond and Smith, 1993)."""

from collections.abc import Callable
from typing import ClassVar

import jax
from jaxtyping import PyTree

from smcjax.analysis.reparameterisation import shown
from smcjax.core.model import Law, Model
from smcjax.core.status import Code, Status
from smcjax.laws.properties import has_fixed_part
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw
from smcjax.laws.scores import refuse_rounding
from smcjax.laws.shapes import example_state, is_simulated, widened
from smcjax.particle.collapse import check_population
from smcjax.particle.loop import FeynmanKac, Move, Population
from smcjax.particle.method import ParticleMethod, Plan
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_arguments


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

    def start(self, n: int, row: PyTree, noise: Noise) -> Move:
        step = self.data_of(row).step
        if is_simulated(self.model, step):
            refuse_rounding(lambda: self.model.initial(step))
        move = self.propose(lambda _: self.model.initial(step), None, n, row, noise)
        return move._replace(particles=widened(self.model, step, move.particles))

    def move(self, particles: PyTree, row: PyTree, noise: Noise) -> Move:
        step, n = self.data_of(row).step, len(jax.tree.leaves(particles)[0])
        return self.propose(lambda x: self.model.transition(x, step), particles, n, row, noise)

    def shown(self, population: Population, row: PyTree, noise: Noise) -> Population:
        states, scores = shown(self.model, population.particles, self.data_of(row), noise)
        return Population(states, population.log_weights + scores)

    def audit(self, rows: PyTree, visits: Visits) -> Status:
        model, data = self.model._as_written(), self.data_of(rows)
        return self._check_laws(model, data, visits).merge(check_population(model, data, visits))

    def _check_laws(self, model: Model, data: Data, visits: Visits) -> Status:
        return check_arguments(model, data, visits)

    def data_of(self, row: PyTree) -> Data:
        return row

    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: PyTree, noise: Noise
    ) -> Move:
        """Draw a state for each parent, whose law under the model is `prior(parent)`."""
        states, score = draw(prior, parents, n, noise)
        return Move(states, score + self.log_observation(states, row))

    def log_observation(self, states: PyTree, row: PyTree) -> jax.Array:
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

    _takes_padding: ClassVar[bool] = True
    _cross_checked: ClassVar[bool] = True
    _iterable: ClassVar[bool] = True
    _cures: ClassVar[tuple[Code, ...]] = (
        Code.NOT_CONVERGED,
        Code.SEVERAL_MODES,
        Code.DENSITY_MISMATCH,
        Code.NO_MODE,
        Code.STATE_NOT_LISTED,
    )

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        return Plan(StateProposal(model), data)

    def _serves(self, model: Model, data: Data) -> bool:
        # No particle would ever meet an observation that has no noise.
        step = data[0].step
        return not has_fixed_part(model.observation(example_state(model, step), step))
