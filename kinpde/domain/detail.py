"""Whether the values at the cell centres tell what a function does between them."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from kinpde.core.intervals import Interval
from kinpde.domain.box import Domain
from kinpde.domain.probe import rises_above

Function = Callable[[dict[str, np.ndarray]], np.ndarray]
Bounds = Callable[[dict[str, Interval]], Interval]

_MOST_POINTS = 2**20
_FINEST = {1: 256, 2: 16, 3: 8}  # points along a cell, by the count of axes that matter
_LOST_SHARE = 0.4  # of the range. A Gaussian on a line passes from a spread of half a cell on.


class Detail(NamedTuple):
    """Whether a peak or dip is `lost` or widened; the centres' sum over the true integral."""

    lost: bool = False
    share: float = 1.0


def detail_of(
    function: Function, names: Collection[str], domain: Domain, bounds: Bounds | None = None
) -> Detail:
    """`function` gets the coordinates by name, and depends only on those in `names`.

    It is sampled within the cells, and its `bounds` find what is thinner still. A jump is no lost
    detail. Cells beside walls are left out, and a grid of over a million cells is not examined.
    """
    if not (used := [name for name in domain.axes if name in names]):
        return Detail()
    cells = [n if name in used else 1 for name, n in zip(domain.axes, domain.cells, strict=True)]
    factor = min(_FINEST[len(used)], int((_MOST_POINTS / math.prod(cells)) ** (1 / len(used))))
    counted = np.ones(cells, bool)
    if factor and (fraction := domain.open_fraction()) is not None:
        others = tuple(axis for axis, name in enumerate(domain.axes) if name not in used)
        counted = (fraction == 1).any(axis=others, keepdims=True)
    if not (factor and counted.any()):
        return Detail()
    grid = domain.model_copy(update={"cells": cells})
    centres = np.broadcast_to(function(grid.variables()), cells)
    fine = _within_cells(function, grid, [factor if name in used else 1 for name in domain.axes])
    within = tuple(range(1, fine.ndim, 2))
    low = fine.min(within)
    mean = fine.mean(within)
    high = fine.max(within)
    top = np.maximum(high, centres)[counted].max()
    bottom = np.minimum(low, centres)[counted].min()
    allowed = _LOST_SHARE * (top - bottom) + 1e-3 * max(abs(top), abs(bottom))
    ceiling = _highest_nearby(centres) + allowed
    floor = -_highest_nearby(-centres) - allowed
    missed = (high > ceiling) | (low < floor)
    widened = np.maximum(centres - _highest_nearby(mean), -centres - _highest_nearby(-mean))
    lost = bool((missed | (widened > allowed))[counted].any())
    if bounds and not lost:
        boxes = _cells_as_boxes(grid, used, counted)
        lost = rises_above(bounds, boxes, ceiling[counted])
        lost = lost or rises_above(lambda boxes: -bounds(boxes), boxes, -floor[counted])
    total = mean[counted].sum()
    return Detail(lost, float(centres[counted].sum() / total) if total else 1.0)


def _within_cells(function: Function, grid: Domain, factors: list[int]) -> np.ndarray:
    """Values of shape (cell along x, point in it, cell along y, point in it, …)."""
    counts = [n * k for n, k in zip(grid.cells, factors, strict=True)]
    values = function(grid.model_copy(update={"cells": counts}).variables())
    shape = [n for pair in zip(grid.cells, factors, strict=True) for n in pair]
    return np.broadcast_to(values, counts).reshape(shape)


def _cells_as_boxes(grid: Domain, used: list[str], counted: np.ndarray) -> dict[str, Interval]:
    boxes = {}
    for name, edges, index in zip(grid.axes, grid.edges(), np.nonzero(counted), strict=True):
        if name in used:
            boxes[name] = Interval(edges[index], edges[index + 1])
    return boxes


def _highest_nearby(values: np.ndarray) -> np.ndarray:
    """The maximum over each cell and those that touch it."""
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        padded = np.concatenate([lines[:1], lines, lines[-1:]])
        values = np.moveaxis(np.maximum(lines, np.maximum(padded[:-2], padded[2:])), 0, axis)
    return values
