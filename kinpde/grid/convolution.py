"""Convolution over the domain by pyFFTW."""

import math

import numpy as np
import pyfftw

from kinpde.grid.field import Field


class Convolution:
    """out[n](x) = Σ_d stencils[n](d) values[n](x + d), for arrays (n, *cells) on each rank.

    A stencil has an odd length along each axis. Values wrap on periodic axes, continue unchanged
    past outflow ends, and are zero beyond all other sides.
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
        self._routes = [self._route(axis) for axis in range(len(shape))]

    def _sources(self, axis: int, own: slice) -> np.ndarray:
        """The cell that supplies each place of a window along an axis, or −1 for zero."""
        domain, reach = self._field.domain, self._reach[axis]
        wanted, count = np.arange(own.start - reach, own.stop + reach), domain.cells[axis]
        if domain.wraps(axis):
            return wanted % count
        low, high = (end.feeds or not end._crowd_goes_on for end in domain.ends(axis))
        hidden = (low & (wanted < 0)) | (high & (wanted >= count))
        return np.where(hidden, -1, np.clip(wanted, 0, count - 1))

    def _route(self, axis: int) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """The places of the window along an axis that go to each rank, and that come from each."""
        blocks, reach = self._field.blocks, self._reach[axis]
        own, sent, filled = blocks.own[axis], {}, {}

        def ghosts(block: slice, holder: slice) -> tuple[np.ndarray, np.ndarray]:
            sources = self._sources(axis, block)
            sources[reach : len(sources) - reach] = -1
            places = np.flatnonzero((sources >= holder.start) & (sources < holder.stop))
            return places, sources[places] - holder.start + reach

        for index in range(blocks.split[axis]):
            other = blocks.span(axis, index)
            rank = blocks.rank_at(
                (index - blocks.place[axis]) * (np.arange(len(blocks.own)) == axis)
            )
            if len(places := ghosts(other, own)[1]):
                sent[rank] = places
            if len(places := ghosts(own, other)[0]):
                filled[rank] = places
        return sent, filled

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The result is a view that the next call overwrites."""
        cells, window = self._field.cells, self._real
        window[...] = 0.0
        window[
            (slice(None), *(slice(r, r + n) for r, n in zip(self._reach, cells, strict=True)))
        ] = values
        for axis, (sent, filled) in enumerate(self._routes, 1):
            lines = np.moveaxis(window, axis, 0)
            outgoing = {rank: lines[places] for rank, places in sent.items()}
            for rank, block in self._field.ranks.exchange(outgoing, list(filled)).items():
                lines[filled[rank]] = block
        self._forward.execute()
        self._modes *= self._kernel
        self._backward.execute()
        return window[(slice(None), *(slice(count) for count in cells))]
