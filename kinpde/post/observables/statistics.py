"""Errors of averages over frames that are correlated in time."""

import math
from collections.abc import Callable

import numpy as np

_WINDOW = 5  # autocorrelation times
_FEWEST_BLOCKS, _MOST_BLOCKS = 6, 20  # With fewer, the error itself would be mostly chance.


def inefficiency(series: np.ndarray) -> float:
    """How many successive values count as one independent value: 1 + 2 Σ ρ(lag).

    The sum stops at Sokal's window, and is corrected for the mean that was taken out (Wolff,
    "Monte Carlo errors with less errors").
    """
    count, centred = len(series), series - series.mean()
    if count < 4 or not centred.any():
        return 1.0
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count)) ** 2)[: count // 2]
    sums = np.maximum.accumulate(2 * np.cumsum(covariance / covariance[0]) - 1)
    inside = np.arange(len(sums)) < _WINDOW * sums / 2
    window = len(sums) - 1 if inside.all() else int(inside.argmin())
    return min(float(sums[window]) * (1 + (2 * window + 1) / count), count)


def mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column of (frame, quantity). NaN stands for a sample that is missing."""
    mean, error = np.full((2, samples.shape[1]), np.nan)
    for n, column in enumerate(samples.T):
        if len(series := column[np.isfinite(column)]):
            mean[n] = series.mean()
        if len(series) > 1:
            error[n] = math.sqrt(series.var(ddof=1) * inefficiency(series) / len(series))
    return mean, error


def derived(samples: np.ndarray, function: Callable[[np.ndarray], float]) -> tuple[float, float]:
    """A function of the columns' means, with the jackknife's error over blocks of frames."""
    known = np.isfinite(samples)
    values = np.where(known, samples, 0)

    def without(block: np.ndarray) -> float:
        counts = known.sum(axis=0) - known[block].sum(axis=0)
        sums = values.sum(axis=0) - values[block].sum(axis=0)
        return function(sums / np.where(counts, counts, np.nan))

    frames = np.arange(len(samples))
    if len(frames) < 2:
        return without(frames[:0]), math.nan
    length = 2 * np.quantile([inefficiency(column) for column in values.T], 0.9)
    count = min(len(frames), int(np.clip(len(frames) / length, _FEWEST_BLOCKS, _MOST_BLOCKS)))
    others = [without(block) for block in np.array_split(frames, count)]
    return without(frames[:0]), float(np.std(others) * math.sqrt(count - 1))
