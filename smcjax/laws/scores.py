"""Draws that carry a right derivative: along their path, or by the score of their density.

Either can be wrong for a law of the user's own. The path misses a discrete choice, and the score
misses whatever `log_prob` leaves out. So the traced programs of `sample` and `log_prob` are read.
"""

import warnings
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.status import StatusWarning
from smcjax.core.trees import derivative_of, detach, without_derivative
from smcjax.distributions.normal import as_gaussian
from smcjax.laws.densities import log_density
from smcjax.laws.draws import assemble, draw_layout, is_composite, sample
from smcjax.laws.properties import has_user_class, is_discrete
from smcjax.laws.wrappers import Sampler, unmasked, unwrap
from smcjax.runtime.jaxpr.assertions import with_assertions
from smcjax.runtime.jaxpr.dependence import KEY, Dependence, dependence_of, joined

Scored = tuple[PyTree, Float[Array, ""]]
_VALUE = "value"
_NOT_SMOOTH = (
    "There is no gradient: a simulated state depends on something that is being differentiated "
    "through a count, a comparison or rounding, which a derivative would miss. Hold that fixed "
    "with jax.lax.stop_gradient, write the model as smcjax.Compartments, whose flows have a "
    "gradient, or use smcjax.fit or smcjax.sample_posterior, which need none."
)


def has_differentiable_draws(law: object) -> bool:
    """What the law itself says."""
    if as_gaussian(law) is not None:
        return True
    if not getattr(law, "has_rsample", False):
        return False
    # NumPyro also says yes for any law that declares no parameters, such as a user's discrete one.
    base = unwrap(law).base
    while hasattr(base, "base_dist") and not getattr(base, "reparametrized_params", True):
        base = unwrap(base.base_dist).base
    inferred = getattr(type(base), "has_rsample", None) is dist.Distribution.has_rsample
    return not inferred or bool(base.reparametrized_params)


def scored_sample(law: Sampler, key: PRNGKeyArray) -> Scored:
    """A draw, and a term for its log weight that is zero but has the rest of the derivative."""
    if hasattr(law, "_scored_sample"):
        return law._scored_sample(key)
    if not hasattr(law, "log_prob"):
        return simulated_sample(lambda: law, key)
    if is_composite(law) and not is_discrete(law):
        scores = []

        def draw_part(part: Sampler, key: PRNGKeyArray) -> Array:
            value, score = scored_sample(part, key)
            scores.append(score)
            return value

        return assemble(law, key, draw_part), jnp.stack(scores).sum()
    law = unmasked(law)
    if not has_user_class(law) and has_differentiable_draws(law):
        return sample(law, key), jnp.zeros(())
    if not has_user_class(law) and is_discrete(law):
        return _by_score(law, detach(sample(law, key)))
    return _by_dependence(law, key)


def simulated_sample(build: Callable[[], Sampler], key: PRNGKeyArray) -> Scored:
    """For a law without a density, whose only derivative is along its path.

    The law is built here, so that rounding on the way to its sampler is seen too. The term for the
    log weight is NaN after a count from `smcjax.random` that had invalid arguments.
    """
    inputs: dict[int, Array] = {}
    law, drawn = build(), joined(dependence_of(lambda key: sample(build(), key), key, KEY, inputs))
    missed = drawn.jumps if has_differentiable_draws(law) else drawn.missed
    without_derivative([inputs[label] for label in missed], _NOT_SMOOTH)
    value, valid = with_assertions(lambda key: sample(law, key), key)
    return value, jnp.where(valid, jnp.zeros(()), jnp.nan)


def refuse_rounding(build: Callable[[], Sampler]) -> None:
    """Refuse the derivative in whatever reaches a law's arguments through a step."""
    inputs: dict[int, Array] = {}
    flows = dependence_of(lambda _: eqx.filter(build(), eqx.is_array), 0, KEY, inputs)
    without_derivative([inputs[label] for label in joined(flows).missed], _NOT_SMOOTH)


def _by_score(law: Sampler, value: PyTree) -> Scored:
    return value, derivative_of(log_density(law, detach(value)).astype(float))


def _by_dependence(law: Sampler, key: PRNGKeyArray) -> Scored:
    inputs: dict[int, Array] = {}
    leaves = dependence_of(lambda key: sample(law, key), key, KEY, inputs)
    drawn = joined([leaf for leaf in leaves if KEY in leaf.sources])
    promised, value = has_differentiable_draws(law), sample(law, key)
    if promised and not drawn.jumps:
        return value, jnp.zeros(())

    try:
        density = joined(
            dependence_of(lambda v: log_density(law, v), draw_layout(law), _VALUE, inputs)
        )
    except Exception:  # A stub may refuse in any way.
        density = Dependence()
    unseen, stub = drawn.sources - density.sources - {KEY}, _VALUE not in density.sources
    name = type(unwrap(law).base).__name__
    if promised and (unseen or stub):
        _warn_if_differentiated(
            [inputs[label] for label in drawn.jumps],
            f"{name} sets has_rsample, but its draws seem to jump as its arguments change, and its "
            "log_prob does not cover them. The gradient misses any jumps; give the whole density.",
        )
        return value, jnp.zeros(())

    # Among several entries, one may follow from the others and so have no density.
    several = sum(map(jnp.size, jax.tree.leaves(value))) > 1
    declined = getattr(law, "has_rsample", None) is False and not isinstance(law, dist.Distribution)
    if not drawn.missed and (
        unseen or stub or not has_user_class(law) or (several and not declined)
    ):
        return value, jnp.zeros(())
    without_derivative(
        [inputs[label] for label in (drawn.sources - {KEY} if stub else unseen)],
        f"The draws of {name} depend on an argument that its log_prob ignores, and they are not "
        "smooth in it, so there is no gradient. Give log_prob the whole density, or use "
        "smcjax.fit, which needs none.",
    )
    # A part without noise, such as a lag, is not in the density and keeps its own derivative.
    parts, layout = jax.tree.flatten(value)
    parts = [detach(p) if KEY in f.sources else p for p, f in zip(parts, leaves, strict=True)]
    value = jax.tree.unflatten(layout, parts)
    return (value, jnp.zeros(())) if stub else _by_score(law, value)


def _warn_if_differentiated(arrays: Sequence[Array], message: str) -> None:
    def warn(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        warnings.warn(message, StatusWarning, stacklevel=1)
        return primals[0], tangents[0]

    alarm = jax.custom_jvp(lambda array: array)
    alarm.defjvp(warn)
    for array in arrays:
        alarm(array)
