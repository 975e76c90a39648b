"""A model's laws, applied to an ensemble whose members are the columns of one real matrix."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.analysis.reparameterisation import (
    Reparameterised,
    reparameterised,
    with_base_observations,
)
from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import without_derivative
from smcjax.distributions.normal import as_gaussian
from smcjax.laws.moments import expanded_moments, independent_moments, is_angle, nearest_turn
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw, normals_for
from smcjax.laws.shapes import example_state, is_simulated
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.runtime.numerics import linalg
from smcjax.runtime.random.noise import Noise

Members = Float[Array, "d n"]
Vector = Float[Array, " d"]
_NO_GRADIENT = (
    "EnsembleKalman has no gradient here: the draws of a law of the states are not smooth in its "
    "arguments, and members have no weights to carry a score. Use a particle method."
)


class Measurement(NamedTuple):
    """One row of data, transformed so that the noise of its entries is independent.

    Attributes:
        mean_at: the mean of `y` given a state.
        predicted: that of each member.
        sd: of the noise, averaged over the members.
        log_jacobian: of the transform.
    """

    y: Float[Array, " p"]
    observed: Bool[Array, " p"]
    mean_at: Callable[[Vector], Float[Array, " p"]]
    predicted: Float[Array, "p n"]
    sd: Float[Array, " p"]
    log_jacobian: Float[Array, ""]


class FlatModel:
    """A model whose state, any pytree of reals, is laid out as one vector.

    As far as the laws tell of bounds on the states, it is moved to the whole line. So is an
    observation that is a transform of a Gaussian, with `data` and each row's `log_jacobians`.
    """

    def __init__(self, model: Model, data: Data) -> None:
        step = data[0].step
        real = None if is_simulated(model, step) else reparameterised(model, data)
        self.model, self.data, self.log_jacobians = model, data, jnp.zeros(len(data))
        if real is not None and not (isinstance(real, Reparameterised) and real.summed):
            model = real
            self.model, self.data, self.log_jacobians = with_base_observations(real, data)
        blank, self.state = ravel_pytree(example_state(model, step))
        self.size, self._in_units_of_data = len(blank), model

    def states(self, members: Members) -> PyTree:
        """In the model's own form, along a leading axis."""
        return jax.vmap(self.state, 1)(members)

    def transition(self, x: Vector, step: Step) -> Law:
        return self.model.transition(self.state(x), step)

    def observation(self, x: Vector, step: Step) -> Law:
        return self.model.observation(self.state(x), step)

    def start(self, n: int, step: Step, noise: Noise) -> Members:
        return _drawn(lambda _: self.model.initial(step), None, n, noise)

    def move(self, members: Members, step: Step, noise: Noise) -> Members:
        return _drawn(lambda x: self.transition(x, step), members.T, members.shape[1], noise)

    def observation_moments(self, x: Vector, step: Step) -> tuple[Array, Array]:
        return _moments(self.observation(x, step))

    def prediction(self, members: Members, step: Step) -> tuple[Array, Array]:
        """The mean and variance of each entry of the observation, as the user has it."""

        def law_at(x: Vector) -> Law:
            return self._in_units_of_data.observation(self.state(x), step)

        first = law_at(members[:, 0])
        means, noises = jax.vmap(lambda x: _moments(law_at(x), first), 1)(members)
        variances = noises**2 if noises.ndim == 2 else (noises**2).sum(axis=2)
        return means.mean(axis=0), means.var(axis=0, ddof=1) + variances.mean(axis=0)

    def measurement(self, members: Members, row: Data) -> Measurement:
        def at(x: Vector) -> tuple[Array, Array]:
            return _moments(self.observation(x, row.step), law)

        centre = members.mean(axis=1)
        law = self.observation(centre, row.step)
        means, noises = jax.vmap(at, 1)(members)
        y, observed = row.y.ravel(), unwrap(law).counted(row.observed).ravel()
        y = nearest_turn(y, means.mean(axis=0)) if is_angle(law) else y
        y, predicted = jnp.where(observed, y, 0), jnp.where(observed[:, None], means.T, 0)

        def mean_at(x: Vector) -> Array:
            return jnp.where(observed, at(x)[0], 0)

        if noises.ndim == 2:
            variance = (jnp.where(observed[None], noises, 1) ** 2).mean(axis=0)
            sd = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
            return Measurement(y, observed, mean_at, predicted, sd, jnp.zeros(()))
        if degree(lambda x: at(x)[1], centre) == Degree.CONSTANT:
            noises = at(centre)[1][None]
        covariance = jax.vmap(linalg.gram)(jnp.where(observed[None, :, None], noises, 0))
        factor = linalg.semidefinite_cholesky(covariance.mean(axis=0))
        lower, exact = linalg.fill_null_pivots(factor)
        return Measurement(
            linalg.solve_lower(lower, y),
            observed,
            lambda x: linalg.solve_lower(lower, mean_at(x)),
            linalg.solve_lower(lower, predicted),
            jnp.where(exact, 0.0, 1.0),
            -linalg.log_determinant(lower),
        )


def _moments(law: Law, beside: Law | None = None) -> tuple[Array, Array]:
    """The mean, and the noise as standard deviations or, if it is correlated, as a factor."""
    try:
        mean, noise = independent_moments(law) or expanded_moments(law)
    except NotImplementedError:
        mean, noise = expanded_moments(law)
    # Angles on both sides of a cut must not be averaged across the circle.
    if beside is not None and is_angle(law):
        mean = nearest_turn(mean, _moments(beside)[0])
    return mean, noise


def _drawn(law_at: Callable[[PyTree], Law], parents: PyTree, n: int, noise: Noise) -> Members:
    first = None if parents is None else parents[0]
    if eqx.filter_eval_shape(lambda: as_gaussian(law_at(first))) is not None:
        # Centred noise leaves the mean without sampling error, and the covariance as it is.
        normals = normals_for(law_at, parents, n, noise)
        states = jax.vmap(lambda x, z: as_gaussian(law_at(x)).from_noise(z))(  # type: ignore[union-attr]
            parents, normals - normals.mean(axis=0, keepdims=True)
        )
        return states.reshape(n, -1).T
    states, scores = draw(law_at, parents, n, noise)
    flat = jax.vmap(lambda state: ravel_pytree(state)[0].astype(float), out_axes=1)(states)
    # A score is zero, or NaN after a draw with invalid arguments.
    return flat + without_derivative(scores, _NO_GRADIENT)[None]
