"""The guided filter: propose from a law that has seen the current observation."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from smcjax.analysis.structure import structure
from smcjax.core.model import Law, Model
from smcjax.core.status import Status
from smcjax.data.options import check_function, code_option
from smcjax.laws.densities import log_density
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw
from smcjax.particle.adapted import AdaptedProposal
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import Move
from smcjax.particle.method import ParticleMethod, Plan
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_laws


class UserProposal(StateProposal):
    """Proposes from the user's law, or from the model where a row has anything missing."""

    proposal: Callable[..., Law]
    initial_proposal: Callable[..., Law] | None

    def _check_laws(self, model: Model, data: Data, visits: Visits) -> Status:
        return check_laws(model, data, visits)

    def propose(
        self, prior: Callable[[PyTree], Law], parents: PyTree, n: int, row: Data, noise: Noise
    ) -> Move:
        def unguided() -> Move:
            return StateProposal.propose(self, prior, parents, n, row, noise)

        if parents is None and self.initial_proposal is None:
            return unguided()

        def law_at(parent: PyTree) -> Law:
            if parent is None and self.initial_proposal is not None:
                return self.initial_proposal(self.model, row.y, row.step)
            return self.proposal(self.model, parent, row.y, row.step)

        def log_ratio(parent: PyTree, state: PyTree) -> jax.Array:
            return log_density(prior(parent), state) - log_density(law_at(parent), state)

        def guided() -> Move:
            states, score = draw(law_at, parents, n, noise)
            correction = score + jax.vmap(log_ratio)(parents, states)
            weights = correction + self.log_observation(states, row)
            # Outside the transition's support the observation density need not be defined.
            return Move(states, jnp.where(correction == -jnp.inf, -jnp.inf, weights))

        return jax.lax.cond(row.observed.all(), guided, unguided)


class Guided(ParticleMethod):
    """A particle filter that proposes from a law of your own, or the conditionally optimal one.

    With a `proposal` it serves any model whose transition has a density. Without one it needs
    Gaussian transitions and a linear Gaussian observation. Its likelihood is unbiased, and it runs
    online. See Doucet, Godsill and Andrieu (2000).

    Args:
        n_particles: the number of particles.
        proposal: a function `proposal(model, x, y, step)` that gives the law of the state at
            `step`, from the previous state x and the current observation y. Rows with anything
            missing use the transition. None means p(xₜ | xₜ₋₁, yₜ).
        initial_proposal: a function `initial_proposal(model, y, step)` for the first step. With a
            `proposal` of your own, the default is the model's initial law.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(0.5, 1.0, initial_variance=1.0)
        >>> y, key = [0.5, 0.9, 0.2], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.Guided(256), key=key)
        >>> print(f"{value:.0f}")
        -4
    """

    proposal: Callable[..., Law] | None = code_option()
    _: dataclasses.KW_ONLY
    initial_proposal: Callable[..., Law] | None = code_option()

    _takes_padding: ClassVar[bool] = True
    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_function("proposal", self.proposal, "(model, x, y, step)")
        check_function("initial_proposal", self.initial_proposal, "(model, y, step)")
        if self.proposal is None and self.initial_proposal is not None:
            raise ValueError("`initial_proposal` needs a `proposal` for the later steps.")

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        if self.proposal is not None:
            return Plan(UserProposal(model, self.proposal, self.initial_proposal), data)
        form = structure(model, data)
        if not (form.gaussian_states and form.observation.linear_gaussian):
            needs = "a `proposal`, or else Gaussian transitions and a linear Gaussian observation"
            raise self.refuse(model, needs)
        return Plan(AdaptedProposal(model, order=2), data)
