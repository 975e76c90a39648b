"""Whether a law's arguments meet their constraints.

NumPyro checks only concrete arguments, and a model's laws are built under tracing. Its rules are
also stricter than a filter needs: here a bound itself is allowed, such as a scale or a mean of 0,
and so is rounding error. NaN passes, since it fails the run anyway.

Do not reword a fault. Its note is numbered by a checksum of its words, and stored files hold that.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.util import lazy_property

from smcjax.core.notes import argument_note
from smcjax.laws.properties import all_parts
from smcjax.laws.wrappers import entry_constraint
from smcjax.runtime.jaxpr.rewriting import out_of_bounds

_SLACK = 1e-4
_LOWER = (constraints.lower_cholesky, constraints.corr_cholesky)
_SYMMETRIC = (constraints.positive_definite, constraints.corr_matrix)
_SOURCES = ("initial", "transition", "observation")
_OUT_OF_BOUNDS, _ABOVE_HIGH = "is read from beyond the end of an array", "is above `high`"


def argument_faults(law_at: Callable[[], object]) -> dict[str, Bool[Array, ""]]:
    """For each thing that could be wrong with the law, in words, whether it is."""

    def arguments() -> dict[str, Array]:
        values = [
            (_words(type(part), name, _OUT_OF_BOUNDS), value)
            for part in all_parts(law_at())
            for name, _, value in _arguments(part)
        ]
        return {
            words: jnp.concatenate([value.ravel() for own, value in values if own == words])
            for words in dict(values)
        }

    faults = out_of_bounds(arguments)
    for part in all_parts(law_at()):
        with jax.numpy_rank_promotion("allow"):
            for name, problem, found in _faults_of(part):
                words = _words(type(part), name, problem)
                faults[words] = jnp.any(found) | faults.get(words, False)
    return faults


def recall_argument_notes() -> None:
    """Give their words back to the notes on arguments that another process has numbered.

    It lists each fault of each subclass of NumPyro's `Distribution` that exists, a user's too.
    """
    kinds = [dist.Distribution]

    def list_faults(trial: Array) -> None:
        for kind in kinds:
            kinds.extend(kind.__subclasses__())
            declared = kind.arg_constraints if isinstance(kind.arg_constraints, Mapping) else {}
            for name, constraint in declared.items():
                found = dict(_violations(entry_constraint(constraint), trial))
                problems = [_OUT_OF_BOUNDS, _ABOVE_HIGH, *found]
                for source, problem in itertools.product(_SOURCES, problems):
                    argument_note(source, _words(kind, name, problem))

    # Tracing the checks on any matrix names each problem, and compiles nothing.
    jax.eval_shape(list_faults, np.eye(2))


def _words(kind: type, argument: str, problem: str) -> str:
    return f"`{argument}` of {kind.__name__} {problem}"


def _arguments(law: object) -> Iterator[tuple[str, Constraint, Array]]:
    """The name, constraint and value of each argument that the law was given."""
    if not isinstance(law, dist.Distribution):
        return
    for name, constraint in law.arg_constraints.items():
        lazy = isinstance(getattr(type(law), name, None), lazy_property)
        if (name in vars(law) or not lazy) and (value := getattr(law, name, None)) is not None:
            yield name, constraint, jnp.asarray(value, float)


def _faults_of(law: object) -> Iterator[tuple[str, str, Array]]:
    for name, constraint, value in _arguments(law):
        if not constraints.is_dependent(constraint):
            for problem, found in _violations(entry_constraint(constraint), value):
                yield name, problem, found
    if isinstance(law, dist.Distribution) and {"low", "high"} <= law.arg_constraints.keys():
        yield "low", _ABOVE_HIGH, jnp.greater(law.low, law.high)


def _violations(constraint: Constraint, value: Array) -> Iterator[tuple[str, Array]]:
    if constraint is constraints.simplex:
        yield "has a negative entry", value < -_SLACK
        yield "does not sum to 1 along its last axis", jnp.abs(value.sum(axis=-1) - 1) > _SLACK
    elif any(constraint is kind for kind in _LOWER):
        size = jnp.abs(value).max(axis=-1, keepdims=True)
        yield "is not lower triangular", jnp.abs(jnp.triu(value, 1)) > _SLACK * size
        if constraint is constraints.corr_cholesky:
            yield "has a row whose length is not 1", jnp.abs((value**2).sum(axis=-1) - 1) > _SLACK
    elif any(constraint is kind for kind in _SYMMETRIC):
        diagonal = jnp.diagonal(value, axis1=-2, axis2=-1)
        size = jnp.sqrt(jnp.abs(diagonal[..., None] * diagonal[..., None, :]))
        yield "is not symmetric", jnp.abs(value - value.mT) > _SLACK * size
        if constraint is constraints.corr_matrix:
            yield "has a diagonal entry other than 1", jnp.abs(diagonal - 1) > _SLACK
    elif constraint is constraints.ordered_vector:
        yield "is not in increasing order", jnp.diff(value) < 0
    elif constraint is constraints.l1_ball:
        yield "has absolute values that sum to over 1", jnp.abs(value).sum(axis=-1) > 1 + _SLACK
    elif constraint is not constraints.circular:
        yield from _out_of_range(constraint, value)


def _out_of_range(constraint: Constraint, value: Array) -> Iterator[tuple[str, Array]]:
    if isinstance(lower := getattr(constraint, "lower_bound", None), int | float):
        # A chance such as 1 - a - b may round to just under 0.
        slack = 16 * jnp.finfo(value.dtype).eps if hasattr(constraint, "upper_bound") else 0
        yield "is negative" if lower == 0 else f"is below {lower:g}", value < lower - slack
    if isinstance(upper := getattr(constraint, "upper_bound", None), int | float):
        yield f"is above {upper:g}", value > upper + 16 * jnp.finfo(value.dtype).eps * abs(upper)
    if getattr(constraint, "is_discrete", False):
        yield "is not a whole number", jnp.abs(value - jnp.round(value)) > _SLACK
