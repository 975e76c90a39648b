"""R-hat and effective sample sizes on ranks (Vehtari et al., 2021).

The plain statistics are NumPyro's. On ranks they need no finite variance, and the folded and tail
forms see chains that share a mean but not a spread. Draws are shaped (chain, draw, ...).
"""

import numpy as np
from numpyro import diagnostics
from scipy import special, stats


def r_hat(draws: np.ndarray) -> np.ndarray | np.floating:
    """Split R-hat on the ranks, or on the folded ranks if that is larger."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(*(diagnostics.gelman_rubin(_normal_scores(x)) for x in (halves, folded)))


def bulk_ess(draws: np.ndarray) -> np.ndarray | np.floating:
    """The effective sample size of the normal scores of the split chains."""
    return diagnostics.effective_sample_size(_normal_scores(_split(draws)))


def tail_ess(draws: np.ndarray) -> np.ndarray | np.floating:
    """The smaller of those of the 5% and the 95% quantile."""
    below = (draws <= level for level in np.quantile(draws, (0.05, 0.95), axis=(0, 1)))
    return np.fmin(*(diagnostics.effective_sample_size(_split(1.0 * x)) for x in below))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws.reshape(-1, *draws.shape[2:]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
