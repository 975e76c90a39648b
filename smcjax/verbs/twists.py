"""`fit_twist` and `adapt`: fit a twist once, to use in later calls."""

import dataclasses

from jaxtyping import Array, PRNGKeyArray

from smcjax.core.model import Model
from smcjax.core.results import Estimate
from smcjax.core.trees import is_traced
from smcjax.data.reading import Series
from smcjax.data.types import Inputs, Observations, Times
from smcjax.laws.rows import match
from smcjax.runtime.compile.programs import program
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.learned.iapf import IAPF, Search
from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted
from smcjax.twisting.window import Window
from smcjax.verbs.advice import advising
from smcjax.verbs.checks import check_method, check_values, read_call, read_key
from smcjax.verbs.problem import Problem, resolve


def fit_twist(
    model: Model,
    y: Observations,
    method: Twisted | None = None,
    *,
    inputs: Inputs = None,
    times: Times = None,
) -> Twist:
    """Fit a twist once, to pass to `Twisted(n, twist=...)` in later calls.

    A twist guides the particles by the data that are still to come, and `Twisted` otherwise fits
    one at every call. Any twist gives an unbiased likelihood, so one can serve nearby parameter
    values too.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value.
        method: a `Twisted` that holds the options of the fit. The default is `Twisted()`.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.

    Returns:
        A `Twist` for this series.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> twist = sj.fit_twist(model, y)
        >>> twist.status.name, twist.centre.shape
        ('OK', (4, 1))
        >>> method = sj.Twisted(64, twist=twist)
    """
    model, series = read_call(model, y, method, inputs, times)
    check_method(method, Twisted)
    check_values(model, series)
    method = Twisted() if method is None else method
    return Problem(model, series, method, "log_likelihood").reported(
        _fit_twist(model, series, method)
    )


@program
def _fit_twist(model: Model, series: Series, method: Twisted) -> Twist:
    data = match(model, series)
    with advising(model, data, method, "log_likelihood"):
        return method.twist_for(model, data)


class Adaptation(Estimate):
    """The tuned method that `adapt` found, with the estimate of a last, fresh run.

    Attributes:
        log_likelihood: the estimate of the log-likelihood from that run, a scalar.
        status: the `Status` that tells how the search and that run ended.
        method: an `IAPF` that holds the twist and the final number of particles, and fits no more.
        details: a dict with the scalars `iterations` and `n_particles`, and the arrays
            `log_likelihood_history`, `ess_history` and `n_particles_history`, which have an entry
            for each pilot run.
    """

    method: IAPF
    details: dict[str, Array]


def adapt(
    model: Model,
    y: Observations,
    method: IAPF | None = None,
    *,
    key: PRNGKeyArray,
    inputs: Inputs = None,
    times: Times = None,
) -> Adaptation:
    """Tune an iterated auxiliary particle filter, doubling its particles as often as needed.

    This is algorithm 8 of Olsen (2022). Each number of particles is compiled when it is reached, so
    the function cannot run under `jit`, `vmap` or `grad`. There, pass `IAPF(n, max_doublings=...)`
    to a verb.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value.
        method: an `IAPF` that holds the first number of particles and the options of the search.
            Its `twist` and `max_doublings` are ignored. The default is `IAPF()`.
        key: a JAX random key.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.

    Returns:
        An `Adaptation`, whose `method` can be passed to later calls on the same series.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> tuned = sj.adapt(model, y, sj.IAPF(64), key=jax.random.key(0))
        >>> print(tuned.method.n_particles >= 64, abs(tuned.log_likelihood + 5.69) < 0.5)
        True True
    """
    model, series = read_call(model, y, method, inputs, times)
    check_method(method, IAPF)
    method = IAPF() if method is None else method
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
    problem = resolve(model, series, tuned, "log_likelihood")
    estimate = problem.cross_checked(problem.run(key))
    status = search.status.merge(estimate.status)
    count = int(search.count)
    details = {name: x[:count] if x.ndim else x for name, x in search.details.items()}
    return problem.reported(Adaptation(estimate.log_likelihood, status, tuned, details))


@program
def _iterate(
    model: Model, series: Series, method: IAPF, key: PRNGKeyArray, search: Search | None, n: int
) -> Search:
    match(model, series)  # It refuses a panel.
    data = Problem(model, series, method, "log_likelihood").data(key)
    with advising(model, data, method, "log_likelihood"):
        method.resized(n).check_model(model, data)
    window = Window.of(model, data)
    search = method.begin(window) if search is None else search
    return method.iterate(
        window, Noise.from_key(key).substream(streams.PLAN), search, n, may_grow=True
    )
