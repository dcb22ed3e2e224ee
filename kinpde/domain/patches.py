"""What lies beyond a side, as means over patches of it. So a door may end within a patch."""

from typing import NamedTuple

import numpy as np

from kinpde.core.intervals import Interval
from kinpde.domain.boundaries.base import Boundary
from kinpde.domain.box import Domain
from kinpde.domain.probe import bisected, tiles

# Points on a whole side with one or two varying axes. A changing side is sampled in every step.
_STEADY_POINTS, _CHANGING_POINTS = (2**16, 2**20), (2**12, 2**16)
_FEWEST_POINTS = 4  # along a patch
_MOMENTS = 129  # at which a function without bounds is sampled


class Means(NamedTuple):
    """Per patch: ⟨ρ⟩; the density ⟨ρ²⟩/⟨ρ⟩ that its agents feel; their heading (..., 3)."""

    density: np.ndarray
    crowd: np.ndarray
    heading: np.ndarray


class Patches:
    """The patches have `centres` on every axis, and `widths` on those along the side."""

    def __init__(
        self,
        side: Boundary,
        domain: Domain,
        centres: dict[str, np.ndarray],
        widths: dict[str, float],
    ) -> None:
        self._side = side
        self._changes = any(coefficient.changes for coefficient in side._coefficients)
        self._means: Means | None = None
        self._time = 0.0  # of those means; a step asks for the speed and the ghosts at one time
        lengths = dict(zip(domain.axes, domain.sides, strict=True))
        varying, offsets = [name for name in widths if name in side._names], []
        for name in varying:
            total = (_CHANGING_POINTS if self._changes else _STEADY_POINTS)[len(varying) - 1]
            count = round(total ** (1 / len(varying)) * widths[name] / lengths[name])
            count = max(_FEWEST_POINTS, count)
            offsets.append(widths[name] * ((np.arange(count) + 0.5) / count - 0.5))
        self._points = {name: np.asarray(x)[..., None] for name, x in centres.items()}
        for name, offset in zip(varying, np.meshgrid(*offsets), strict=True):
            self._points[name] = self._points[name] + offset.ravel()

    def at(self, time: float) -> Means:
        """The means at some time."""
        if self._means is None or (self._changes and time != self._time):
            density, heading = self._side.reservoir(self._points | {"t": time})
            # Relative to the peak, so that the squares of a faint tail do not underflow
            peak = density.max(axis=-1, keepdims=True)
            share = np.divide(density, peak, out=np.ones(density.shape), where=peak > 0)
            share /= share.sum(axis=-1, keepdims=True)
            flux = (share[..., None, :] @ heading)[..., 0, :]
            size = np.linalg.norm(flux, axis=-1, keepdims=True)
            heading = np.divide(flux, size, out=heading[..., 0, :].copy(), where=size > 1e-9)
            self._means = Means(density.mean(axis=-1), (share * density).sum(axis=-1), heading)
            self._time = time
        return self._means


def density_history(
    side: Boundary, domain: Domain, axis: int, high: bool, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times that miss no pulse of a reservoir, and roughly its mean density over the side then."""
    density = side._coefficients[0]
    place = (domain.upper if high else domain.lower)[axis]
    boxes = tiles(domain, side._names - {domain.axes[axis]})
    count = len(boxes[domain.axes[axis]].low)
    boxes[domain.axes[axis]] = Interval(*np.full((2, count), place))

    def bounds(times: Interval) -> Interval:
        found = density.bounds(boxes | {"t": times})
        assert found is not None
        return found.broadcast_to((len(times.low), count))

    if density.bounds(boxes | {"t": Interval([[start]], [[end]])}) is not None:
        times, at_times = bisected(bounds, start, end, _uncertain_mass)
        return times, _means(at_times)
    times = np.linspace(start, end, _MOMENTS)
    centres = {name: box.middle for name, box in boxes.items()}
    means = [density.where_defined(centres | {"t": t}).mean() for t in times]
    return times, np.array(means)


def mean_density(
    side: Boundary, domain: Domain, axis: int, high: bool, start: float, end: float
) -> float:
    """The same, averaged over the time."""
    times, densities = density_history(side, domain, axis, high, start, end)
    return float(np.trapezoid(densities, times)) / (end - start)


def _means(densities: Interval) -> np.ndarray:
    return np.clip(np.nan_to_num(densities.high, posinf=0.0), 0, None).mean(axis=1)


def _uncertain_mass(times: np.ndarray, on_pieces: Interval, at_times: Interval) -> np.ndarray:
    """What each piece may add to the trapezoidal rule's sum, beyond a twentieth of that sum."""
    means = _means(at_times)
    gap = _means(on_pieces) - np.minimum(means[:-1], means[1:])
    return gap * np.diff(times) - 0.05 * np.trapezoid(means, times)
