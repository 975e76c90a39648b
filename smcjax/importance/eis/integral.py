"""Efficient importance sampling for one integral (DeJong et al., 2009, Algorithm 1)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from smcjax.core.status import Code, Status, warn_of
from smcjax.core.trees import all_finite, is_traced
from smcjax.data.options import check_count
from smcjax.importance.eis.kernels import Kernel
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.numerics.weighted import normalise, rescale
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise


class Integral(eqx.Module):
    """The result of `efficient_importance_sampling`, which describes the fields."""

    log_integral: Float[Array, ""]
    status: Status
    kernel: Kernel
    draws: PyTree
    log_weights: Float[Array, " n"]
    weight_dispersion: Float[Array, ""]
    r_squared: Float[Array, ""]
    converged: Bool[Array, ""]
    repaired: Bool[Array, ""]
    n_iterations: Int[Array, ""]


def efficient_importance_sampling(
    log_integrand: Callable[[PyTree], ArrayLike],
    kernel: Kernel,
    n_draws: int = 1024,
    *,
    key: PRNGKeyArray,
    n_regression: int | None = None,
    max_iterations: int = 100,
) -> Integral:
    """Fit a sampler to exp(log_integrand), then integrate with fresh draws from it.

    This is Algorithm 1 of DeJong, Dharmarajan, Liesenfeld and Richard (2009). It composes with
    `jit`, `vmap` and `grad`.

    Args:
        log_integrand: a function of one point, which gives -inf where the integrand is zero.
        kernel: the family of samplers, and the member to start from. It is a `GaussianKernel`,
            `GaussianMixtureKernel`, `ParametricKernel` or `PiecewiseKernel`.
        n_draws: the number of draws behind the estimate.
        key: a JAX random key.
        n_regression: the number of draws behind each regression; by default 100, or six for each
            coefficient if that is more.
        max_iterations: the most regressions to run.

    Returns:
        An object with these fields.

        - `log_integral` is the log of an unbiased estimate, and `status` says how the call ended.
        - `kernel` is the fitted sampler.
        - `draws` and `log_weights` are the weighted draws, whose weights sum to 1.
        - `weight_dispersion` is the coefficient of variation of the integrand over the sampler.
        - `r_squared` is that of the last regression, and `n_iterations` counts the regressions.
        - `converged` says whether the sampler reached its fixed point.
        - `repaired` says whether a step was cut short because it gave an improper sampler.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> kernel, key = sj.GaussianKernel(0.0, 1.0), jax.random.key(0)
        >>> found = sj.efficient_importance_sampling(lambda x: -((x - 1) ** 2), kernel, 64, key=key)
        >>> print(f"{found.log_integral:.2f}")  # the log of √π
        0.57
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"`kernel` must be one such as GaussianKernel(0.0, 1.0), got {kernel!r}.")
    if not is_traced(finite := all_finite(kernel)) and not finite:
        raise ValueError("`kernel` is improper. Give finite values and a positive covariance.")
    check_count("n_draws", n_draws)
    check_count("max_iterations", max_iterations)
    if n_regression is not None:
        check_count("n_regression", n_regression)
    result = _integrate(log_integrand, kernel, n_draws, key, n_regression, max_iterations)
    warn_of(result.status)
    return result


@jitted
def _integrate(
    log_integrand: Callable[[PyTree], ArrayLike],
    kernel: Kernel,
    n_draws: int,
    key: PRNGKeyArray,
    n_regression: int | None,
    max_iterations: int,
) -> Integral:
    def integrand(points: PyTree) -> Array:
        values = jnp.asarray(jax.vmap(log_integrand)(points))
        if values.ndim != 1:
            raise ValueError(f"`log_integrand` must give a scalar, got shape {values.shape[1:]}.")
        return values.astype(float)

    noise = Noise.from_key(key)
    fit = kernel.fit(integrand, noise.substream(streams.REGRESSION), n_regression, max_iterations)
    draws, shares = fit.kernel.draw(noise, n_draws)
    log_ratios = integrand(draws) - jax.vmap(fit.kernel.log_density)(draws)
    log_weights = log_ratios + jnp.log(shares)
    weights, log_integral = normalise(log_weights)
    failure = Status.of_increments(log_integral[None])
    status = Status.when(~failure.ok, failure.code)
    status = status.merge(Status.when(~fit.converged, Code.NOT_CONVERGED))
    return Integral(
        status.settle(log_integral),
        status,
        fit.kernel,
        draws,
        jax.nn.log_softmax(rescale(log_weights, log_integral)),
        jnp.sqrt((shares * (weights / shares - 1) ** 2).sum()),
        **fit.details(),
    )
