"""Results that average over draws of the parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from smcjax.core.method import SmoothRequest
from smcjax.core.model import Model
from smcjax.core.parameters import parameters
from smcjax.core.results import SmoothResult
from smcjax.core.status import Status
from smcjax.core.trees import take
from smcjax.runtime.devices import map_runs
from smcjax.runtime.programs import program
from smcjax.runtime.weighted import weighted_quantiles

_MOST_DRAWS = 200
# Quantiles come from about this many paths.
_N_PATHS = 2000


def posterior_draws(posterior: Any, model: Model, most: int = _MOST_DRAWS) -> dict[str, PyTree]:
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

    def thinned(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf, float).reshape(-1, *leaf.shape[2:])
        n = min(len(leaf), most, _MOST_DRAWS)
        return leaf[((np.arange(n) + 0.5) * len(leaf) / n).astype(int)]

    return jax.tree.map(thinned, dict(samples))


def count(draws: dict[str, PyTree]) -> int:
    """The number of draws along the leading axis."""
    return len(jax.tree.leaves(draws)[0])


def over_draws(function: Callable, draws: dict[str, PyTree], key: PRNGKeyArray, shared: Any) -> Any:
    """The results of `function((values, key), shared)`, behind an axis of draws."""
    runs = draws, jax.random.split(key, count(draws))
    return map_runs(function, runs, shared, devices=jax.local_devices())


def pooled(tree: PyTree, n: int) -> PyTree:
    """The first n of all the draws' paths, taken from each draw in turn."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:])[:n], tree)


def overall_status(statuses: Status) -> Status:
    """A failure at any draw, or else a caution that a tenth of them share."""
    rank = 2 * statuses.failed + (~statuses.ok & ((~statuses.ok).mean() > 0.1)) + 0.5 * statuses.ok
    return take(statuses, jnp.argmax(rank))


def smooth_over(
    draws: dict[str, PyTree],
    smooth_at: Callable,
    call: tuple,
    key: PRNGKeyArray,
    request: SmoothRequest,
) -> SmoothResult:
    """Smooth at each draw of the parameters, and return the mixture of the results."""
    wanted = max(request.n_paths, _N_PATHS * bool(request.levels))
    each = dataclasses.replace(request, levels=(), n_paths=-(-wanted // count(draws)))
    return _mixed(over_draws(_Lean(smooth_at), draws, key, (*call, each)), request)


@dataclasses.dataclass(frozen=True)
class _Lean:
    """A smoother without the large fields that are not averaged."""

    smooth_at: Callable

    def __call__(self, draw: Any, shared: Any) -> SmoothResult:
        result = self.smooth_at(draw, shared)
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
