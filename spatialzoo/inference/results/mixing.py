"""Bulk and tail ESS and rank R-hat (Vehtari et al. 2021), for many quantities at once.

The values are ArviZ's. It takes one quantity at a time, which is too slow for a check that is
repeated during a short fit. Every array here is (quantity, chain, draw).
"""

import numpy as np
import scipy.fft
from scipy.special import ndtri

TAILS = (0.05, 0.95)
FEWEST_DRAWS = 4


@np.errstate(all="ignore")
def mixing(x: np.ndarray) -> np.ndarray:
    """A row of bulk ESS, tail ESS and R-hat for each quantity. NaN for a constant."""
    table, varies = np.full((len(x), 3), np.nan), np.ptp(x, axis=(1, 2)) > 0
    if x.shape[2] < FEWEST_DRAWS or not varies.any():
        return table
    x = x[varies]
    halves = _split(x)
    scores = _normal_scores(halves)
    limits = np.quantile(x.reshape(len(x), -1), TAILS, axis=1)[..., None, None]
    table[varies, 0] = _ess(scores)
    table[varies, 1] = np.minimum(*(_ess(1.0 * (halves <= limit)) for limit in limits))
    if x.shape[1] == 1:  # a lone chain is compared with itself, half against half
        if x.shape[2] < 2 * FEWEST_DRAWS:
            return table
        halves = _split(x[..., : x.shape[2] // 2 * 2].reshape(len(x), 2, -1))
        scores = _normal_scores(halves)
    folded = np.abs(halves - np.median(halves.reshape(len(x), -1), axis=1)[:, None, None])
    table[varies, 2] = np.fmax(_r_hat(scores), _r_hat(_normal_scores(folded)))
    return table


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Of the ranks among all of a quantity's draws. Ties share their mean rank."""
    flat = x.reshape(len(x), -1)
    size, order = flat.shape[1], flat.argsort(axis=1)
    ordered, is_new = np.take_along_axis(flat, order, 1), np.ones(flat.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_new)
    ties = np.diff(firsts, append=flat.size)
    by_half_rank = ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    values = np.repeat(by_half_rank[2 * (firsts % size) + ties - 1], ties)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, values.reshape(flat.shape), 1)
    return scores.reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    between, within = x.mean(axis=2).var(axis=1, ddof=1), x.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / x.shape[2])


def _ess(x: np.ndarray) -> np.ndarray:
    """By Geyer's (1992) initial monotone sequence."""
    (count, chains, length), means = x.shape, x.mean(axis=2)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(x - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = scipy.fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    pooled = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = (1 - (within - covariances) / pooled)[:, : 2 * max((length - 1) // 2, 1)]
    rho[:, 0] = 1
    pairs = rho[:, ::2] + rho[:, 1::2]
    ends = pairs <= 0
    ends[:, -1] = True
    end, rows = ends.argmax(axis=1), np.arange(count)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < end[:, None])
    last = rho[rows, 2 * end]
    time = 2 * kept.sum(axis=1) - 1 + last * ((last > 0) | (pairs[rows, end] >= 0))
    size = chains * length
    return np.where(pooled[:, 0] > 0, size / np.maximum(time, 1 / np.log10(size)), size)
