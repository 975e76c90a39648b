"""The estimators as functions of their own: bridge expectations, and transition densities."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from smcjax.core.parameters import make_feasible
from smcjax.core.status import Code, Status, warn_of
from smcjax.core.trees import is_traced
from smcjax.data.options import check_count
from smcjax.data.types import Rows
from smcjax.diffusion.bridges.layers import next_point
from smcjax.diffusion.bridges.loops import by_forward_mode
from smcjax.diffusion.bridges.poisson import (
    Bridges,
    GeneralisedPoisson,
    LogEstimate,
    Point,
    Product,
    code_when,
    poisson_product,
)
from smcjax.diffusion.checks import read_bridges, read_diffusion
from smcjax.diffusion.dynamics import Dynamics, read_bounds
from smcjax.diffusion.model import Diffusion
from smcjax.distributions.normal import LOG_2PI
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.random.noise import Noise

_EXACT_LINE = 16


class BridgeEstimates(eqx.Module):
    """Independent estimates of one number; all NaN if `status` is a failure.

    Attributes:
        n_points: at how many inner points each estimate had to draw the path.
    """

    values: Float[Array, " n"]
    n_points: Int[Array, " n"]
    status: Status


_Estimator = Callable[..., BridgeEstimates]


class _Function(eqx.Module):
    function: Callable[[Array], ArrayLike]
    limits: Callable[[Array, Array], Rows] | Rows | None
    shape: tuple[int, ...] = eqx.field(static=True)

    def value(self, x: Point) -> Array:
        return jnp.asarray(self.function(x.reshape(self.shape)), float).reshape(())

    def bounds(self, lower: Point, upper: Point) -> tuple[Array, Array]:
        box = lower.reshape(self.shape), upper.reshape(self.shape)
        return read_bounds(self.limits(*box) if callable(self.limits) else self.limits, "bounds")


def poisson_estimator(
    g: Callable[[Array], ArrayLike],
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    c: ArrayLike,
    rate: ArrayLike,
    key: PRNGKeyArray,
    n_draws: int = 1,
    cap: int = 10_000,
) -> BridgeEstimates:
    """Unbiased estimates of E exp(-∫ g(W)) for a Brownian bridge W (Beskos et al., 2006).

    Each is exp((λ - c) t) ∏ (c - g(W(ψ))) / λ, where the product runs over the points ψ of a
    Poisson process of rate λ. It needs no bound, and can be negative where g exceeds `c`.

    Args:
        g: a function from one point of the bridge to a number.
        start: the point at which the bridge starts, a scalar or a vector.
        end: the point at which it ends, of the same shape.
        duration: the time t between the two ends.
        c: the constant from which g is subtracted. An upper bound of g suits.
        rate: λ, which must be positive. The width of the range of g suits.
        key: a JAX random key.
        n_draws: the number of estimates.
        cap: the most points for one estimate. More give the status `CAP_REACHED`.

    Returns:
        An object with three fields. `values` holds the `n_draws` independent estimates, `n_points`
        the number of inner points at which each had to draw the path, and `status` says how the
        call ended. After a failure all the values are NaN.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smcjax as sj
        >>> g, key = lambda x: jnp.sin(x) ** 2, jax.random.key(0)
        >>> found = sj.poisson_estimator(g, 0.0, 1.0, 1.0, c=1.0, rate=1.0, key=key, n_draws=500)
        >>> print(abs(found.values.mean() - 0.72) < 0.1)
        True
    """
    check_count("cap", cap)
    bridge, shape = read_bridges(start, end, duration, n_draws)
    if not is_traced(rate) and not float(rate) > 0:  # type: ignore[arg-type]
        raise ValueError(f"`rate` must be positive, got {rate}.")
    constants = jnp.asarray(c, float), jnp.asarray(rate, float)
    return _run(_poisson, bridge, n_draws, key, _Function(g, None, shape), *constants, cap)


def _poisson(
    bridges: Bridges, noise: Noise, g: _Function, c: Array, rate: Array, cap: int
) -> BridgeEstimates:
    time, ones = bridges.duration, jnp.ones(len(bridges.start))
    mean = jax.lax.stop_gradient(rate * time)
    product = Product(c * ones, time / mean, jnp.abs(mean), -jnp.inf * ones, jnp.inf * ones)
    estimate = poisson_product(g, bridges, product, noise, cap)
    return _estimates(estimate, mean - c * time, (mean > 0).all())


def generalised_poisson_estimator(
    g: Callable[[Array], ArrayLike],
    bounds: Callable[[Array, Array], Rows] | Rows,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    key: PRNGKeyArray,
    n_draws: int = 1,
    estimator: str = "gpe2",
    layered: bool | None = None,
    dispersion: float = 10.0,
    layer_width: float = 1.5,
    cap: int = 10_000,
    line_points: int | None = _EXACT_LINE,
) -> BridgeEstimates:
    """Positive unbiased estimates of E exp(-∫ g(W)) for a Brownian bridge W.

    See Fearnhead, Papaspiliopoulos and Roberts (2008), section 4.

    Args:
        g: a function from one point of the bridge to a number.
        bounds: a function `bounds(lower, upper)` that gives (L, U), between which g lies on that
            box. For a bounded g, the pair itself will do.
        start: the point at which the bridge starts, a scalar or a vector.
        end: the point at which it ends, of the same shape.
        duration: the time t between the two ends.
        key: a JAX random key.
        n_draws: the number of estimates.
        estimator: "gpe1" draws a Poisson number of points with mean (U - L) t. "gpe2" draws a
            negative binomial number, with mean ∫ (U - g) along the straight line.
        layered: whether to take the bounds from the box of a layered bridge. By default that is
            done only if the bounds on the whole space are not finite.
        dispersion: the dispersion of the negative binomial.
        layer_width: how far each layer reaches beyond the last, in units of √duration. It must be
            at least 1/√3.
        cap: the most points for one estimate. More give the status `CAP_REACHED`.
        line_points: the number of Gauss-Legendre nodes for the integral along the line, in the
            paper's (25). The default makes it exact for a smooth g. None takes the two ends. Any
            choice is unbiased.

    Returns:
        An object with three fields. `values` holds the `n_draws` independent estimates, `n_points`
        the number of inner points at which each had to draw the path, and `status` says how the
        call ended. After a failure all the values are NaN.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smcjax as sj
        >>> g, key = lambda x: jnp.sin(x) ** 2, jax.random.key(0)
        >>> found = sj.generalised_poisson_estimator(
        ...     g, (0.0, 1.0), start=0.0, end=1.0, duration=1.0, key=key, n_draws=500, layered=False
        ... )
        >>> print(abs(found.values.mean() - 0.72) < 0.1)
        True
    """
    settings = GeneralisedPoisson(estimator, layered, dispersion, layer_width, cap, line_points)
    bridge, shape = read_bridges(start, end, duration, n_draws)
    return _run(_generalised, bridge, n_draws, key, _Function(g, bounds, shape), settings)


def _generalised(
    bridges: Bridges, noise: Noise, g: _Function, settings: GeneralisedPoisson
) -> BridgeEstimates:
    return _estimates(settings.estimate(g, bridges, noise), 0.0, bridges.duration[0] > 0)


def transition_density(
    model: Diffusion,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    key: PRNGKeyArray,
    n_draws: int = 1,
    **options: Any,
) -> BridgeEstimates:
    """Positive unbiased estimates of the density of moving from `start` to `end` in `duration`.

    They are built on `generalised_poisson_estimator` (Fearnhead, Papaspiliopoulos and Roberts,
    2008).

    Args:
        model: the `Diffusion`.
        start: the earlier state, a scalar or a vector.
        end: the later state, of the same shape.
        duration: the time between the two states.
        key: a JAX random key.
        n_draws: the number of estimates.
        **options: any of `estimator`, `layered`, `dispersion`, `layer_width`, `cap` and
            `line_points`, as for `generalised_poisson_estimator`.

    Returns:
        An object with three fields. `values` holds the `n_draws` independent estimates, `n_points`
        the number of inner points at which each had to draw the path, and `status` says how the
        call ended. After a failure all the values are NaN.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model, key = sj.models.SineDiffusion(), jax.random.key(0)
        >>> found = sj.transition_density(model, 0.0, 1.5, 1.0, key=key, n_draws=500, layered=False)
        >>> print(f"{found.values.mean():.1f}")
        0.2
    """
    options.setdefault("line_points", _EXACT_LINE)
    settings = GeneralisedPoisson(options.pop("estimator", "gpe2"), **options)
    bridge, shape = read_bridges(start, end, duration, n_draws)
    return _run(_density, bridge, n_draws, key, read_diffusion(model, Diffusion), shape, settings)


def durham_gallant_density(
    model: Diffusion,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    key: PRNGKeyArray,
    n_draws: int = 1,
    n_points: int = 5,
) -> BridgeEstimates:
    """Estimates of a diffusion's transition density, by the method of Durham and Gallant (2002).

    Each weighs a Brownian bridge at `n_points` evenly spaced inner times by its Euler density. The
    bias is O(1/n_points); `transition_density` has none.

    Args:
        model: the `Diffusion`.
        start: the earlier state, a scalar or a vector.
        end: the later state, of the same shape.
        duration: the time between the two states.
        key: a JAX random key.
        n_draws: the number of estimates.
        n_points: the number of inner times. With 0 the estimate is the density of one Euler step.

    Returns:
        An object with three fields. `values` holds the `n_draws` independent estimates, `n_points`
        the number of inner points at which each had to draw the path, and `status` says how the
        call ended. After a failure all the values are NaN.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model, key = sj.models.SineDiffusion(), jax.random.key(0)
        >>> found = sj.durham_gallant_density(model, 0.0, 1.5, 1.0, key=key, n_draws=500)
        >>> print(f"{found.values.mean():.1f}")
        0.2
    """
    check_count("n_points", n_points, minimum=0)
    bridge, shape = read_bridges(start, end, duration, n_draws)
    return _run(_density, bridge, n_draws, key, read_diffusion(model, Diffusion), shape, n_points)


def _density(
    given: Bridges,
    noise: Noise,
    model: Diffusion,
    shape: tuple[int, ...],
    scheme: GeneralisedPoisson | int,
) -> BridgeEstimates:
    """By a Poisson estimator, or by the Euler scheme with this number of inner points."""
    feasible, valid = make_feasible(model)
    dynamics, time = Dynamics(feasible, shape), given.duration
    start, end = (jax.vmap(dynamics.to_unit)(point.reshape(-1, *shape)) for point in given[:2])
    bridges = Bridges(start, end, time)
    if isinstance(scheme, GeneralisedPoisson):
        estimate = dynamics.log_ratio(scheme, bridges, noise)
    else:
        estimate = _euler_log_ratio(dynamics, scheme, bridges, noise)
    brownian = -(bridges.standard_end**2 + LOG_2PI + jnp.log(time)[:, None]).sum(axis=1) / 2
    jacobian = jax.vmap(dynamics.log_jacobian)(end)
    code = jnp.where(valid, estimate.code, jnp.int32(Code.INVALID_PARAMETER))
    return _estimates(estimate._replace(code=code), brownian + jacobian, (time > 0).all())


def _euler_log_ratio(
    dynamics: Dynamics, n_points: int, bridges: Bridges, noise: Noise
) -> LogEstimate:
    """The Euler density of a bridge's skeleton, over its density under Brownian motion."""
    gap = bridges.duration[:, None] / (n_points + 1)

    def step(here: Array, k: Array) -> tuple[Array, Array]:
        rest = gap * jnp.maximum(n_points - k, 1)
        there = next_point(here, bridges.end, gap, rest, noise.child(k))
        there = jnp.where(k == n_points, bridges.end, there)
        drift = jax.vmap(dynamics.drift)(here)
        return there, (drift * (there - here - drift * gap / 2)).sum(axis=1)

    terms = jax.lax.scan(step, bridges.start, jnp.arange(n_points + 1))[1]
    zeros = jnp.zeros(len(gap), jnp.int32)
    return LogEstimate(terms.sum(axis=0), zeros > 0, zeros + n_points, zeros)


def _run(
    estimator: _Estimator, bridge: Bridges, n: int, key: Array, *rest: object
) -> BridgeEstimates:
    """`estimator(bridges, noise, *rest)` on n copies of a bridge, compiled and differentiable."""
    found = _compiled(estimator, bridge, n, key, rest)
    warn_of(found.status)
    return found


@jitted
def _compiled(
    estimator: _Estimator, bridge: Bridges, n: int, key: Array, rest: tuple
) -> BridgeEstimates:
    # Repeated in here, so that the end points count as few inputs to differentiate.
    return by_forward_mode(lambda: estimator(bridge.repeat(n), Noise.from_key(key), *rest))


def _estimates(estimate: LogEstimate, log_factor: ArrayLike, valid: Array) -> BridgeEstimates:
    values = jnp.where(estimate.negative, -1, 1) * jnp.exp(estimate.log_abs + log_factor)
    code = estimate.code.max()
    code = jnp.where(code == Code.OK, code_when(jnp.isnan(values).any(), Code.NOT_A_NUMBER), code)
    code = jnp.where(valid, code, Code.INVALID_DATA)
    status = Status.when(code != Code.OK, code)
    return BridgeEstimates(jnp.where(status.ok, values, jnp.nan), estimate.n_points, status)
