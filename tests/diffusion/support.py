"""Models written as a user would, and their exact answers from the generator on a grid."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import linalg, stats

import smcjax as sj
from tests.exact import assert_mean, assert_unbiased, quadrature

NODES = np.linspace(-14, 14, 401)
TIMES = np.array([0.0, 0.7, 1.0, 2.1, 6.0, 6.4])
Y = np.array([0.9, 1.6, np.nan, 2.9, 3.5, 2.8])


class Sine(sj.Diffusion):
    """dX = pull sin(X) dt + dB. Its bounds ignore the box; `honesty` below 1 makes them false."""

    pull: jax.Array = sj.parameter(constraints.positive, default=1.0)
    honesty: float = 1.0

    def initial(self, step):
        return dist.Normal(0.5, 1.0)

    def observation(self, x, step):
        return dist.Normal(x, 0.4)

    def potential(self, x):
        return -self.pull * jnp.cos(x)

    def phi_bounds(self, lower, upper):
        return -self.pull / 2, self.honesty * (self.pull**2 / 2 + 1 / 8)


class DoubleWell(sj.Diffusion):
    """dX = (X - X³) dt + dB, with Student noise. Its bounds are NaN on an infinite box."""

    def initial(self, step):
        return dist.Normal(0.5, 0.5)

    def observation(self, x, step):
        return dist.StudentT(4.0, 3 * x, 0.4)

    def potential(self, x):
        return x**2 / 2 - x**4 / 4

    def phi_bounds(self, lower, upper):
        far = jnp.maximum(-lower, upper) ** 2
        return -2.2 + 0 * far, jnp.maximum(0.5, (far**3 - 2 * far**2 - 2 * far + 1) / 2)


class Coupled(sj.Diffusion):
    """dX = -K (X - centre) dt + dB in two dimensions. `noise` may be zero in any component."""

    noise: jax.Array = eqx.field(converter=jnp.asarray, default=(0.3, 0.5))

    K = np.array([[0.6, 0.25], [0.25, 0.4]])
    CENTRE = np.array([1.0, -0.5])
    DESIGN = np.array([[1.0, 0.0], [0.5, 2.0]])

    def initial(self, step):
        return dist.MultivariateNormal(jnp.array([0.5, 0.0]), jnp.array([[1.0, 0.3], [0.3, 0.5]]))

    def observation(self, x, step):
        return sj.SingularNormal(self.DESIGN @ x + 0.2, jnp.diag(self.noise))

    def potential(self, x):
        return -(x - self.CENTRE) @ self.K @ (x - self.CENTRE) / 2

    def phi_bounds(self, lower, upper):
        far = jnp.maximum(self.CENTRE - lower, upper - self.CENTRE)
        return -0.5, ((self.K @ far) ** 2).sum() / 2 - 0.5

    def moments(self, x, dt):
        decay = linalg.expm(-self.K * dt)
        covariance = np.linalg.solve(2 * self.K, np.eye(2) - decay @ decay)
        return self.CENTRE + decay @ (x - self.CENTRE), covariance, decay


class Geometric(sj.ScalarDiffusion):
    """Z = exp(X / 2) for dX = -X dt + dB, seen with noise."""

    def initial(self, step):
        return dist.LogNormal(0.25, 0.5)

    def observation(self, z, step):
        return dist.Normal(z, 0.4)

    def drift(self, z):
        return z * (1 / 8 - jnp.log(z))

    def lamperti(self, z):
        return 2 * jnp.log(z)

    def inverse_lamperti(self, x):
        return jnp.exp(x / 2)

    def phi_bounds(self, lower, upper):
        return -0.5, jnp.maximum(self.phi(lower), self.phi(upper))


def kernel(drift, duration, nodes=NODES, killing=None):
    """Masses from node to node: the exponential of α d/dx + ½ d²/dx², by sinc collocation."""
    spacing, lag = nodes[1] - nodes[0], np.subtract.outer(*[np.arange(len(nodes))] * 2)
    sign, apart = (-1.0) ** lag, np.where(lag == 0, np.inf, lag)
    second = -2 * sign / apart**2 - np.eye(len(nodes)) * np.pi**2 / 3
    generator = drift(nodes)[:, None] * sign / apart / spacing + second / (2 * spacing**2)
    return linalg.expm(duration * (generator - (0 if killing is None else np.diag(killing))))


def on_grid(drift, initial, observation, y, times, nodes=NODES, killing=None):
    """`killing(t)` is the rate at which paths die on the way into row t."""

    @functools.cache
    def unkilled(duration):
        return kernel(drift, duration, nodes)

    def transition(new, old, t):
        gap = times[t] - times[t - 1]
        masses = unkilled(gap) if killing is None else kernel(drift, gap, nodes, killing(t))
        return masses / (nodes[1] - nodes[0])

    return quadrature(initial, transition, observation, y, nodes)


@functools.cache
def exact_sine(y=tuple(Y), pull=1.0):
    return on_grid(
        lambda x: pull * np.sin(x),
        stats.norm(0.5).pdf,
        lambda y, x: stats.norm.pdf(y, x, 0.4),
        y,
        TIMES,
    )


@eqx.filter_jit
def _filters(model, y, method, times, keys):
    return jax.lax.map(lambda key: sj.filter(model, y, method, key=key, times=times), keys)


def filters(model, y, method, times=TIMES, n_runs=100):
    """Many runs. Other data and parameters of the same shapes reuse the compiled program."""
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model)
    keys = jax.random.split(jax.random.key(0), n_runs)
    return _filters(model, jnp.asarray(y, float), method, jnp.asarray(times, float), keys)


def assert_filters(runs, log_likelihood, mean, *, precision=0.03):
    """Weighting each run by its likelihood removes the O(1/N) bias of the last mean."""
    assert runs.status.ok.all(), runs.status.message
    assert_unbiased(runs.log_likelihood, log_likelihood, precision=precision, slack=1e-3)
    weights = np.exp(np.asarray(runs.log_likelihood) - log_likelihood)
    errors = np.asarray(runs.mean[:, -1] - np.asarray(mean[-1])[None]).reshape(len(weights), -1)
    assert_mean(weights[:, None] * errors, 0.0, precision=precision, slack=1e-3)
    assert_mean(runs.mean, mean, precision=precision, slack=0.02)
