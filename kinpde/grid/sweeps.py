"""The limited upwind sweeps of `transport`, one axis at a time, for the general case.

They solve ∂t f + ∇·(s v f) = 0 with a speed s that varies by cell, on one to three axes, and can
report the flux through chosen faces. They carry q = s f, which moves at the speed s v.
"""

from typing import Any, NamedTuple

import numpy as np

from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import WIDTH, Lanes, fma, load, splat, store
from kinpde.grid.field import GHOSTS
from kinpde.grid.transport import face_value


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

    `courants` and the `orders` of the axes are (component, axis). `strides` begins with the whole.
    """
    axes = len(cells)
    work = scratch(3, strides[min(1, axes - 1)] // WIDTH).reshape(3, -1)
    for component in range(start, stop):
        for axis in orders[component]:
            own, courant = (
                slice(taps.starts[axis], taps.starts[axis + 1]),
                courants[component, axis],
            )
            plane, places, fluxes = f[component], taps.cells[own], taps.fluxes[component, own]
            if axis == axes - 1:
                _along_rows(
                    plane, speeds, strides[axis], cells[axis], courant, work[0], places, fluxes
                )
            else:
                _across_rows(
                    plane, speeds, strides[axis + 1], cells[axis], courant, work, places, fluxes
                )
