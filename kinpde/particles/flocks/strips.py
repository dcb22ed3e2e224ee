"""The nearest of some points in a periodic box, while points are being withdrawn.

The points lie in strips along x, sorted by x within each. A query tries the eight nearest in x in
each of three strips, and looks further only where a closer point could still be. A point's number
replaces the last bits of its squared distance, so one minimum finds both, and distances that agree
to round-off go to the lower number.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import WIDTH, Lanes, any_lane, fma, load, minimum, smallest, tagged
from kinpde.particles.neighbours.cells import cell_along, counting_sort

_HEIGHT = 1.5  # of a strip, in mean spacings of the points
_X, _Y, _NUMBER = range(3)
_FAR = 1e150  # Its square is still finite, and so can carry a number.
_Window = tuple[int, float]  # the first column to try in a strip, and the query's y as seen there


class Strips(NamedTuple):
    """Each strip holds its points three times, a period apart, between groups at x = ∓_FAR."""

    columns: np.ndarray  # rows _X, _Y and _NUMBER
    windows: np.ndarray  # for each cell of each strip, the first of the eight columns about it
    images: np.ndarray  # for the strips of three periods in y, where their windows begin
    shifts: np.ndarray  # and how far they are moved
    places: np.ndarray  # (point, 3): its columns
    shape: tuple[int, int]  # cells along x, and strips
    scales: tuple[float, float]  # the same per unit length
    mask: int  # the bits that a number needs


@kernel
def strips_of(points: np.ndarray, chosen: np.ndarray, sides: np.ndarray) -> Strips:
    """`points` is (2, point), from the box's lower corner. `chosen` is in the order of x."""
    count = len(chosen)
    rows = min(max(1, int(math.sqrt(count * sides[1] / sides[0]) / _HEIGHT)), count)
    cells = count // rows + 1
    scales = cells / sides[0], rows / sides[1]
    keys, order = np.empty(count, np.int32), np.empty(count, np.int32)
    for n, point in enumerate(chosen):
        row = cell_along(points[1, point], 0.0, scales[1], rows)
        keys[n] = row * cells + cell_along(points[0, point], 0.0, scales[0], cells)
    starts = np.empty(rows * cells + 1, np.int32)
    counting_sort(keys, starts, order)
    columns = np.full((3, 3 * count + 2 * WIDTH * rows), _FAR)
    numbers = columns[_NUMBER].view(np.int64)
    numbers[:] = 0
    windows, places = np.empty(rows * cells, np.uint32), np.empty((points.shape[1], 3), np.uint32)
    for row in range(rows):
        first, last = starts[row * cells], starts[(row + 1) * cells]
        begin = 3 * first + 2 * WIDTH * row
        columns[_X, begin : begin + WIDTH] = -_FAR
        to_middle = begin + WIDTH + last - 2 * first  # from a place in `order` to its second copy
        for key in range(row * cells, (row + 1) * cells):
            windows[key] = to_middle + (starts[key] + starts[key + 1] - WIDTH) // 2
        for n in range(first, last):
            point = chosen[order[n]]
            for copy in range(3):
                column = np.uint32(n + to_middle + (copy - 1) * (last - first))
                columns[_X, column] = points[0, point] + (copy - 1) * sides[0]
                columns[_Y, column] = points[1, point]
                numbers[column], places[point, copy] = point, column
    lines = np.arange(-rows, 2 * rows)
    images, shifts = (lines % rows * cells).astype(np.uint32), lines // rows * sides[1]
    mask = 2 ** math.frexp(points.shape[1])[1] - 1
    return Strips(columns, windows, images, shifts, places, (cells, rows), scales, mask)


@inline
def withdraw(strips: Strips, point: int) -> None:
    """Hide a point from later queries. It keeps its x, so its strip stays sorted."""
    for column in strips.places[point]:
        strips.columns[_Y, column] = _FAR


@inline
def nearest(strips: Strips, x: float, y: float, reach: float) -> int:
    """The nearest point whose squared distance is below the finite `reach`, or −1."""
    (cells, rows), height = strips.shape, 1 / strips.scales[1]
    cell = cell_along(x, 0.0, strips.scales[0], cells)
    row = cell_along(y, 0.0, strips.scales[1], rows)
    below, above = y - row * height, (row + 1) * height - y
    own, low, high = (
        _window(strips, row, cell, y),
        _window(strips, row - 1, cell, y),
        _window(strips, row + 1, cell, y),
    )
    best = minimum(_squares(strips, own[0], x, y), reach)
    best = _try_both(strips, low, high, x, best)
    margin = min(_margin(strips, own[0], x), _margin(strips, low[0], x))
    margin = min(margin, _margin(strips, high[0], x), height + min(below, above))
    # Only a query between the end groups is sure to stop at them.
    if _could_improve(best, max(0.0, margin) ** 2) and abs(x) + abs(y) < _FAR / 2:
        best = _widen(strips, own, x, 0.0, best)
        for step in range(2, rows + 2):
            best = _widen(strips, high, x, above, _widen(strips, low, x, below, best))
            below, above = below + height, above + height
            if step > rows or not _could_improve(best, min(below, above) ** 2):
                break
            low, high = _window(strips, row - step, cell, y), _window(strips, row + step, cell, y)
            best = _try_both(strips, low, high, x, best)
    least = np.float64(smallest(best))
    return least.view(np.int64) & strips.mask if least < reach else -1  # type: ignore[return-value]


@inline
def _window(strips: Strips, row: int, cell: int, y: float) -> _Window:
    line = np.uint32(row + strips.shape[1])
    return strips.windows[strips.images[line] + np.uint32(cell)], y - strips.shifts[line]


@inline
def _squares(strips: Strips, first: int, x: float, y: float) -> Lanes:
    dx, dy = load(strips.columns, (_X, first)) - x, load(strips.columns, (_Y, first)) - y
    mask = np.int64(strips.mask).view(np.float64)
    return tagged(fma(dx, dx, dy * dy), mask, load(strips.columns, (_NUMBER, first)))


@inline
def _try_both(strips: Strips, low: _Window, high: _Window, x: float, best: Lanes) -> Lanes:
    both = minimum(_squares(strips, low[0], x, low[1]), _squares(strips, high[0], x, high[1]))
    return minimum(both, best)


@inline
def _x_at(strips: Strips, column: int) -> float:
    return strips.columns[_X, np.uint32(column)]


@inline
def _margin(strips: Strips, first: int, x: float) -> float:
    """How far a window reaches on both sides of x."""
    return min(x - _x_at(strips, first), _x_at(strips, first + WIDTH - 1) - x)


@inline
def _could_improve(best: Lanes, square: float) -> bool:
    """Whether a point at this squared distance could win or, with its last bits replaced, tie."""
    return not any_lane(best < square * (1 - 1e-6))


@inline
def _widen(strips: Strips, window: _Window, x: float, gap: float, best: Lanes) -> Lanes:
    """Go on both ways along a strip that is `gap` away, while that could help."""
    left = right = np.int64(window[0])
    while _could_improve(best, max(0.0, x - _x_at(strips, left)) ** 2 + gap**2):
        left -= WIDTH
        best = minimum(_squares(strips, left, x, window[1]), best)
    while _could_improve(best, max(0.0, _x_at(strips, right + WIDTH - 1) - x) ** 2 + gap**2):
        right += WIDTH
        best = minimum(_squares(strips, right, x, window[1]), best)
    return best
