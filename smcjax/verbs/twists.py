"""`fit_twist` and `adapt`: fit a twist once, to use in later calls."""

import dataclasses
from typing import Any

from jaxtyping import PRNGKeyArray

from smcjax.core.model import Model
from smcjax.core.results import Estimate
from smcjax.core.trees import is_traced
from smcjax.data.reading import Series
from smcjax.laws.rows import match
from smcjax.runtime.noise import Noise
from smcjax.runtime.programs import program
from smcjax.twisting.iapf import IAPF, Search
from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted
from smcjax.twisting.window import Window
from smcjax.verbs.checks import check_start, check_values, read_call, read_key, report
from smcjax.verbs.filtering import compute
from smcjax.verbs.review import reviewed


def fit_twist(
    model: Model, y: Any, method: Twisted | None = None, *, inputs: Any = None, times: Any = None
) -> Twist:
    """Fit a twist once, to pass to `Twisted(n, twist=...)`. `method` holds the fit's options."""
    model, series = read_call(model, y, method, inputs, times)
    if not isinstance(method, Twisted | None):
        raise TypeError(f"`method` must be a Twisted, got {type(method).__name__}.")
    check_values(model, series)
    twist = _fit_twist(model, series, Twisted() if method is None else method)
    report(twist.status, model, series)
    return twist


@program
def _fit_twist(model: Model, series: Series, method: Twisted) -> Twist:
    return method.twist_for(model, match(model, series))


class Adaptation(Estimate):
    """The estimate of a last, fresh run, and what the search found.

    Attributes:
        method: an `IAPF` that holds the twist and the final number of particles, and fits no more.
        details: `iterations`, `n_particles`, and for each pilot run its entry of
            `log_likelihood_history`, `ess_history` and `n_particles_history`.
    """

    method: IAPF
    details: dict[str, Any]


def adapt(
    model: Model,
    y: Any,
    method: IAPF | None = None,
    *,
    key: PRNGKeyArray,
    inputs: Any = None,
    times: Any = None,
) -> Adaptation:
    """Run algorithm 8 of Olsen (2022), doubling the particles as often as its rule asks.

    Each size is compiled when it is reached, so this cannot run under `jit` or `vmap`. There, use
    `IAPF(n, max_doublings=...)`. The arguments are those of `log_likelihood`.
    """
    model, series = read_call(model, y, method, inputs, times)
    method = IAPF() if method is None else method
    if not isinstance(method, IAPF):
        raise TypeError(f"`method` must be an IAPF, got {type(method).__name__}.")
    if is_traced((model, series, read_key(key, "adapt"))):
        raise TypeError(
            "adapt changes the number of particles as it goes, so it cannot be traced. Under jit, "
            "vmap or grad, pass IAPF(n, max_doublings=...) to log_likelihood or filter."
        )
    check_values(model, series)
    method = dataclasses.replace(method, twist=None, max_doublings=0)

    n = method.n_particles
    search = _iterate(model, series, method, key, None, n)
    while search.grow and search.count < len(search.estimates):
        n *= 2
        search = _iterate(model, series, method, key, search, n)
    tuned = dataclasses.replace(
        method, n_particles=n, twist=search.twist, antithetic=method.pairs(search.twist)
    )
    estimate = compute("log_likelihood", model, series, tuned, key)
    estimate = reviewed(estimate, model, series, tuned, "log_likelihood")
    status = search.status.merge(estimate.status)
    report(status, model, series)
    count = int(search.count)
    details = {name: x[:count] if x.ndim else x for name, x in search.details.items()}
    return Adaptation(estimate.log_likelihood, status, tuned, details)


@program
def _iterate(
    model: Model, series: Series, method: IAPF, key: Any, search: Search | None, n: int
) -> Search:
    data = match(model, series)
    check_start(model, data, method)
    method.resized(n).check_model(model, data)
    window = Window.of(model, data)
    search = method.begin(window) if search is None else search
    return method.iterate(window, Noise.from_key(key).substream(1), search, n, may_grow=True)
