"""Convolution over the domain by pyFFTW, and the stencil of a neighbourhood."""

import math

import numpy as np
import pyfftw
from scipy import optimize

from kinpde.domain.box import Domain
from kinpde.grid.field import Field


class Convolution:
    """out[n](x) = Σ_d stencils[n](d) values[n](x + d), for arrays (n, *cells) on each rank.

    A stencil has an odd length along each axis. Values wrap on periodic axes, continue unchanged
    past open ends, and are zero behind walls and in unbounded space.
    """

    def __init__(self, field: Field, stencils: np.ndarray) -> None:
        count = len(stencils)
        self._field, self._reach = field, [length // 2 for length in stencils.shape[1:]]
        extents = [cells + 2 * reach for cells, reach in zip(field.cells, self._reach, strict=True)]
        shape = [pyfftw.next_fast_len(extent) for extent in extents]
        axes = tuple(range(1, len(shape) + 1))
        self._real = pyfftw.zeros_aligned((count, *shape))
        self._modes = pyfftw.zeros_aligned((count, *shape[:-1], shape[-1] // 2 + 1), complex)
        # Measured plans differ from run to run, and so would the results.
        flags = ("FFTW_ESTIMATE",)
        self._forward = pyfftw.FFTW(self._real, self._modes, axes, "FFTW_FORWARD", flags)
        self._backward = pyfftw.FFTW(self._modes, self._real, axes, "FFTW_BACKWARD", flags)
        self._kernel = np.fft.rfftn(stencils, shape, axes).conj() / math.prod(shape)
        self._plan_window()

    def _sources(self, axis: int, own: slice) -> np.ndarray:
        """The cell that supplies each place of a window along an axis, or −1 for zero."""
        domain, reach = self._field.domain, self._reach[axis]
        wanted, count = np.arange(own.start - reach, own.stop + reach), domain.cells[axis]
        if domain.wraps(axis):
            return wanted % count
        low, high = (end.closed or end.rule == "empty" for end in domain.ends(axis))
        hidden = (low & (wanted < 0)) | (high & (wanted >= count))
        return np.where(hidden, -1, np.clip(wanted, 0, count - 1))

    def _plan_window(self) -> None:
        """Work out which rows along x go to which rank; the reach may span several."""
        ranks, own, cells = self._field.ranks, self._field.own, self._field.domain.cells
        self._rows_for: dict[int, np.ndarray] = {}
        self._places_from: dict[int, np.ndarray] = {}
        mine = self._sources(0, own)
        for rank in range(ranks.size):
            other = ranks.own(cells[0], rank)
            theirs = self._sources(0, other)
            if len(rows := theirs[(theirs >= own.start) & (theirs < own.stop)]):
                self._rows_for[rank] = rows - own.start
            if len(places := np.flatnonzero((mine >= other.start) & (mine < other.stop))):
                self._places_from[rank] = places
        if len(cells) == 2:
            columns = self._sources(1, slice(0, cells[1]))
            ghosts = np.r_[: self._reach[1], self._reach[1] + cells[1] : len(columns)]
            self._ghost_columns = ghosts[columns[ghosts] >= 0]
            self._ghost_sources = columns[self._ghost_columns] + self._reach[1]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The result is a view that the next call overwrites."""
        cells, window = self._field.cells, self._real
        window[...] = 0.0
        inner = window[..., self._reach[1] : self._reach[1] + cells[1]] if cells[1:] else window
        outgoing = {rank: values[:, rows] for rank, rows in self._rows_for.items()}
        for rank, block in self._field.ranks.exchange(outgoing, list(self._places_from)).items():
            inner[:, self._places_from[rank]] = block
        if cells[1:]:
            window[..., self._ghost_columns] = window[..., self._ghost_sources]
        self._forward.execute()
        self._modes *= self._kernel
        self._backward.execute()
        return window[(slice(None), *(slice(count) for count in cells))]


def disk_stencil(domain: Domain, radius: float) -> np.ndarray:
    """The share of a disk's area in each cell around its centre.

    A 1D problem is uniform in y, so its cells are strips and the weight follows the chord. Along
    each axis the disk is stretched until the shares have the true variance R²/4. That variance
    over ε diffuses the direction, so its error of order Δx² would grow as ε falls.
    """
    radii = [_matched_radius(radius / step) for step in domain.spacing]
    # No axis reaches further than the longest way across the domain.
    reach = [min(math.ceil(r - 0.5), n) for r, n in zip(radii, domain.cells, strict=True)]
    return _shares(radii, reach)


def _matched_radius(radius: float) -> float:
    """In cells, the radius of a disk whose shares have the variance of one of `radius`."""

    def excess(trial: float) -> float:
        reach = math.ceil(trial - 0.5)
        return _shares([trial], [reach]) @ np.arange(-reach, reach + 1) ** 2 - radius**2 / 4

    if radius > 1e4:
        return radius
    return optimize.brentq(excess, max(0.5, radius - 1), radius + 1, xtol=1e-14)


def _shares(radii: list[float], reach: list[int]) -> np.ndarray:
    edges = [(np.arange(-n, n + 2) - 0.5) / r for n, r in zip(reach, radii, strict=True)]
    x, y = np.meshgrid(edges[0], edges[1] if edges[1:] else [-1.0, 1.0], indexing="ij")

    def under_arc(x: np.ndarray) -> np.ndarray:
        return (x * np.sqrt(1 - x**2) + np.arcsin(x)) / 2

    # The signed area of the unit disk inside the rectangle from the origin to (x, y).
    width, height = np.minimum(np.abs(x), 1), np.minimum(np.abs(y), 1)
    straight = np.minimum(width, np.sqrt(1 - height**2))
    corner = np.sign(x * y) * (straight * height + under_arc(width) - under_arc(straight))
    shares = np.diff(np.diff(corner, axis=0), axis=1) / math.pi
    return shares if len(radii) == 2 else shares[:, 0]
