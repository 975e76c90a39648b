"""Results that average over draws of the parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from smcjax.core.method import SmoothRequest
from smcjax.core.model import Model
from smcjax.core.parameters import parameters
from smcjax.core.results import SmoothResult
from smcjax.core.status import Status
from smcjax.core.trees import Tree, take
from smcjax.runtime.compile.devices import map_runs
from smcjax.runtime.compile.programs import program
from smcjax.runtime.numerics.weighted import weighted_quantiles
from smcjax.verbs.problem import Problem

_MOST_DRAWS = 200
# Quantiles come from about this many paths.
_N_PATHS = 2000


@runtime_checkable
class Posterior(Protocol):
    """What these verbs read of a result of `sample_posterior`: draws behind (chain, draw)."""

    @property
    def samples(self) -> Mapping[str, PyTree]: ...


def posterior_draws(posterior: object, model: Model, most: int = _MOST_DRAWS) -> dict[str, PyTree]:
    """Evenly spaced draws from all chains, behind one axis."""
    samples, known = getattr(posterior, "samples", None), parameters(model)
    if not isinstance(samples, Mapping):
        raise TypeError(
            f"`posterior` must come from sample_posterior, got {type(posterior).__name__}."
        )
    for name, draws in samples.items():
        shapes = [leaf.shape[2:] for leaf in jax.tree.leaves(draws)]
        if name not in known or shapes != [
            leaf.shape for leaf in jax.tree.leaves(known[name].value)
        ]:
            raise ValueError(
                f"`posterior` has draws of `{name}` that fit no parameter of the model."
            )

    def thinned(leaf: Array | np.ndarray) -> Array:
        leaf = jnp.asarray(leaf, float).reshape(-1, *leaf.shape[2:])
        n = min(len(leaf), most, _MOST_DRAWS)
        return leaf[((np.arange(n) + 0.5) * len(leaf) / n).astype(int)]

    return jax.tree.map(thinned, dict(samples))


def count(draws: dict[str, PyTree]) -> int:
    """The number of draws along the leading axis."""
    return len(jax.tree.leaves(draws)[0])


def over_draws(
    function: Callable[..., Tree],
    draws: dict[str, PyTree],
    key: PRNGKeyArray,
    problem: Problem,
    *rest: PyTree,
) -> Tree:
    """`function(problem, key, *rest)` at each draw of the parameters, behind an axis of draws."""
    runs = draws, jax.random.split(key, count(draws))
    return map_runs(_at_draw, runs, (function, problem, *rest), devices=jax.local_devices())


def _at_draw(draw: tuple[dict[str, PyTree], PRNGKeyArray], shared: tuple) -> PyTree:
    (values, key), (function, problem, *rest) = draw, shared
    return function(problem.with_values(values), key, *rest)


def pooled(tree: PyTree, n: int) -> PyTree:
    """The first n of all the draws' paths, taken from each draw in turn."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:])[:n], tree)


def overall_status(statuses: Status) -> Status:
    """A failure at any draw, or else a caution that a tenth of them share."""
    rank = 2 * statuses.failed + (~statuses.ok & ((~statuses.ok).mean() > 0.1)) + 0.5 * statuses.ok
    return take(statuses, jnp.argmax(rank))


def smooth_over(
    draws: dict[str, PyTree], problem: Problem, key: PRNGKeyArray, request: SmoothRequest
) -> SmoothResult:
    """Smooth at each draw of the parameters, and return the mixture of the results."""
    wanted = max(request.n_paths, _N_PATHS * bool(request.levels))
    each = dataclasses.replace(request, levels=(), n_paths=-(-wanted // count(draws)))
    return _mixed(over_draws(_smooth_at, draws, key, problem, each), request)


def _smooth_at(problem: Problem, key: PRNGKeyArray, request: SmoothRequest) -> SmoothResult:
    """Without the large fields that are not averaged."""
    result = problem.run(key, request)
    return dataclasses.replace(result, covariance=None, most_likely_path=None, details={})


@program
def _mixed(results: SmoothResult, request: SmoothRequest) -> SmoothResult:
    """The moments are those of the mixture, and its quantiles those of the paths."""
    mean, probabilities = jax.tree.map(
        lambda leaf: leaf.mean(axis=0), (results.mean, results.probabilities)
    )
    variance = jax.tree.map(
        lambda m, v: v.mean(axis=0) + m.var(axis=0), results.mean, results.variance
    )
    quantiles, status = None, overall_status(results.status)
    if request.levels:
        paths = pooled(results.paths, _N_PATHS)
        weights = jnp.ones(len(jax.tree.leaves(paths)[0]))
        quantiles = jax.vmap(lambda at: weighted_quantiles(weights, at, request.levels), 1)(paths)
    return SmoothResult(
        status.settle(results.log_likelihood.mean()),
        status,
        mean,
        variance,
        levels=request.levels,
        quantiles=quantiles,
        probabilities=probabilities,
        paths=pooled(results.paths, request.n_paths) if request.n_paths else None,
        _method=results._method,
    )
