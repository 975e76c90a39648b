"""Models for the ensemble filter, and references in plain NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj


def lorenz_step(x, h=0.05):
    def velocity(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    a = velocity(x)
    b = velocity(x + h / 2 * a)
    c = velocity(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + velocity(x + h * c))


def lorenz_data(d, n_rows, state_sd, stride, *, seed=0, start=None):
    rng = np.random.default_rng(seed)
    states = [2 + 3 * rng.normal(size=d) if start is None else start]
    for _ in range(n_rows - 1):
        states.append(lorenz_step(states[-1]) + state_sd * rng.normal(size=d))
    states = np.array(states)
    return states, states[:, ::stride] + rng.normal(size=states[:, ::stride].shape)


def errors(result, states, first=0):
    """The time averages of the root mean square error, and of the one that was claimed."""
    squares = (np.asarray(result.mean) - states) ** 2, np.asarray(result.variance)
    return tuple(np.sqrt(table[first:].mean(axis=1)).mean() for table in squares)


class WithoutNoise(sj.models.Lorenz96):
    """The benchmark of Sakov and Oke (2008), started near a point of the attractor."""

    centre: jax.Array = eqx.field(default=0.0, kw_only=True)

    def initial(self, step):
        return dist.Normal(self.centre, 0.03)

    def transition(self, x, step):
        return dist.Delta(super().transition(x, step).loc)


def benchmark(n_rows, seed=0):
    centre = lorenz_data(40, 400, 0.0, 1, seed=seed)[0][-1]
    model = WithoutNoise(40, 8.0, 1.0, 1.0, stride=1, centre=centre)
    start = centre + 0.03 * np.random.default_rng(seed).normal(size=40)
    return model, *lorenz_data(40, n_rows, 0.0, 1, seed=seed, start=start)


class Linear(sj.Model):
    """x' = drift + matrix x + sd noise, y = loadings x + mixing noise, from N(1, 4)."""

    sd: jax.Array = sj.parameter(constraints.positive)
    matrix: jax.Array
    loadings: jax.Array
    mixing: jax.Array

    def initial(self, step):
        return dist.Normal(jnp.ones(len(self.matrix)), 2.0)

    def transition(self, x, step):
        return dist.Normal(0.3 + self.matrix @ x, self.sd)

    def observation(self, x, step):
        if self.mixing.ndim == 1:
            return dist.Normal(self.loadings @ x, self.mixing)
        return dist.MultivariateNormal(self.loadings @ x, scale_tril=self.mixing)

    def data(self, n_rows, seed=0):
        rng, rows = np.random.default_rng(seed), []
        x = 1 + 2 * rng.normal(size=len(self.matrix))
        for _ in range(n_rows):
            rows.append(self.loadings @ x + self._root() @ rng.normal(size=len(self.mixing)))
            x = 0.3 + self.matrix @ x + np.asarray(self.sd) * rng.normal(size=len(x))
        return np.array(rows)

    def _root(self):
        return np.diag(self.mixing) if self.mixing.ndim == 1 else self.mixing

    def exact(self, y):
        """The log-likelihood, and the filtered and the smoothed means and variances."""
        matrix, d, noise = self.matrix, len(self.matrix), self._root() @ self._root().T
        mean, cov, total, predicted, filtered = np.ones(d), 4 * np.eye(d), 0.0, [], []
        for row in y:
            predicted.append((mean, cov))
            if (seen := ~np.isnan(row)).any():
                loadings = self.loadings[seen]
                spread = loadings @ cov @ loadings.T + noise[np.ix_(seen, seen)]
                total += stats.multivariate_normal.logpdf(row[seen], loadings @ mean, spread)
                gain = np.linalg.solve(spread, loadings @ cov).T
                mean, cov = mean + gain @ (row[seen] - loadings @ mean), cov - gain @ loadings @ cov
            filtered.append((mean, cov))
            mean = 0.3 + matrix @ mean
            cov = matrix @ cov @ matrix.T + float(self.sd) ** 2 * np.eye(d)
        smoothed = [filtered[-1]]
        for (mean, cov), later in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
            back, (new_mean, new_cov) = np.linalg.solve(later[1], matrix @ cov).T, smoothed[0]
            moments = (
                mean + back @ (new_mean - later[0]),
                cov + back @ (new_cov - later[1]) @ back.T,
            )
            smoothed.insert(0, moments)

        def tables(laws):
            return np.array([m for m, _ in laws]), np.array([np.diag(c) for _, c in laws])

        return total, tables(filtered), tables(smoothed)


def small(correlated=True):
    matrix = np.array([[0.8, 0.3, 0.0], [-0.2, 0.7, 0.1], [0.0, 0.4, 0.5]])
    loadings = np.array([[1.0, 0.5, 0.0], [0.0, -1.0, 2.0]])
    mixing = np.array([[0.7, 0.0], [0.5, 0.4]]) if correlated else np.array([0.7, 0.4])
    return Linear(0.5, matrix, loadings, mixing)


def grid(side=12, seed=0):
    """Advection on a torus whose cells are numbered at random, seen by sums of two neighbours."""
    cells = np.random.default_rng(seed).permutation(side**2).reshape(side, side)
    identity = np.eye(side**2)
    matrix = 0.5 * identity
    for axis, weight in ((0, 0.3), (1, 0.15)):
        matrix[cells, np.roll(cells, 1, axis)] = weight
    loadings = identity[cells[:, ::2].ravel()] + 0.5 * identity[cells[:, 1::2].ravel()]
    return Linear(0.5, matrix, loadings, np.full(len(loadings), 0.5))


def with_gaps(y):
    y = y.copy()
    y[[0, 5]] = y[2, 0] = y[3, 1:] = np.nan
    return y


def distance(result, exact):
    """The means' error in standard deviations, and the mean ratio of the variances."""
    mean, variance = exact
    return np.sqrt(np.mean((result.mean - mean) ** 2 / variance)), np.mean(
        result.variance / variance
    )
