"""The limited upwind sweeps, one axis at a time, for the general case.

They solve ∂t f + ∇·(s v f) = 0 with a speed s that varies by cell, on one to three axes, and can
report the flux through chosen faces. They carry q = s f, which moves at the speed s v.
"""

from typing import Any, NamedTuple

import numpy as np

from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel, nested
from kinpde.compute.lanes import WIDTH, Lanes, fma, load, splat, store
from kinpde.grid.field import GHOSTS
from kinpde.grid.limiters import face_value


class Taps(NamedTuple):
    """Faces to report, each known by the storage cell above it, sorted by axis and then by cell.

    Those of an axis lie between two `starts`. `fluxes` (component, tap) receives what crosses
    upward, as a change of one cell's value.
    """

    cells: np.ndarray
    starts: np.ndarray
    fluxes: np.ndarray


@inline
def _speed(speeds: Any, i: int) -> Lanes:
    if speeds is None:
        return splat(1.0)
    return load(speeds, i)


@inline
def _face(f: np.ndarray, speeds: Any, i: int, step: int, courant: float) -> Lanes:
    """What leaves cell i toward i + step, over the Courant number."""
    own = _speed(speeds, i)
    upwind = load(f, i - step) * _speed(speeds, i - step)
    downwind = load(f, i + step) * _speed(speeds, i + step)
    return face_value(upwind, own * load(f, i), downwind, own * courant)


@inline
def _along_rows(
    f: np.ndarray,
    speeds: Any,
    length: int,
    count: int,
    courant: float,
    faces: np.ndarray,
    taps: np.ndarray,
    fluxes: np.ndarray,
) -> None:
    """Sweep the contiguous axis. Rows have this `length`, and `count` cells each."""
    step, source = (1, GHOSTS - 1) if courant > 0 else (-1, GHOSTS)
    last, tap = length - WIDTH - GHOSTS - 1, 0
    for row in range(0, len(f), length):
        for j in range(0, count + 1, WIDTH):
            store(faces, min(j, last), _face(f, speeds, row + min(j, last) + source, step, courant))
        for j in range(0, count, WIDTH):
            change = load(faces, j) - load(faces, j + 1)
            store(f, row + j + GHOSTS, fma(courant, change, load(f, row + j + GHOSTS)))
        while tap < len(taps) and taps[tap] < row + length:
            fluxes[tap] = courant * faces[taps[tap] - row - GHOSTS]
            tap += 1


@inline
def _across_rows(
    f: np.ndarray,
    speeds: Any,
    stride: int,
    count: int,
    courant: float,
    work: np.ndarray,
    taps: np.ndarray,
    fluxes: np.ndarray,
) -> None:
    """Sweep an axis of `count` cells that lie `stride` apart.

    Faces are worked out two lines ahead of the update, so that they read only old values.
    """
    step, source = (stride, -stride) if courant > 0 else (-stride, 0)
    tap = 0
    for block in range(0, len(f), stride * (count + 2 * GHOSTS)):
        for n in range(count + 2):
            line = block + (GHOSTS + n) * stride
            new, high, low = work[n % 3], work[(n + 2) % 3], work[(n + 1) % 3]
            for j in range(0, stride, WIDTH):
                if n <= count:
                    store(new, j, _face(f, speeds, line + source + j, step, courant))
                if n >= 2:
                    at = line - 2 * stride + j
                    store(f, at, fma(courant, load(low, j) - load(high, j), load(f, at)))
            while tap < len(taps) and taps[tap] < line + stride:
                fluxes[tap] = courant * new[taps[tap] - line]
                tap += 1


@kernel
def sweep(
    start: int,
    stop: int,
    f: np.ndarray,
    speeds: Any,
    cells: np.ndarray,
    strides: np.ndarray,
    courants: np.ndarray,
    orders: np.ndarray,
    taps: Taps,
) -> None:
    """Advance components start…stop of f (component, storage cell), whose ghosts are filled.

    `courants` are (component, axis). `strides` begins with the whole length. Each component has
    one or more `orders` of the axes, and the mean of their results.
    """
    work = scratch(3, strides[min(1, len(cells) - 1)] // WIDTH).reshape(3, -1)
    tied = orders.shape[1] > 1 and orders[start:stop, 1].max() >= 0
    old, trial, spare = (
        np.empty(tied * f.shape[1]),
        np.empty(tied * f.shape[1]),
        np.empty(len(taps.cells)),
    )
    for component in range(start, stop):
        plane, fluxes, count = (
            f[component],
            taps.fluxes[component],
            (orders[component, :, 0] >= 0).sum(),
        )
        if count > 1:
            _blend(plane, old, 1.0)
        for variant in range(count):
            if 0 < variant < count - 1:
                _blend(old, trial, 1.0)
            values = plane if variant == 0 else trial if variant < count - 1 else old
            own, order, out = (
                courants[component],
                orders[component, variant],
                spare if variant else fluxes,
            )
            _sweep_axes(values, speeds, cells, strides, own, order, taps, out, work)
            if variant:
                _blend(values, plane, 1 / (variant + 1))
                for tap in range(len(spare)):
                    fluxes[tap] += (spare[tap] - fluxes[tap]) / (variant + 1)


@inline
def _blend(source: np.ndarray, target: np.ndarray, share: float) -> None:
    for i in range(0, len(source), WIDTH):
        value = load(source, i)
        store(
            target, i, value if share == 1 else fma(share, value - load(target, i), load(target, i))
        )


@nested
def _sweep_axes(
    f: np.ndarray,
    speeds: Any,
    cells: np.ndarray,
    strides: np.ndarray,
    courants: np.ndarray,
    order: np.ndarray,
    taps: Taps,
    fluxes: np.ndarray,
    work: np.ndarray,
) -> None:
    for axis in order:
        first, last, courant = taps.starts[axis], taps.starts[axis + 1], courants[axis]
        places, out = taps.cells[first:last], fluxes[first:last]
        if not courant:
            out[:] = 0.0
        elif axis == len(cells) - 1:
            _along_rows(f, speeds, strides[axis], cells[axis], courant, work[0], places, out)
        else:
            _across_rows(f, speeds, strides[axis + 1], cells[axis], courant, work, places, out)
