"""How much of each cell, and of each of its faces, the walls leave open."""

from collections.abc import Sequence

import numpy as np
import shapely

from kinpde.domain.box import Domain
from kinpde.domain.walls.arena import Arena, subdivided
from kinpde.errors import refuse

_SLIVER = 1e-11  # A smaller share is round-off.


class CutCells:
    """The cells `cut` (axis, cell) are those that a wall touches; they have `apertures` (axis, low
    or high face, cell), and may be `diffuse`. The others are kept as runs, so nothing here has the
    size of the grid.
    """

    def __init__(self, arena: Arena, domain: Domain) -> None:
        lower, spacing, cells = (np.array(v) for v in (domain.lower, domain.spacing, domain.cells))
        if arena.grain > 1e-5 * spacing.min():
            reason = "is so far from the origin that round-off blurs the walls; shift the case"
            raise refuse("domain.lower", domain.lower, reason)
        pieces, diffuse = arena.pieces(with_sides=False)
        pieces, source = subdivided(pieces, spacing.min() / 2)
        margin = 1e-6 + arena.grain / spacing
        ends = np.sort((pieces - lower) / spacing, axis=1) + np.array([[-1], [1]]) * margin
        index = np.clip(np.floor(ends), 0, cells - 1).astype(int)
        touched = [index[:, i, 0] * cells[1] + index[:, j, 1] for i in (0, 1) for j in (0, 1)]
        flat, inverse = np.unique(touched, return_inverse=True)
        lengths = np.hypot(*(pieces[:, 1] - pieces[:, 0]).T) * np.where(diffuse[source], 1, -1)
        self.diffuse = np.bincount(inverse.ravel(), np.tile(lengths, 4), len(flat)) > 0
        self.cut = np.array(np.divmod(flat, cells[1]))
        # Between two cut cells of a column nothing changes, so one cell speaks for all.
        self._cells, size = domain.cells, cells.prod()
        starts = np.unique(np.r_[0 : size : cells[1], flat, flat + 1])
        self._starts = starts[starts < size]
        centres = lower + (np.c_[np.divmod(self._starts, cells[1])] + 0.5) * spacing
        self._fractions = arena.contains(centres) * 1.0
        self.apertures = np.zeros((2, 2, len(flat)))
        if len(flat):
            self._measure(arena, domain)

    def fraction_at(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The open share of the cells with these indices."""
        return self._fractions[np.searchsorted(self._starts, i * self._cells[1] + j, "right") - 1]

    def fraction_on(self, block: Sequence[slice] = ()) -> np.ndarray:
        """The same for a block of cells, or for all."""
        i, j = map(np.arange, self._cells)
        return self.fraction_at(*np.ix_(i[block[0]], j[block[1]]) if block else np.ix_(i, j))

    def _measure(self, arena: Arena, domain: Domain) -> None:
        (x, y), (i, j) = domain.edges(), self.cut
        columns, column = np.unique(i, return_inverse=True)
        strips = shapely.intersection(
            arena.region, shapely.box(x[columns], y[0], x[columns + 1], y[-1])
        )
        parts = shapely.intersection(strips[column], shapely.box(x[i], y[j], x[i + 1], y[j + 1]))
        # Far from the origin, round-off makes a cell's own size differ from the spacing.
        sizes = np.c_[np.diff(x)[i], np.diff(y)[j]]
        shares = _snapped(shapely.area(parts) / sizes.prod(axis=1))
        self._fractions[np.searchsorted(self._starts, i * self._cells[1] + j)] = shares
        polygons, owner = shapely.get_parts(parts, return_index=True)
        kept = shapely.area(polygons) > 0
        rings, polygon = shapely.get_rings(polygons[kept], return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        cell = owner[kept][polygon[ring]]
        local = (points - np.c_[x[i], y[j]][cell]) / sizes[cell]
        for axis, high in np.ndindex(2, 2):
            on_face = np.abs(local[:, axis] - high) < 1e-9 + arena.grain / sizes[cell, axis]
            lengths = np.abs(np.diff(local[:, 1 - axis])) * (
                on_face[1:] & on_face[:-1] & (ring[1:] == ring[:-1])
            )
            open_share = np.bincount(cell[1:], lengths, len(i))
            self.apertures[axis, high] = _snapped(open_share) * (shares > 0)


def _snapped(shares: np.ndarray) -> np.ndarray:
    return np.where(shares < _SLIVER, 0.0, np.where(shares > 1 - _SLIVER, 1.0, shares))
