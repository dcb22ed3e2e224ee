"""Cell lists: particles sorted by cell, and the sum of directions within a radius of each.

Cells form rows along x. A row is at least one radius high and deep, but is cut finely along x, so
eight consecutive particles are close together and their neighbours are one short run in each
adjacent row. Periodic neighbours are visited as shifted images, which is exact for any radius up
to half a side.
"""

import math

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    add_where,
    any_lane,
    floor,
    fma,
    load,
    maximum,
    minimum,
    padded,
    splat,
    store,
    where,
)
from kinpde.particles.box import PERIODIC, Box

MISSING = math.inf


class CellList:
    """Works on planes (quantity, particle) that begin with the position and then the direction."""

    def __init__(self, box: Box, radius: float, count: int) -> None:
        self._box, self._radius, dimensions = box, radius, len(box.sides)
        spacing = (box.sides.prod() / count) ** (1 / dimensions)
        rows = [min(max(1, int(side / max(radius, 2 * spacing))), count) for side in box.sides[1:]]
        self._shape = np.array([max(1, count // (2 * math.prod(rows))), *rows, 1][:3])
        self._starts = np.zeros(self._shape.prod() + 1, np.int32)
        self._keys = self._order = np.empty(0, np.int32)
        window = np.minimum(3 * radius, box.sides).prod() / box.sides.prod()
        self._nanoseconds_each = 10 + 0.3 * count * window

    def sort(self, planes: np.ndarray, count: int, out: np.ndarray) -> None:
        """Copy the first `count` particles into `out` in cell order; equal cells keep theirs."""
        if len(self._keys) < padded(count):
            self._keys, self._order = np.empty((2, planes.shape[1]), np.int32)
        _find_cells(count, planes, self._box, self._shape, self._keys)
        counting_sort(self._keys[:count], self._starts, self._order)
        threads.share(_gather, count, 5.0 * count, planes, self._order, out)

    def sum_directions(self, planes: np.ndarray, sums: np.ndarray, only_missing: bool) -> None:
        """For sorted planes, sums[c, i] = Σ direction[c, j] over |x_j − x_i| < radius, i included.

        A further row of `sums`, if there is one, receives the number of such j. With
        `only_missing`, a particle keeps its sums unless they are MISSING.
        """
        threads.share(
            _sum_directions,
            self._shape[1] * self._shape[2],
            self._nanoseconds_each * self._starts[-1],
            planes,
            self._box,
            self._shape,
            self._starts,
            self._radius,
            sums,
            only_missing,
        )


@leaf
def counting_sort(keys: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """Make order[starts[k] : starts[k + 1]] the indices that have key k, in increasing order."""
    starts[:] = 0
    for key in keys:
        starts[np.uint32(key)] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    for i in range(len(keys) - 1, -1, -1):
        key = np.uint32(keys[i])
        starts[key] -= 1
        order[np.uint32(starts[key])] = i


@inline
def cell_along(x: float, lower: float, scale: float, count: int) -> np.int32:
    """The cell of a coordinate. Anything out of range, even NaN, lands in an end cell."""
    place = (x - lower) * scale
    return np.int32(min(place, count - 1.0) if place > 0.0 else 0.0)


@leaf
def _find_cells(
    count: int, planes: np.ndarray, box: Box, shape: np.ndarray, keys: np.ndarray
) -> None:
    """As `cell_along` does, on lanes."""
    for i in range(0, count, WIDTH):
        key = splat(0.0)
        for axis in range(len(box.sides) - 1, -1, -1):
            cells = shape[axis]
            place = (load(planes, (axis, i)) - box.lower[axis]) * (cells / box.sides[axis])
            key = fma(key, cells, floor(maximum(minimum(cells - 1.0, place), 0.0)))
        store(keys, i, key)


@leaf
def _gather(start: int, stop: int, planes: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    for first in range(start, stop, 2048):
        part = order[first : min(first + 2048, stop)]
        for quantity in range(len(planes)):
            source, target = planes[quantity], out[quantity, first:]
            for i in range(len(part)):
                target[i] = source[np.uint32(part[i])]


@inline
def _add_run(
    planes: np.ndarray,
    first: int,
    last: int,
    at: tuple[Lanes, Lanes, Lanes],
    reach: float,
    sums: tuple[Lanes, ...],
    dimensions: int,
    counting: bool,
) -> tuple[Lanes, ...]:
    x = y = z = number = splat(0.0)  # Sums of its own leave the loop enough registers.
    for j in range(np.uint32(first), np.uint32(last)):
        dx, dy = at[0] - planes[0, j], at[1] - planes[1, j]
        square = fma(dx, dx, dy * dy)
        if dimensions == 3:
            square = fma(at[2] - planes[2, j], at[2] - planes[2, j], square)
        near = square < reach
        x = add_where(near, x, planes[dimensions, j])
        y = add_where(near, y, planes[dimensions + 1, j])
        if dimensions == 3:
            z, number = add_where(near, z, planes[5, j]), add_where(near, number, 1.0)
        elif counting:
            z = add_where(near, z, 1.0)
    if dimensions == 3 or counting:
        return sums[0] + x, sums[1] + y, sums[2] + z, sums[3] + number
    return sums[0] + x, sums[1] + y, sums[2], sums[3]


@inline
def _image(index: int, axis: int, box: Box, shape: np.ndarray) -> tuple[int, float]:
    """The row that stands at `index`, or −1 if none does, and the shift of its coordinates."""
    if 0 <= index < shape[axis]:
        return index, 0.0
    if axis >= len(box.sides) or box.kinds[axis] != PERIODIC:
        return -1, 0.0
    return (shape[axis] - 1, -box.sides[axis]) if index < 0 else (0, box.sides[axis])


@inline
def _sum_group(
    planes: np.ndarray,
    i: int,
    cells: tuple[int, int],
    row: tuple[int, int],
    box: Box,
    shape: np.ndarray,
    starts: np.ndarray,
    reach: float,
    counting: bool,
) -> tuple[Lanes, ...]:
    """The sums for particles i…i + 7, whose neighbours lie in this range of cells along x."""
    length, wraps = shape[0], box.kinds[0] == PERIODIC
    x, y, z = load(planes, (0, i)), load(planes, (1, i)), load(planes, (2, i))
    sums: tuple[Lanes, ...] = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    depth = len(box.sides) - 2
    for dz in range(-depth, depth + 1):
        layer, z_shift = _image(row[1] + dz, 2, box, shape)
        for dy in range(-1, 2):
            line, y_shift = _image(row[0] + dy, 1, box, shape)
            if layer < 0 or line < 0:
                continue
            base = (layer * shape[1] + line) * length
            for turn in range(-int(wraps and cells[0] < 0), 1 + int(wraps and cells[1] > length)):
                first = starts[base + max(cells[0] - turn * length, 0)]
                last = starts[base + min(cells[1] - turn * length, length)]
                at = x - turn * box.sides[0], y - y_shift, z - z_shift
                # Constant arguments give each variant a loop of its own.
                if depth:
                    sums = _add_run(planes, first, last, at, reach, sums, 3, counting)
                elif counting:
                    sums = _add_run(planes, first, last, at, reach, sums, 2, True)
                else:
                    sums = _add_run(planes, first, last, at, reach, sums, 2, False)
    return sums


@kernel
def _sum_directions(
    start: int,
    stop: int,
    planes: np.ndarray,
    box: Box,
    shape: np.ndarray,
    starts: np.ndarray,
    radius: float,
    out: np.ndarray,
    only_missing: bool,
) -> None:
    tail = scratch(1, 1)[0, 0]
    _sum_rows(range(start, stop), planes, box, shape, starts, radius, out, only_missing, tail)


@nested
def _sum_rows(
    rows: range,
    planes: np.ndarray,
    box: Box,
    shape: np.ndarray,
    starts: np.ndarray,
    radius: float,
    out: np.ndarray,
    only_missing: bool,
    tail: np.ndarray,
) -> None:
    length, lower = shape[0], box.lower[0]
    scale = length / box.sides[0]
    margin = int(min(np.ceil(radius * scale), length))
    for row in rows:
        end, place = starts[(row + 1) * length], (row % shape[1], row // shape[1])
        for i in range(starts[row * length], end, WIDTH):
            wanted = (load(out, (0, i)) if only_missing else splat(MISSING)) == MISSING
            if not any_lane(wanted):
                continue
            used = min(WIDTH, end - i)
            low = cell_along(planes[0, i], lower, scale, length) - margin
            high = cell_along(planes[0, i + used - 1], lower, scale, length) + margin + 1
            sums = _sum_group(
                planes,
                i,
                (low, high),
                place,
                box,
                shape,
                starts,
                radius**2,
                len(out) > len(box.sides),
            )
            for component in range(len(out)):
                values = where(wanted, sums[component], load(out, (component, i)))
                if used == WIDTH:
                    store(out, (component, i), values)
                    continue
                store(tail, 0, values)  # The other lanes belong to the next row.
                for lane in range(used):
                    out[component, i + lane] = tail[lane]
