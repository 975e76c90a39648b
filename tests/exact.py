"""Exact answers computed with NumPy alone, and the Monte Carlo checks that use them."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, stats

import smcjax as sj

# Four standard errors: a correct test fails about once in 16,000 seeds.
Z = 4.0


class Exact(NamedTuple):
    log_likelihood: float
    filtered_mean: np.ndarray
    filtered_variance: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_variance: np.ndarray
    path_covariance: np.ndarray | None = None


def dense_gaussian(model, y):
    """A `LinearGaussian` as one joint Gaussian of all states and observations."""
    m = jax.tree.map(np.asarray, model)
    y = np.asarray(y, dtype=float).reshape(len(y), -1)
    n, p, d = *y.shape, m.initial_mean.size
    shift = np.kron(np.eye(n, k=-1), m.transition_matrix)
    spread = np.linalg.inv(np.eye(n * d) - shift)
    mean = spread @ np.concatenate([m.initial_mean.ravel(), *[m.transition_offset] * (n - 1)])
    cov = spread @ linalg.block_diag(m.initial_cov, *[m.transition_cov] * (n - 1)) @ spread.T
    design = np.kron(np.eye(n), m.observation_matrix)
    residual = y.ravel() - design @ mean - np.tile(m.observation_offset, n)
    total = design @ cov @ design.T + np.kron(np.eye(n), m.observation_cov)

    def given(rows):
        seen = np.flatnonzero(~np.isnan(residual[: rows * p]))
        block, cross = total[np.ix_(seen, seen)], cov @ design[seen].T
        gain = np.linalg.solve(block, cross.T).T
        distance = residual[seen] @ np.linalg.solve(block, residual[seen])
        value = -(distance + np.linalg.slogdet(2 * np.pi * block)[1]) / 2
        posterior = cov - gain @ cross.T
        shape = (n, *m.initial_mean.shape)
        moments = (mean + gain @ residual[seen]).reshape(shape), np.diag(posterior).reshape(shape)
        return value, *moments, posterior

    steps = [given(t + 1) for t in range(n)]
    filtered = [np.array([step[k][t] for t, step in enumerate(steps)]) for k in (1, 2)]
    return Exact(steps[-1][0], *filtered, *steps[-1][1:])


def quadrature(initial, transition, observation, y, nodes):
    """A scalar model, from its densities initial(x), transition(new, old, t), observation(y, x)."""
    spacing = nodes[1] - nodes[0]
    kernels = [transition(nodes[None], nodes[:, None], t) for t in range(1, len(y))]
    fits = [np.ones_like(nodes) if np.isnan(value) else observation(value, nodes) for value in y]
    total, filtered = 0.0, []
    for t, fit in enumerate(fits):
        joint = fit * spacing * (filtered[-1] @ kernels[t - 1] if t else initial(nodes))
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    future, smoothed = np.ones_like(nodes), [filtered[-1]]
    for t in range(len(y) - 2, -1, -1):
        future = kernels[t] @ (fits[t + 1] * future)
        future /= future.max()
        smoothed.insert(0, filtered[t] * future / (filtered[t] @ future))

    def moments(masses):
        mean = np.array(masses) @ nodes
        return mean, np.array(masses) @ nodes**2 - mean**2

    return Exact(total, *moments(filtered), *moments(smoothed))


def latent_ar(phi, sigma, observation, y, *, drift=0.0, start=None, reach=10.0, size=801):
    """`quadrature` for x = drift + phi x + sigma u; `start` is (mean, sd), or else stationary."""
    mean, sd = start or (drift / (1 - phi), sigma / np.sqrt(1 - phi**2))
    nodes = np.linspace(-reach, reach, size)
    kernel = stats.norm.pdf(nodes[None], drift + phi * nodes[:, None], sigma)
    y = np.asarray(y, dtype=float)
    return quadrature(stats.norm(mean, sd).pdf, lambda *_: kernel, observation, y, nodes)


def over_keys(function, n_runs, seed=0):
    """`function(key)` for many keys, as NumPy arrays with a leading axis of runs."""
    keys = jax.random.split(jax.random.key(seed), n_runs)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(keys))


def estimates(model, y, method, n_runs, **data):
    return over_keys(lambda key: sj.log_likelihood(model, y, method, key=key, **data), n_runs)


def assert_mean(draws, expected, *, precision, slack=0.0):
    """The mean over the first axis is `expected`, and its standard error is under `precision`.

    The second condition gives the test its power. `slack` allows for a known bias or rounding.
    """
    draws = np.asarray(draws, dtype=float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    assert np.all(error < precision), f"too noisy to tell: standard error {error.max():.3g}"
    gap = np.abs(draws.mean(axis=0) - expected)
    # Many entries share the one chance of a false alarm.
    z = stats.norm.isf(stats.norm.sf(Z) / gap.size)
    assert np.all(gap <= z * error + slack + 1e-9), f"off by {gap}, standard error {error}"


def assert_unbiased(log_estimates, exact, *, precision=0.01, slack=0.0):
    assert_mean(np.exp(np.asarray(log_estimates) - exact), 1.0, precision=precision, slack=slack)
