"""A grid cut into one block for each rank."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from kinpde.compute.ranks import Ranks

THINNEST = 2  # cells; a block must be able to fill its neighbours' ghosts


def all_splits(cells: Sequence[int], count: int) -> list[tuple[int, ...]]:
    """Each way to have so many blocks, as their number along each axis."""
    divisors = [n for n in range(1, count + 1) if count % n == 0]
    return [
        split
        for split in itertools.product(divisors, repeat=len(cells))
        if math.prod(split) == count
        and all(parts == 1 or parts * THINNEST <= n for parts, n in zip(split, cells, strict=True))
    ]


def best_split(cells: Sequence[int], count: int) -> tuple[int, ...] | None:
    """The one with the least surface. The last axis is cut least."""

    def surface(split: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        cuts = sum((parts > 1) * parts / n for parts, n in zip(split, cells, strict=True))
        return round(cuts, 12), split[::-1]

    return min(all_splits(cells, count), key=surface, default=None)


def most_ranks(cells: Sequence[int], size: int) -> int:
    """The largest count of ranks, up to `size`, that these cells can be cut for."""
    return next(count for count in range(size, 0, -1) if best_split(cells, count))


class Blocks:
    """`own` holds this rank's cells along each axis, and `place` its block's index."""

    def __init__(self, cells: Sequence[int], ranks: Ranks) -> None:
        self.cells, self.ranks = tuple(cells), ranks
        split = best_split(cells, ranks.size)
        assert split is not None
        self.split, self._grid = split, ranks.cartesian(split)
        self.place = tuple(self._grid.coords) if self._grid else (0,) * len(cells)
        self.own = tuple(self.span(axis, index) for axis, index in enumerate(self.place))

    def span(self, axis: int, index: int) -> slice:
        """The cells of the blocks with this index along an axis."""
        count, parts = self.cells[axis], self.split[axis]
        return slice(count * index // parts, count * (index + 1) // parts)

    def rank_at(self, offset: Sequence[int]) -> int:
        """The rank so many blocks away, round the ends."""
        return self._grid.Get_cart_rank(np.add(self.place, offset).tolist()) if self._grid else 0

    def at_end(self, axis: int) -> tuple[bool, bool]:
        """Whether this block touches the low and the high end of an axis."""
        return self.place[axis] == 0, self.place[axis] == self.split[axis] - 1
