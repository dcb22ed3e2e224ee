"""Whether the values at the cell centres tell what a function does between them."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from kinpde.domain.box import Domain

_MOST_POINTS = 2**20
_FINEST = {1: 256, 2: 16, 3: 8}  # points along a cell, by the count of axes that matter
_LOST_SHARE = 0.4  # of the range. A Gaussian on a line passes from a spread of half a cell on.


class Detail(NamedTuple):
    """Whether a peak or dip is `lost` or widened; the centres' sum over the true integral."""

    lost: bool = False
    share: float = 1.0


def detail_of(
    function: Callable[[dict[str, np.ndarray]], np.ndarray], names: Collection[str], domain: Domain
) -> Detail:
    """`function` gets the coordinates by name, and depends only on those in `names`.

    A jump is no lost detail. Cells beside walls are left out, and a large grid is not examined.
    """
    if not (used := [name for name in domain.axes if name in names]):
        return Detail()
    cells = [n if name in used else 1 for name, n in zip(domain.axes, domain.cells, strict=True)]
    factor = min(_FINEST[len(used)], int((_MOST_POINTS / math.prod(cells)) ** (1 / len(used))))
    if factor < 2:
        return Detail()
    factors = [factor if name in used else 1 for name in domain.axes]

    def sampled(counts: list[int]) -> np.ndarray:
        grid = domain.model_copy(update={"cells": counts})
        return np.broadcast_to(function(grid.variables()), counts)

    centres, counted = sampled(cells), np.ones(cells, bool)
    if (fraction := domain.open_fraction()) is not None:
        others = tuple(axis for axis, name in enumerate(domain.axes) if name not in used)
        counted = (fraction == 1).any(axis=others, keepdims=True)
    fine = sampled([n * k for n, k in zip(cells, factors, strict=True)])
    fine = fine.reshape([n for pair in zip(cells, factors, strict=True) for n in pair])
    within = tuple(range(1, fine.ndim, 2))
    low, mean, high = fine.min(within), fine.mean(within), fine.max(within)
    if not counted.any():
        return Detail()
    escape = np.maximum.reduce(
        [
            high - _highest_nearby(centres),
            -low - _highest_nearby(-centres),
            centres - _highest_nearby(mean),
            -centres - _highest_nearby(-mean),
        ]
    )
    top, bottom = np.maximum(high, centres)[counted].max(), np.minimum(low, centres)[counted].min()
    allowed = _LOST_SHARE * (top - bottom) + 1e-3 * max(abs(top), abs(bottom))
    total = mean[counted].sum()
    share = centres[counted].sum() / total if total else 1.0
    return Detail(bool(escape[counted].max() > allowed), float(share))


def _highest_nearby(values: np.ndarray) -> np.ndarray:
    """The maximum over each cell and those that touch it."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, "edge"), [3] * values.ndim)
    return windows.max(axis=tuple(range(values.ndim, 2 * values.ndim)))
