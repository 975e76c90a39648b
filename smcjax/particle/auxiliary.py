"""The auxiliary particle filter (Pitt and Shephard, 1999): resample with the next row in view."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.analysis.structure import structure
from smcjax.core.model import Model
from smcjax.core.status import Status
from smcjax.data.options import check_choice, check_function, code_option
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.particle.adapted import AdaptedProposal
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import FeynmanKac, LogWeights, Move, Population
from smcjax.particle.method import ParticleMethod, Plan
from smcjax.runtime.numerics.weighted import log_weighted_mean
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits

_ADAPTIONS = ("auto", "mean", "first_order", "second_order", "full")


def defensive_mixture(guess: LogWeights, log_weights: LogWeights, share: float = 0.2) -> LogWeights:
    """Mix a guessed look-ahead with a constant (Hesterberg, 1995).

    A guess of zero for a particle that can reach the observation would bias the likelihood, and
    one that is far too small would give its offspring a huge weight.
    """
    guess = jnp.where(jnp.isfinite(guess), guess, -jnp.inf)
    log_mean = log_weighted_mean(log_weights, guess)
    relative = jnp.where(jnp.isfinite(log_mean), guess - log_mean, 0)
    return jnp.logaddexp(relative + math.log1p(-share), math.log(share))


class FirstStage(FeynmanKac):
    """Adds first-stage weights to a proposal."""

    proposal: FeynmanKac
    log_predictive: Callable[[PyTree, Data], Float[Array, ""]]
    exact: bool = eqx.field(static=True)

    def start(self, n: int, row: Data, noise: Noise) -> Move:
        return self.proposal.start(n, row, noise)

    def move(self, particles: PyTree, row: Data, noise: Noise) -> Move:
        return self.proposal.move(particles, row, noise)

    def audit(self, rows: Data, visits: Visits) -> Status:
        return self.proposal.audit(rows, visits)

    def look_ahead(self, population: Population, row: Data) -> LogWeights:
        guess = jax.vmap(lambda x: self.log_predictive(x, row))(population.particles)
        if self.exact:
            return jnp.where(jnp.isfinite(guess), guess, 0)
        return defensive_mixture(guess, population.log_weights)


class Auxiliary(ParticleMethod):
    """A particle filter that resamples by how well each particle should explain the next row.

    This is the auxiliary particle filter of Pitt and Shephard (1999). It serves a real state whose
    transition has a mean, or any state if you give a `first_stage`. Its likelihood is unbiased, and
    it runs online. An inexact guess is mixed with a constant, so that no particle is ruled out.

    Args:
        n_particles: the number of particles.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        adaption: "mean" weighs a particle by the observation density at its predicted mean, and
            moves it by the transition. "first_order" and "second_order" expand the log density
            there and move by the matching Gaussian, so they need Gaussian transitions. "full" is
            exact, for Gaussian transitions and a linear Gaussian observation. "auto" is "full"
            where that exists, and otherwise "mean".
        first_stage: a function `first_stage(model, x, y, step)` that gives your own guess of log
            p(y | x) for the previous state x. It takes the place of the guess that `adaption`
            makes.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y, key = [1, 0, 3, 3], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.Auxiliary(512), key=key)
        >>> print(f"{value:.0f}")
        -7
    """

    _: dataclasses.KW_ONLY
    adaption: str = eqx.field(static=True, default="auto")
    first_stage: Callable[..., Float[Array, ""]] | None = code_option()

    _takes_padding: ClassVar[bool] = True
    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_choice("adaption", self.adaption, _ADAPTIONS)
        check_function("first_stage", self.first_stage, "(model, x, y, step)")

    def plan(self, model: Model, data: Data, noise: Noise) -> Plan:
        form = structure(model, data)
        conjugate = form.gaussian_states and form.observation.linear_gaussian
        adaption = self.adaption
        if adaption == "auto":
            adaption = "full" if conjugate else "mean"
        if adaption == "full" and not conjugate:
            needs = "Gaussian transitions and a linear Gaussian observation for full adaption"
            raise self.refuse(model, needs, 'adaption="mean"')
        if adaption != "mean" and not form.gaussian_states:
            needs = "Gaussian transitions for a Taylor adaption"
            raise self.refuse(model, needs, 'adaption="mean"')

        order = 1 if adaption == "first_order" else 2
        adapted = AdaptedProposal(model, order)
        proposal = StateProposal(model) if adaption == "mean" else adapted
        guess: Callable[[PyTree, Data], Array] = adapted.log_predictive
        if self.first_stage is not None:
            guess = eqx.Partial(_user_guess, self.first_stage, model)
        elif adaption == "mean":
            self._check_mean(model, data[0])
            guess = eqx.Partial(_density_at_mean, model)
        exact = adaption == "full" and self.first_stage is None
        return Plan(FirstStage(proposal, guess, exact), data)

    def _check_mean(self, model: Model, row: Data) -> None:
        state = example_state(model, row.step)
        try:
            continuous = eqx.is_inexact_array(state)
            jax.eval_shape(lambda x: model.transition(x, row.step).mean, state)  # type: ignore[attr-defined]
        except (AttributeError, NotImplementedError):
            continuous = False
        if not continuous:
            needs = "a real state whose transition has a `mean`, or a `first_stage`"
            raise self.refuse(model, needs)


def _density_at_mean(model: Any, x: PyTree, row: Data) -> Float[Array, ""]:
    return row.log_density(model, model.transition(x, row.step).mean)


def _user_guess(first_stage: Callable[..., Array], model: Model, x: PyTree, row: Data) -> Array:
    return jnp.where(row.observed.all(), first_stage(model, x, row.y, row.step), 0)
