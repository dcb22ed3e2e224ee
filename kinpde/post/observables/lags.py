"""Means over all pairs of sightings of one agent, as functions of the time between them.

A pair of vectors (a, b) counts as a·b, or as |a − b|² = |a|² + |b|² − 2 a·b. Each of those terms is
a correlation in time, so on a steady clock the FFT sums it for all lags at once. Otherwise the
pairs are visited one by one.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft

from kinpde.post.observables.paths import Paths
from kinpde.post.observables.statistics import mean_and_error

_GROUPS = 32  # of agents
_PERIODS = 64  # into which the origins in time are cut
_JITTER = 0.05  # of a tick, by which the times of a steady clock may be off
_MOST_TICKS = 8  # for each frame
_FEW_TICKS = 40
_MOST_LAGS = 2000
_LAG_RATIO = 1.01  # between bins, where there are more distinct lags


class Pairing(NamedTuple):
    """A pair counts as `product` times a·b, plus |a|² + |b|² if `squares` is true."""

    squares: bool
    product: float

    def of(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For vectors (..., component). A difference keeps more digits than its expansion."""
        if self.squares:
            first = second = first - second
        return np.einsum("...j,...j->...", first, second)


SQUARED_DISTANCE = Pairing(squares=True, product=-2.0)
DOT_PRODUCT = Pairing(squares=False, product=1.0)


class Curve(NamedTuple):
    """A mean and its standard error at each lag."""

    lag: np.ndarray
    value: np.ndarray
    error: np.ndarray


class _Sums:
    """For each lag and each class of pairs, their `total` and their `count`."""

    def __init__(self, lags: int, classes: int) -> None:
        self.total = np.zeros((lags, classes))
        self.count = np.zeros((lags, classes))

    def add(self, lag: np.ndarray, kind: np.ndarray, values: np.ndarray) -> None:
        """Add pairs. Only the range of lags that they reach is touched."""
        classes = self.total.shape[1]
        rows = slice(int(np.min(lag)), int(np.max(lag)) + 1)
        places = (lag - rows.start) * classes + kind
        size = self.total[rows].size
        self.total[rows] += np.bincount(places, values, size).reshape(-1, classes)
        self.count[rows] += np.bincount(places, minlength=size).reshape(-1, classes)

    def independent_error(self) -> np.ndarray:
        """The error of total/count, if the classes are independent."""
        count = self.count.sum(axis=1, keepdims=True)
        residuals = self.total - self.count * self.total.sum(axis=1, keepdims=True) / count
        filled = np.count_nonzero(self.count, axis=1)
        freedom = np.where(filled > 1, filled - 1, np.nan)
        return np.sqrt(np.sum(residuals**2, axis=1) * filled / freedom) / count[:, 0]

    def serial_error(self) -> np.ndarray:
        """The same if the classes follow one another in time."""
        return mean_and_error((self.total / self.count).T)[1]


class _Method(Protocol):
    by_group: _Sums
    waited: np.ndarray  # for each lag, the sum of its pairs' true lags

    def add(self, agent: np.ndarray, frame: np.ndarray, values: np.ndarray) -> None: ...

    def error_between_origins(self) -> np.ndarray: ...


def over_lags(
    blocks: Iterable[Paths], name: str, times: np.ndarray, frames: list[int], pairing: Pairing
) -> Curve:
    """The mean for a dataset of the blocks, whose rows lie in some `frames` of these `times`.

    The error is the larger of two: that between origins in time, which sees collective motion, and
    that between groups of agents, which serves the long lags that have few origins.
    """
    clock = _steady_clock(times, frames)
    method: _Method = _ByFourier(clock, pairing) if clock else _OneByOne(times, frames, pairing)
    for block in blocks:
        method.add(block.agent, block.frame, block.values[name])
    sums = method.by_group
    count = sums.count.sum(axis=1)
    kept = count > 0
    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.fmax(sums.independent_error(), method.error_between_origins())
    count = count[kept]
    return Curve(method.waited[kept] / count, sums.total.sum(axis=1)[kept] / count, error[kept])


class _Clock(NamedTuple):
    """For each frame its tick, and how late it is for that; and the `period` of the ticks."""

    ticks: np.ndarray
    lateness: np.ndarray
    period: float


def _steady_clock(times: np.ndarray, frames: list[int]) -> _Clock | None:
    """The clock that some frames keep, if there is one. Some of its ticks may have no frame."""
    own = times[frames] - times[frames[0]]
    gaps = np.diff(own)
    for guess in (np.median(gaps), gaps.min()):
        counts = np.r_[0, np.cumsum(np.rint(gaps / guess))]
        period = own[-1] / counts[-1]
        lateness = own - period * counts
        is_dense = np.diff(counts).all() and counts[-1] <= _MOST_TICKS * len(frames)
        if is_dense and np.abs(lateness).max() <= _JITTER * period:
            clock = _Clock(np.zeros(len(times), int), np.zeros(len(times)), period)
            clock.ticks[frames] = counts
            clock.lateness[frames] = lateness * (np.abs(lateness).max() > 1e-9 * period)
            return clock
    return None


class _ByFourier:
    """Tracks of like length are laid side by side, each from its own first tick."""

    def __init__(self, clock: _Clock, pairing: Pairing) -> None:
        self._clock = clock
        self._pairing = pairing
        self._size = size = int(clock.ticks.max()) + 1
        self.by_group = _Sums(size, _GROUPS)
        self.waited = np.zeros(size)
        # The scatter between origins is measured at these lags, and interpolated between them.
        few = np.arange(size)
        self._probes = few if size <= _FEW_TICKS else np.r_[0, 2 ** np.arange(size.bit_length())]
        self._by_origin = _Sums(len(self._probes), _PERIODS)

    def add(self, agent: np.ndarray, frame: np.ndarray, values: np.ndarray) -> None:
        tick = self._clock.ticks[frame]
        starts = np.r_[0, 1 + np.flatnonzero(np.diff(agent))]
        counts = np.diff(starts, append=len(agent))
        spans = tick[starts + counts - 1] - tick[starts] + 1
        if self._pairing.squares:  # Distances do not change, and the expansion keeps its digits.
            values = values - np.repeat(values[starts + counts // 2], counts, axis=0)
        if self._clock.lateness.any():  # It rides along as a last component.
            values = np.column_stack([values, self._clock.lateness[frame]])
        classes = np.ceil(np.log2(spans)).astype(int)
        for own in (classes == kind for kind in np.unique(classes)):
            length = int(spans[own].max())
            rows = slice(None) if own.all() else np.repeat(own, counts)
            laid = values[rows]
            present: np.ndarray = np.ones((1, length))
            if len(laid) < length * own.sum():
                shifts = length * np.arange(own.sum()) - tick[starts[own]]
                places = tick[rows] + np.repeat(shifts, counts[own])
                laid = np.zeros((own.sum() * length, values.shape[1]))
                laid[places] = values[rows]
                present = np.bincount(places, minlength=len(laid)).reshape(-1, length) * 1.0
            laid = laid.reshape(-1, length, values.shape[1])
            self._add_alike(agent[starts[own]], tick[starts[own]], laid, present)

    def _add_alike(
        self, agents: np.ndarray, first_ticks: np.ndarray, laid: np.ndarray, present: np.ndarray
    ) -> None:
        """`laid` is (track, tick, component), and 0 where `present` (track or 1, tick) is."""
        length = laid.shape[1]
        size = fft.next_fast_len(2 * length - 1, real=True)
        is_late = self._clock.lateness.any()
        values = laid[..., :-1] if is_late else laid
        groups, member = np.unique(agents % _GROUPS, return_inverse=True)
        membership = (member == np.arange(len(groups))[:, None]) * 1.0
        mask = fft.rfft(present, size)

        def in_time(spectra: np.ndarray) -> np.ndarray:
            return fft.irfft(spectra, size)[:, :length].T

        def with_mask(series: np.ndarray) -> np.ndarray:
            """For each group, the spectrum of Σ present(t) series(t + τ)."""
            if len(present) == 1:
                return mask.conj() * fft.rfft(membership @ series, size)
            return membership @ (mask.conj() * fft.rfft(series, size))

        power = sum(_power(fft.rfft(values[..., n], size)) for n in range(values.shape[2]))
        spectra = self._pairing.product * (membership @ power)
        if self._pairing.squares:
            spectra += 2 * with_mask(np.einsum("ijk,ijk->ij", values, values)).real
        total = in_time(spectra)
        count = np.rint(in_time(membership @ np.broadcast_to(_power(mask), np.shape(power))))
        if self._pairing.squares:  # Round-off must not move what stands still.
            total[(total < 1e-14 * np.abs(total).max(axis=0)) | (count == 0)] = 0.0
            total[0] = 0.0
        self.by_group.total[:length, groups] += total * (count > 0)
        self.by_group.count[:length, groups] += count
        self.waited[:length] += count.sum(axis=1) * np.arange(length) * self._clock.period
        if is_late:
            self.waited[1:length] += in_time(2j * with_mask(laid[..., -1]).imag).sum(axis=1)[1:]
        self._probe(first_ticks, values, np.broadcast_to(present, values.shape[:2]))

    def _probe(self, first_ticks: np.ndarray, values: np.ndarray, present: np.ndarray) -> None:
        """Pairs that overlap by most of their lag say the same, so some origins are passed over."""
        length = values.shape[1]
        is_aligned = not np.ptp(first_ticks)
        for number, lag in enumerate(self._probes[self._probes < length].tolist()):
            if self._pairing.squares and not lag:
                continue
            stride = 1 if self._size <= _FEW_TICKS else max(1, lag // 2)
            early = slice(0, length - lag, stride)
            late = slice(lag, length, stride)
            both = present[:, early] * present[:, late]
            found = self._pairing.of(values[:, early], values[:, late]) * both
            origins = first_ticks[: 1 if is_aligned else None, None] + np.arange(length)[early]
            periods = (origins * _PERIODS // (self._size - lag)).clip(max=_PERIODS - 1).ravel()
            for sums, each in ((self._by_origin.total, found), (self._by_origin.count, both)):
                weights = each.sum(axis=0) if is_aligned else each.ravel()
                sums[number] += np.bincount(periods, weights, _PERIODS)

    def error_between_origins(self) -> np.ndarray:
        errors = self._by_origin.serial_error()
        if self._size <= _FEW_TICKS:
            return errors
        known = (errors > 0) & (self._probes > 0)
        if not known.any():
            return np.full(self._size, np.nan)
        lags = np.log(np.arange(1, self._size))
        between = np.interp(lags, np.log(self._probes[known]), np.log(errors[known]))
        return np.r_[errors[0], np.exp(between)]


def _power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2


class _OneByOne:
    """Equal lags share a bin. If there are too many, so do those within 1% of one another."""

    def __init__(self, times: np.ndarray, frames: list[int], pairing: Pairing) -> None:
        own = times[frames]
        self._times = times
        self._pairing = pairing
        self._periods = np.searchsorted(own, times) * _PERIODS // len(own)
        shortest = np.diff(own).min()
        distinct = np.empty(0)
        if len(own) <= _MOST_LAGS:
            lags = np.unique(np.abs(np.subtract.outer(own, own)))
            distinct = lags[np.r_[True, np.diff(lags) > 1e-6 * shortest]]
        if 0 < len(distinct) <= _MOST_LAGS:
            self._edges = (distinct[1:] + distinct[:-1]) / 2
        else:
            count = np.log(2 * np.ptp(own) / shortest) / np.log(_LAG_RATIO)
            self._edges = shortest / 2 * _LAG_RATIO ** np.arange(count)
        self.by_group = _Sums(len(self._edges) + 1, _GROUPS)
        self._by_origin = _Sums(len(self._edges) + 1, _PERIODS)
        self.waited = np.zeros(len(self._edges) + 1)

    def add(self, agent: np.ndarray, frame: np.ndarray, values: np.ndarray) -> None:
        times = self._times[frame]
        early = np.arange(len(agent))
        ends = np.searchsorted(agent, agent, "right")
        offset = 0
        while len(early):
            late = early + offset
            lags = times[late] - times[early]
            bins = np.searchsorted(self._edges, lags)
            found = self._pairing.of(values[early], values[late])
            self.by_group.add(bins, agent[early] % _GROUPS, found)
            self._by_origin.add(bins, self._periods[frame[early]], found)
            self.waited += np.bincount(bins, lags, len(self.waited))
            offset += 1
            early = early[late + 1 < ends[early]]

    def error_between_origins(self) -> np.ndarray:
        return self._by_origin.serial_error()
