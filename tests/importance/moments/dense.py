"""Chains as dense NumPy matrices."""

import numpy as np
from scipy import linalg


def prior_precision(n_steps, initial_cov, matrix, cov):
    initial_cov, matrix, cov = map(np.atleast_2d, (initial_cov, matrix, cov))
    difference = np.eye(n_steps * len(cov)) - np.kron(np.eye(n_steps, k=-1), matrix)
    noise = linalg.block_diag(initial_cov, *[cov] * (n_steps - 1))
    return difference.T @ np.linalg.solve(noise, difference)


def slack(curvature, *chain, moments=2):
    """The least eigenvalue of Q - (n - 1) C."""
    load = (moments - 1) * linalg.block_diag(*np.asarray(curvature))
    return np.linalg.eigvalsh(prior_precision(len(curvature), *chain) - load)[0]


def stationary(phi, variance):
    """The arguments that describe an AR(1) with this stationary variance."""
    return variance, phi, variance * (1 - phi**2)


def random_chain(rng, n_steps, d):
    def covariances(*batch):
        roots = rng.normal(size=(*batch, d, d + 1))
        return roots @ np.swapaxes(roots, -1, -2) / (d + 1)

    curvature = (covariances(n_steps) - 0.1 * np.eye(d)) * 10 ** rng.uniform(-2.5, 0)
    matrix = rng.normal(size=(d, d)) * 0.6 / d**0.5
    return curvature, covariances(), matrix, covariances()
