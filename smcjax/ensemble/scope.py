"""Which models the ensemble Kalman filter can serve, and for which it is the best choice.

Nothing here traces a matrix of states by states, unless the model's own laws hold one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from smcjax.analysis.diffuse import n_diffuse
from smcjax.core.model import Model, Step
from smcjax.distributions.normal import as_gaussian
from smcjax.ensemble.members import FlatModel, Vector
from smcjax.laws.draws import sample
from smcjax.laws.properties import exact_value, is_discrete
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state, is_simulated
from smcjax.runtime.jaxpr.degree import Degree, degree, output_degrees
from smcjax.runtime.jaxpr.dependence import dependence_of, joined
from smcjax.runtime.jaxpr.traces import dtype_of, inner_programs
from smcjax.runtime.jaxpr.walk import Loop, parse

# Weights collapse with the number of series, and a twist's cost grows with the cube of the states.
_MANY_STATES, _MANY_SERIES, _TOO_MANY_STATES = 10, 5, 100
_BOUNDED_DOMAIN = frozenset({"log", "log1p", "sqrt", "rsqrt", "pow", "lgamma", "asin", "acos"})


def unmet_need(model: Model, data: Data) -> str | None:
    """What the filter needs and the model lacks, if anything."""
    step = data[0].step
    if not all(map(eqx.is_inexact_array, jax.tree.leaves(example_state(model, step)))):
        return "real states, since its update moves them by any amount"
    flat = FlatModel(model, data)
    try:
        informative = degree(lambda x: flat.observation_moments(x, step)[0], jnp.zeros(flat.size))
    except (AttributeError, NotImplementedError):
        return "an observation law that gives its mean and covariance"
    if informative == Degree.CONSTANT:
        return "an observation whose mean depends on the state, or it learns nothing"
    return None


def state_size(model: Model, data: Data) -> int:
    """The number of entries in a state."""
    return sum(leaf.size for leaf in jax.tree.leaves(example_state(model, data[0].step)))


def is_large(model: Model, data: Data) -> bool:
    """Whether the model is of a size at which particle filters lose the state."""
    size, many_series = state_size(model, data), data.y[0].size >= _MANY_SERIES
    return size >= _TOO_MANY_STATES or (size >= _MANY_STATES and many_series)


def is_best_filter(model: Model, data: Data) -> bool:
    """Whether the states are many and nonlinear, and a linear update can learn all of them.

    It learns nothing of a state that only scales some noise, such as a volatility.
    """
    step = data[0].step
    if not (is_large(model, data) and model._has_transition) or n_diffuse(model, step):
        return False
    if unmet_need(model, data):
        return False
    flat = FlatModel(model, data)
    origin = jnp.zeros(flat.size)
    seen = flat.observation(origin, step)
    if exact_value(seen) is not None:
        return False
    additive = as_gaussian(seen) is not None and not degree(
        lambda x: flat.observation_moments(x, step)[1], origin
    )
    if is_simulated(model, step, initial=False):
        return additive and _takes_any_real_state(flat, step)
    if not (additive or is_discrete(seen)) or as_gaussian(flat.transition(origin, step)) is None:
        return False

    def arguments(x: Vector) -> list[Array]:
        return jax.tree.leaves(as_gaussian(flat.transition(x, step)))

    nonlinear = degree(lambda x: arguments(x)[0], origin) > Degree.AFFINE
    return nonlinear and not degree(lambda x: arguments(x)[1:], origin)


def _takes_any_real_state(flat: FlatModel, step: Step) -> bool:
    """A simulator declares no support, so look for counts and for logarithms of the state."""

    def run(x: Vector) -> PyTree:
        return sample(flat.transition(x, step), jax.random.key(0)), flat.observation_moments(
            x, step
        )

    origin = jnp.zeros(flat.size)
    smooth = "state" not in joined(dependence_of(run, origin, "state", {})).missed
    return smooth and degree(run, origin, _domain_rule) != Degree.NONLINEAR


def _domain_rule(equation: JaxprEqn, degrees: list[Degree]) -> Degree:
    """`NONLINEAR` stands for a value that some real states would make NaN."""
    if equation.primitive.name in _BOUNDED_DOMAIN and degrees[0]:
        return Degree.NONLINEAR
    found = list(degrees)
    if isinstance(loop := parse(equation, degrees), Loop):
        carried = loop.body.in_avals[len(loop.constants) :][: len(loop.carried)]
        moving = [Degree(jnp.issubdtype(aval.dtype, jnp.inexact)) for aval in carried]
        return max(
            found + output_degrees(loop.body, [*loop.constants, *moving, *loop.rows], _domain_rule)
        )
    for body in inner_programs(equation):
        reals = [Degree(jnp.issubdtype(dtype_of(v), jnp.inexact)) for v in body.invars]
        found += output_degrees(body, reals, _domain_rule)
    return max(found)
