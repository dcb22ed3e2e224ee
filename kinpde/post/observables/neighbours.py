"""All pairs of points within a distance, by a cell list: their histogram, or their clusters."""

import math

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel

_PARTS = 8  # histograms, so that threads share no sums


def pair_sums(
    x: np.ndarray, vectors: np.ndarray, periods: np.ndarray, reach: float, bins: int
) -> np.ndarray:
    """For each bin of distance, the number of pairs and their sum of vectors[i] · vectors[j]."""
    order, *grid = _sorted(x, periods, reach)
    sums = np.zeros((_PARTS, 2, bins + 1))
    work = 5.0 * len(x) * (10 + 14 * len(x) / len(grid[1]))
    threads.share(_visit, _PARTS, work, *grid, reach, vectors[order], sums, np.empty(0, np.int64))
    return sums.sum(axis=0)[:, :bins]


def cluster_sizes(x: np.ndarray, periods: np.ndarray, reach: float) -> np.ndarray:
    """The size of each set of points that chains of steps shorter than `reach` connect."""
    parents = np.arange(len(x))
    grid = _sorted(x, periods, reach)[1:]
    _visit(0, _PARTS, *grid, reach, np.empty((0, 0)), np.empty((_PARTS, 2, 1)), parents)
    while (parents != (higher := parents[parents])).any():
        parents = higher
    sizes = np.bincount(parents)
    return sizes[sizes > 0]


def _sorted(x: np.ndarray, periods: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """The order by cell, the points in it with three coordinates, and the cells."""
    points, sides, shape = np.zeros((len(x), 3)), np.zeros(3), np.ones(3, np.int64)
    keys, most = np.zeros(len(x), np.int64), max(1, int((2 * len(x)) ** (1 / x.shape[1])))
    for axis, (along, period) in enumerate(zip(x.T, periods, strict=True), 3 - x.shape[1]):
        points[:, axis] = along = along - along.min(initial=np.inf)
        sides[axis] = period if math.isfinite(period) else 0
        length = sides[axis] or along.max(initial=reach)
        shape[axis] = count = max(1, int(min(length / reach, most)))
        keys = keys * count + np.minimum((along * (count / length)).astype(np.int64), count - 1)
    starts, order = np.zeros(shape.prod() + 1, np.int64), np.empty(len(x), np.int64)
    np.cumsum(np.bincount(keys, minlength=shape.prod()), out=starts[1:])
    _place(keys, starts.copy(), order)
    return order, points.take(order, axis=0), starts, shape, sides


@kernel
def _place(keys: np.ndarray, free: np.ndarray, order: np.ndarray) -> None:
    for i, key in enumerate(keys):
        order[free[key]] = i
        free[key] += 1


@inline
def _root(parents: np.ndarray, i: int) -> int:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i


@inline
def _beside(index: int, count: int, side: float) -> tuple[int, float]:
    """The cell that stands at an index, or −1, and the shift of its points."""
    if 0 <= index < count:
        return index, 0.0
    if not side:
        return -1, 0.0
    return (count - 1, -side) if index < 0 else (0, side)


@kernel
def _visit(
    start: int,
    stop: int,
    points: np.ndarray,
    starts: np.ndarray,
    shape: np.ndarray,
    sides: np.ndarray,
    reach: float,
    vectors: np.ndarray,
    sums: np.ndarray,
    parents: np.ndarray,
) -> None:
    """Each cell meets itself and the 13 neighbours that come after it."""
    cells, scale = len(starts) - 1, (sums.shape[2] - 1) / reach
    offsets = 14 if sides[0] or shape[0] > 1 else 5
    for part in range(start, stop):
        for cell in range(cells * part // _PARTS, cells * (part + 1) // _PARTS):
            row, c = divmod(cell, shape[2])
            a, b = divmod(row, shape[1])
            for offset in range(13, 13 + offsets * (starts[cell] < starts[cell + 1])):
                p, dx = _beside(a + offset // 9 - 1, shape[0], sides[0])
                q, dy = _beside(b + offset // 3 % 3 - 1, shape[1], sides[1])
                r, dz = _beside(c + offset % 3 - 1, shape[2], sides[2])
                if min(p, q, r) < 0:
                    continue
                other = (p * shape[1] + q) * shape[2] + r
                for i in range(starts[cell], starts[cell + 1]):
                    x, y, z = points[i, 0] - dx, points[i, 1] - dy, points[i, 2] - dz
                    for j in range(i + 1 if offset == 13 else starts[other], starts[other + 1]):
                        square = (points[j, 0] - x) ** 2 + (points[j, 1] - y) ** 2
                        square += (points[j, 2] - z) ** 2
                        if square >= reach * reach:
                            continue
                        if len(parents):
                            parents[_root(parents, j)] = _root(parents, i)
                            continue
                        place = int(math.sqrt(square) * scale)
                        sums[part, 0, place] += 1
                        for axis in range(vectors.shape[1]):
                            sums[part, 1, place] += vectors[i, axis] * vectors[j, axis]
