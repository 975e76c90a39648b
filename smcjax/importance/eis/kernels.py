"""Families of samplers that are fitted by regression."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from smcjax.core.model import Law
from smcjax.core.trees import map_floats
from smcjax.gaussian.quadratic import tilt
from smcjax.importance.eis import regression
from smcjax.importance.eis.regression import Fit, Points, RegressionStep, Scalar, Values
from smcjax.importance.mixture import standard_log_density
from smcjax.laws.densities import log_density
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import log_sum
from smcjax.runtime.random.noise import Noise

# Takes a batch of points.
Integrand = Callable[[PyTree], Values]


class Kernel(eqx.Module):
    """A sampler within its family."""

    @abc.abstractmethod
    def draw(self, noise: Noise, n: int) -> tuple[PyTree, Values]:
        """n points, and the share of the sampler's mass that each stands for."""

    @abc.abstractmethod
    def log_density(self, x: PyTree) -> Scalar: ...

    @abc.abstractmethod
    def fit(self, integrand: Integrand, noise: Noise, n: int | None, max_iterations: int) -> Fit:
        """Adapt to the log integrand, with regressions on n draws."""


class RegressionKernel(Kernel):
    """A family with coordinates around each member, fitted by Gauss-Newton steps."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of coordinates."""

    @abc.abstractmethod
    def moved(self, step: Float[Array, " p"]) -> Self:
        """The member at these coordinates. It holds NaN if it is improper."""

    def regression_size(self, n: int | None) -> int:
        # Antithetic pairs tell the even regressors no more than half as many draws would.
        least = 2 * self.size + 2
        if n is not None and n < least:
            raise ValueError(
                f"`n_regression` is {n}, too few to fit {self.size} coefficients. "
                f"Give at least {least}, or leave it out."
            )
        return max(100, 6 * self.size) if n is None else n

    def fit(self, integrand: Integrand, noise: Noise, n: int | None, max_iterations: int) -> Fit:
        n = self.regression_size(n)

        def step_at(kernel: RegressionKernel) -> RegressionStep:
            points, shares = kernel.draw(noise, n)

            def log_sampler(step: Array) -> Values:
                return jax.vmap(kernel.moved(step).log_density)(points)

            origin = jnp.zeros(kernel.size)
            design = regression.centred_design(jax.jacfwd(log_sampler)(origin), shares, ridge=1e-3)
            return regression.regress(design, integrand(points), log_sampler(origin))

        return regression.fixed_point(step_at, self, max_iterations)


class GaussianKernel(RegressionKernel):
    """A Gaussian sampler in any dimension, for `efficient_importance_sampling`.

    The arguments say where the fit starts.

    Args:
        mean: a scalar or a vector.
        covariance: a variance, a vector of variances, or a matrix.

    Attributes:
        factor: the lower Cholesky factor of the covariance.
    """

    mean: Float[Array, "*d"]
    factor: Float[Array, "d d"]

    def __init__(self, mean: ArrayLike, covariance: ArrayLike = 1.0) -> None:
        self.mean, matrix = jnp.asarray(mean, float), jnp.asarray(covariance, float)
        d = self.mean.size
        if self.mean.ndim > 1 or matrix.shape not in ((), (d,), (d, d)):
            raise ValueError(
                f"GaussianKernel needs a scalar or vector `mean` and a `covariance` to match, got "
                f"shapes {self.mean.shape} and {matrix.shape}."
            )
        matrix = matrix if matrix.ndim == 2 else jnp.eye(d) * matrix.reshape(1, -1)
        self.factor = linalg.cholesky(matrix)

    @staticmethod
    def from_factor(mean: Float[Array, " d"], factor: Float[Array, "d d"]) -> "GaussianKernel":
        return eqx.tree_at(lambda kernel: kernel.factor, GaussianKernel(mean), factor)

    @property
    def covariance(self) -> Float[Array, "d d"]:
        return linalg.gram(self.factor)

    @property
    def size(self) -> int:
        return self.mean.size * (self.mean.size + 3) // 2

    def from_normals(self, normals: Points) -> Float[Array, "n *d"]:
        points = self.mean.reshape(1, -1) + matmul(normals, self.factor.T)
        return points.reshape(len(normals), *self.mean.shape)

    def log_density_of_normals(self, normals: Points) -> Values:
        return jax.vmap(standard_log_density)(normals) - linalg.log_determinant(self.factor)

    def log_weights(self, integrand: Integrand, normals: Points) -> Values:
        return integrand(self.from_normals(normals)) - self.log_density_of_normals(normals)

    def draw(self, noise: Noise, n: int) -> tuple[Array, Values]:
        return self.from_normals(noise.antithetic_normal((n, self.mean.size))), jnp.full(n, 1 / n)

    def log_density(self, x: Array) -> Scalar:
        white = linalg.solve_lower(self.factor, (x - self.mean).ravel())
        return standard_log_density(white) - linalg.log_determinant(self.factor)

    def moved(self, step: Float[Array, " p"]) -> Self:
        """Multiply by exp(bᵀz - ½ zᵀHz) in the sampler's own normals z; `step` holds b, then H."""
        d = self.mean.size
        entry = np.zeros((d, d), int)
        entry[np.tril_indices(d)] = np.arange(d, self.size)
        # Factoring in reverse order keeps the new factor lower triangular.
        tilted = tilt(jnp.eye(d)[::-1], step[np.maximum(entry, entry.T)])
        shift = matmul(self.factor, tilted.shock(step[:d])[::-1]).reshape(self.mean.shape)
        factor = matmul(self.factor, tilted.inverse_root.T[::-1, ::-1])
        return eqx.tree_at(lambda k: (k.mean, k.factor), self, (self.mean + shift, factor))

    def fit(self, integrand: Integrand, noise: Noise, n: int | None, max_iterations: int) -> Fit:
        normals = noise.antithetic_normal((self.regression_size(n), self.mean.size))
        step_at = partial(gaussian_regression(normals), integrand)
        return regression.fixed_point(step_at, self, max_iterations)


def gaussian_regression(normals: Points) -> Callable[[Integrand, GaussianKernel], RegressionStep]:
    """Regress on the normals, not the points: the design is then well conditioned whatever the
    sampler's scale, and is factored once for all samplers and integrands."""
    n, d = normals.shape
    rows, columns = np.tril_indices(d)
    squares = normals[:, rows] * normals[:, columns] * jnp.where(rows == columns, -0.5, -1)[None]
    design = regression.centred_design(jnp.hstack([normals, squares]), jnp.full(n, 1 / n))

    def step_at(integrand: Integrand, kernel: GaussianKernel) -> RegressionStep:
        values = integrand(kernel.from_normals(normals))
        found = regression.regress(design, values, kernel.log_density_of_normals(normals))
        # Centre on the best draw with a quarter of the spread; NaN if no draw is any good.
        ranks = jnp.where(jnp.isnan(values), -jnp.inf, values)
        best = jnp.where(ranks.max() > -jnp.inf, normals[jnp.argmax(ranks)], jnp.nan)
        restart = jnp.concatenate([16 * best, jnp.where(rows == columns, 15.0, 0)])
        return found._replace(restart=restart)

    return step_at


class GaussianMixtureKernel(RegressionKernel):
    """A sampler that is a mixture of Gaussians, for `efficient_importance_sampling`.

    The fit starts from equal weights. Every component gets the same number of draws, whose shares
    follow its weight. So the draws move smoothly with the weights too.

    Args:
        means: the starting means, with one row for each component. They must differ.
        covariance: the starting covariance of each component, as for `GaussianKernel`.

    Attributes:
        components: the Gaussians, as one `GaussianKernel` with a leading axis.
        log_weights: the log of each component's weight.
    """

    components: GaussianKernel
    log_weights: Float[Array, " k"]

    def __init__(self, means: ArrayLike, covariance: ArrayLike = 1.0) -> None:
        means = jnp.asarray(means, float)
        if means.ndim == 0:
            raise ValueError("`means` needs one row for each component, such as [-1.0, 1.0].")
        self.components = jax.vmap(lambda mean: GaussianKernel(mean, covariance))(means)
        self.log_weights = jax.nn.log_softmax(jnp.zeros(len(means)))

    @staticmethod
    def of(components: GaussianKernel) -> "GaussianMixtureKernel":
        """Equal parts of a batch of Gaussians."""
        blank = GaussianMixtureKernel(components.mean)
        return eqx.tree_at(lambda mixture: mixture.components, blank, components)

    @property
    def size(self) -> int:
        k, d, _ = self.components.factor.shape
        return k * d * (d + 3) // 2 + k - 1

    def draw(self, noise: Noise, n: int) -> tuple[Array, Values]:
        k, d, _ = self.components.factor.shape
        if n < k:
            raise ValueError(f"{n} draws cannot cover {k} components. Ask for more.")
        normals = noise.antithetic_normal((-(-n // k), k, d))
        points = jax.vmap(GaussianKernel.from_normals, (0, 1), 1)(self.components, normals)
        member = np.arange(n) % k
        shares = jnp.exp(self.log_weights)[member] / jnp.asarray(np.bincount(member)[member], float)
        return points.reshape(-1, *points.shape[2:])[:n], shares

    def log_density(self, x: Array) -> Scalar:
        return log_sum(self.log_weights + jax.vmap(lambda c: c.log_density(x))(self.components))

    def moved(self, step: Float[Array, " p"]) -> Self:
        k = len(self.log_weights)
        components = jax.vmap(GaussianKernel.moved)(self.components, step[k - 1 :].reshape(k, -1))
        log_weights = jax.nn.log_softmax(self.log_weights + jnp.append(step[: k - 1], 0))
        return eqx.tree_at(lambda m: (m.components, m.log_weights), self, (components, log_weights))


class ParametricKernel(RegressionKernel):
    """A family of samplers of your own, for `efficient_importance_sampling`.

    If the parameters are the natural ones of an exponential family, or affine in them, each step of
    the fit is the regression on the sufficient statistics. Otherwise it is a Gauss-Newton step.

    Args:
        family: a function from the parameters to a distribution. With a fixed key its draws should
            move smoothly with the parameters. Outside its domain its `log_prob` must not be finite.
        parameters: where the fit starts, as any pytree of floats.
    """

    family: Callable[[PyTree], Law] = eqx.field(static=True)
    parameters: PyTree = eqx.field(
        converter=lambda tree: jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)
    )

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.parameters))

    def draw(self, noise: Noise, n: int) -> tuple[PyTree, Values]:
        keys = jax.random.split(noise.key(), n)
        return jax.vmap(self.family(self.parameters).sample)(keys), jnp.full(n, 1 / n)

    def log_density(self, x: PyTree) -> Scalar:
        return log_density(self.family(self.parameters), x)

    def moved(self, step: Float[Array, " p"]) -> Self:
        flat, rebuild = ravel_pytree(self.parameters)
        parameters = rebuild(flat + step)
        law = self.family(jax.lax.stop_gradient(parameters))
        proper = jnp.isfinite(law.log_prob(law.sample(jax.random.key(0)))).all()
        parameters = map_floats(lambda leaf: jnp.where(proper, leaf, jnp.nan), parameters)
        return eqx.tree_at(lambda k: k.parameters, self, parameters)
