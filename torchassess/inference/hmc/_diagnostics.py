"""R-hat, effective sample sizes and Monte Carlo errors, for many quantities at once.

These are the rank-normalised, split-chain forms that ArviZ and Stan report. Every function takes
draws of shape (chains, draws, quantities). ArviZ is optional, so they are computed here, and
tests hold them to its values.
"""

import numpy as np

from torchassess.inference.optimize._steps import Array


def r_hat(draws: Array) -> Array:
    """The worse of the R-hats for location and for spread."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(_r_hat(_normal_scores(halves)), _r_hat(_normal_scores(folded)))


def bulk_size(draws: Array) -> Array:
    """The effective sample size for the centre of the distribution."""
    return _effective_size(_normal_scores(_split(draws)))


def tail_size(draws: Array) -> Array:
    """The lesser of the effective sample sizes for the 5% and 95% quantiles."""
    quantiles = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.fmin(*(_effective_size(_split(1.0 * (draws <= limit))) for limit in quantiles))


def monte_carlo_error(draws: Array) -> Array:
    """The standard error of the mean of the draws."""
    return draws.std(axis=(0, 1), ddof=1) / np.sqrt(_effective_size(_split(draws)))


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """The variance within chains, and the estimate of the whole that adds their disagreement."""
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1)


def _r_hat(draws: Array) -> Array:
    within, whole = _variances(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(whole / within)


def _effective_size(draws: Array) -> Array:
    """By Geyer's rule: sum autocorrelations in pairs while the pairs stay positive and falling."""
    chains, length, _ = draws.shape
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0), axis=0)[:length] / length
    within, whole = _variances(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - covariance) / whole
    correlation[0] = 1.0
    even, odd = correlation[: length - 1 : 2], correlation[1::2]
    pairs = np.minimum.accumulate(even + odd, axis=0)
    first_left_out = np.minimum((pairs > 0).sum(axis=0), (length - 3) // 2)
    last_even = np.take_along_axis(even, first_left_out[None], axis=0)[0]
    summed = np.arange(len(pairs))[:, None] < first_left_out
    time = 2 * (pairs * summed).sum(axis=0) - 1 + last_even.clip(min=0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
