"""R-hat and effective sample sizes on ranks (Vehtari et al., 2021).

On ranks the statistics need no finite variance, and the folded and tail forms
see chains that share a mean but not a spread. Draws are shaped (chain, draw, ...).
"""

import numpy as np
from numpyro import diagnostics
from scipy import special, stats


def r_hat(draws: np.ndarray) -> np.ndarray | np.floating:
    """Split R-hat on the ranks, or on the folded ranks if that is larger."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(*(diagnostics.gelman_rubin(_normal_scores(x)) for x in (halves, folded)))


def mean_ess(draws: np.ndarray) -> np.ndarray | np.floating:
    """The effective sample size of the split chains, so that a drift counts against it."""
    return _effective_size(_split(draws))


def bulk_ess(draws: np.ndarray) -> np.ndarray | np.floating:
    """The effective sample size of the normal scores of the split chains."""
    return _effective_size(_normal_scores(_split(draws)))


def tail_ess(draws: np.ndarray) -> np.ndarray | np.floating:
    """The smaller of those of the 5% and the 95% quantile."""
    below = (draws <= level for level in np.quantile(draws, (0.05, 0.95), axis=(0, 1)))
    return np.fmin.reduce([_effective_size(_split(1.0 * x)) for x in below])


def _effective_size(draws: np.ndarray) -> np.ndarray | np.floating:
    """By Geyer's (1992) initial monotone sequence of the sums of neighbouring autocorrelations."""
    n_chains, n = draws.shape[:2]
    centred = draws - draws.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(centred, 2 * n, axis=1)) ** 2
    covariances = np.fft.irfft(power, axis=1)[:, :n].mean(axis=0) / n
    variance = covariances[0] + draws.mean(axis=1).var(axis=0, ddof=1)
    correlations = 1 - (covariances[0] * n / (n - 1) - covariances) / variance
    correlations[0] = 1
    n_pairs = max((n - 1) // 2, 1)
    even, odd = (correlations[first : 2 * n_pairs : 2] for first in (0, 1))
    kept = np.logical_and.accumulate(even + odd > 0)
    kept[-1] = False
    pairs = np.where(kept, np.minimum.accumulate(even + odd), 0)
    # One more lag steadies the sum for a chain that alternates.
    further = np.take_along_axis(even, kept.sum(axis=0, keepdims=True), axis=0)[0]
    time = 2 * pairs.sum(axis=0) - 1 + np.maximum(further, 0)
    # Such a chain's time may still come out near or below 0.
    return n_chains * n / np.maximum(time, 1 / np.log10(n_chains * n))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws.reshape(-1, *draws.shape[2:]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
