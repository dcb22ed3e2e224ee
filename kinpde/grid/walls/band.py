"""The cells along the walls, as a small unstructured mesh.

The regular kernels advance the whole grid as if it had no walls. Their result stands wherever they
read no solid cell. The rest is the band, which is advanced anew with the open shares of its cells
and faces, and with the regular kernels' fluxes where it meets the others. Lengths are in cells.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kinpde.compute import threads
from kinpde.compute.jit import kernel
from kinpde.compute.shared_rows import SharedRows
from kinpde.domain.walls.cut_cells import CutCells
from kinpde.grid.field import Field


class Band:
    """Nodes are the band's `count` volumes, and then single cells around it that are only read.

    A small cell is merged with its neighbours until each volume is at least `thickness` times as
    large as it is wide, so no sliver shortens the step. A rank keeps the volumes of its own cells,
    and those that can affect them within so many `hops` across faces. It `answers` for some.

    `faces` (face, 6) holds the nodes behind, below, above and ahead of a face, its axis, and
    whether it is a side of the box whose loss this rank counts. Some lie `on_edge` of the band.
    A node with no slope is its own neighbour. Each wall closes the faces of its volume exactly.
    """

    def __init__(self, field: Field, thickness: float, hops: int) -> None:
        self._field, self._domain, cuts = field, field.domain, field.domain.cut_cells
        self._shape = np.array(field.domain.cells)
        cells, solid = self._along_the_walls(cuts)
        shares, keys = cuts.fraction_at(*cells), self._key(cells)
        apertures = np.array(
            [[self._aperture(cuts, cells, axis, high) for high in (0, 1)] for axis in (0, 1)]
        )
        beside = np.array(
            [[self._key(self._moved(cells, axis, step)) for step in (-1, 1)] for axis in (0, 1)]
        )
        group = _merged(shares, apertures, _find(keys, beside), thickness)
        self.count = group.max(initial=-1) + 1
        self.volumes = np.bincount(group, shares, self.count)
        whole = (np.bincount(group)[group] == 1) & (shares == 1) & (apertures == 1).all(axis=(0, 1))
        self._make_faces(cells, keys, group, whole, apertures)
        rough = np.append(cuts.diffuse, False)[_find(self._key(cuts.cut), keys)]
        self._make_walls(cells, group, apertures, rough)
        ring = np.array(np.divmod(self._ring, self._shape[1] + 4)) - 2
        nodes = np.r_[group, self.count + np.arange(len(self._ring))]
        weights = np.r_[shares / self.volumes[group], np.ones(len(self._ring))]
        self.nodes = self.count + len(self._ring)
        mine, places = self.owned(np.c_[cells, ring])
        self._reading = places, nodes[mine], weights[mine]
        mine, places = self.owned(np.c_[cells, solid])
        self._writing = places, np.r_[group, np.full(solid.shape[1], -1)][mine]
        self.answers = self.owned(cells[:, np.unique(group, return_index=True)[1]])[0]
        self._keep_own_part(hops)

    def _along_the_walls(self, cuts: CutCells) -> tuple[np.ndarray, np.ndarray]:
        """The band's cells (axis, cell), and the solid ones that the regular kernels can reach."""
        rows, columns = self._shape
        sides = np.c_[
            np.reshape(np.meshgrid([0, rows - 1], np.arange(columns)), (2, -1)),
            np.reshape(np.meshgrid(np.arange(rows), [0, columns - 1]), (2, -1)),
        ]
        near = self._around(cuts.cut, 3)
        is_cut = (cuts.apertures < 1).any(axis=(0, 1)) | (cuts.fraction_at(*cuts.cut) < 1)
        is_solid = cuts.fraction_at(*near) == 0
        band = np.c_[self._around(cuts.cut[:, is_cut], 1), self._around(near[:, is_solid], 2)]
        band, reached = self._around(band, 0), np.c_[self._around(near[:, ~is_solid], 1), sides]
        reached = self._around(reached, 0)
        return band[:, cuts.fraction_at(*band) > 0], reached[:, cuts.fraction_at(*reached) == 0]

    def _around(self, cells: np.ndarray, reach: int) -> np.ndarray:
        """The cells within so many steps along both axes, once each and in order."""
        for axis in (0, 1):
            moved = [self._moved(cells, axis, step) for step in range(-reach, reach + 1)]
            cells = np.concatenate(moved, axis=1)
            keys = np.unique(self._key(cells[:, ~self._is_ghost(cells)]))
            cells = np.array(np.divmod(keys, self._shape[1] + 4)) - 2
        return cells

    def _key(self, cells: np.ndarray) -> np.ndarray:
        """One number for each cell, ghosts included."""
        return (cells[0] + 2) * (self._shape[1] + 4) + cells[1] + 2

    def _moved(self, cells: np.ndarray, axis: int, step: int) -> np.ndarray:
        moved = cells.copy()
        moved[axis] += step
        if self._domain.wraps(axis):
            moved[axis] %= self._shape[axis]
        return moved

    def _is_ghost(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(((cells < 0) | (cells >= self._shape[:, None])).any(axis=0))

    def _aperture(self, cuts: CutCells, cells: np.ndarray, axis: int, high: int) -> np.ndarray:
        """A face is as open as the more shut of its two cells finds it."""

        def seen_from(cells: np.ndarray, high: int) -> np.ndarray:
            row = _find(self._key(cuts.cut), self._key(cells))
            plain = cuts.fraction_at(*np.clip(cells.T, 0, self._shape - 1).T)
            own = np.where(row < 0, plain, np.append(cuts.apertures[axis, high], 0)[row])
            return np.where(self._is_ghost(cells), 1.0, own)

        return np.minimum(
            seen_from(cells, high), seen_from(self._moved(cells, axis, 2 * high - 1), 1 - high)
        )

    def _make_faces(
        self,
        cells: np.ndarray,
        keys: np.ndarray,
        group: np.ndarray,
        whole: np.ndarray,
        apertures: np.ndarray,
    ) -> None:
        stencils, kinds, sizes, uppers = [], [], [], []
        for axis, high in np.ndindex(2, 2):
            other = self._moved(cells, axis, 2 * high - 1)
            row, ghost = _find(keys, self._key(other)), self._is_ghost(other)
            shut = ghost & self._domain.ends(axis)[high].closed
            # A face between two of the band's cells is listed from below.
            kept = (
                (apertures[axis, high] > 0)
                & ~shut
                & ((row < 0) | (high & (group[row] != group)).astype(bool))
            )
            lower = self._moved(cells[:, kept], axis, high - 1)
            stencils.append([self._key(self._moved(lower, axis, step)) for step in (-1, 0, 1, 2)])
            kinds.append([np.full(kept.sum(), axis), ghost[kept]])
            sizes.append(apertures[axis, high, kept])
            uppers.append(self._moved(lower, axis, 1))
        stencil = np.concatenate(stencils, axis=1)
        rows = _find(keys, stencil)
        # On the edge, the stencil is that of the regular kernels.
        on_edge = (rows[1:3] < 0).any(axis=0) & (np.concatenate(kinds, axis=1)[1] == 0)
        sloped = np.append(whole, True)[rows[1:3]] | on_edge
        stencil[[0, 3]] = np.where(sloped, stencil[[0, 3]], stencil[1:3])
        rows = _find(keys, stencil)
        self._ring = np.unique(stencil[rows < 0])
        nodes = np.where(
            rows < 0, self.count + np.searchsorted(self._ring, stencil), np.append(group, 0)[rows]
        )
        self.faces = np.ascontiguousarray(np.r_[nodes, np.concatenate(kinds, axis=1)].T)
        self.on_edge: np.ndarray = on_edge
        self.apertures, self.above = np.concatenate(sizes), np.concatenate(uppers, axis=1)

    def _make_walls(
        self, cells: np.ndarray, group: np.ndarray, apertures: np.ndarray, rough: np.ndarray
    ) -> None:
        """`walls` (wall, 2) are the outward areas at `wall_nodes`, and may be `diffuse`."""
        net = np.array([np.bincount(group, low - high, self.count) for low, high in apertures]).T
        areas, nodes, diffuse = (
            [net],
            [np.arange(self.count)],
            [np.bincount(group, rough, self.count) > 0],
        )
        for axis, high, boundary in self._domain.each_side():
            if boundary.closed and not self._domain.wraps(axis):
                at = cells[axis] == (self._shape[axis] - 1) * high
                areas.append(
                    np.outer(apertures[axis, int(high), at], (2 * high - 1) * np.eye(2)[axis])
                )
                nodes.append(group[at])
                diffuse.append(np.full(at.sum(), boundary.name == "diffuse"))
        kept = np.concatenate(areas).any(axis=1)
        self.walls, self.wall_nodes, self.diffuse = (
            np.concatenate(v)[kept] for v in (areas, nodes, diffuse)
        )

    def _keep_own_part(self, hops: int) -> None:
        (places, read, weights), (cells, written) = self._reading, self._writing
        kept, inner = np.zeros(self.nodes, bool), self.faces[:, 1:3].min(axis=1)
        kept[written[written >= 0]] = True
        for _ in range(hops):
            used = (kept & (np.arange(self.nodes) < self.count))[self.faces[:, 1:3]].any(axis=1)
            kept[self.faces[used, :4]] = True
        used |= self.owned(self.above)[0]  # Their regular fluxes are this rank's to tell.
        kept[self.faces[used, :4]] = kept[read] = True
        number, volumes = np.r_[np.cumsum(kept) - 1, -1], kept[: self.count]
        self.faces[:, 5] *= self.answers[inner]
        self.faces[:, :4] = number[self.faces[:, :4]]
        self.faces, self.apertures = self.faces[used], self.apertures[used]
        self.shared_edge = SharedRows(self._field.ranks, np.flatnonzero(used & self.on_edge))
        self.on_edge, self.above = self.on_edge[used], self.above[:, used]
        walls = kept[self.wall_nodes]
        self.walls, self.diffuse = self.walls[walls], self.diffuse[walls]
        self.wall_nodes = number[self.wall_nodes[walls]]
        self.volumes, self.answers = self.volumes[volumes], self.answers[volumes]
        self.count, self.nodes = int(volumes.sum()), int(kept.sum())
        self._reading, self._writing = (places, number[read], weights), (cells, number[written])
        self._shared = SharedRows(self._field.ranks, np.flatnonzero(kept))

    def owned(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which cells (axis, cell) this rank answers for, and where they lie in its storage."""
        first, last = np.array([[part.start, part.stop] for part in self._field.block]).T[..., None]
        home = np.clip(cells, 0, self._shape[:, None] - 1)
        mine = ((home >= first) & (home < last)).all(axis=0)
        return mine, self._field.places(list(cells[:, mine] - first))

    @property
    def cells(self) -> np.ndarray:
        """This rank's storage cells that the band writes."""
        return self._writing[0]

    def gather(self, planes: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` (node, value) from the planes (value, storage cell) of all ranks."""
        out[...] = 0.0
        threads.share(_gather, -(-len(planes) // 8), 2.0 * out.size, planes, *self._reading, out)
        self._shared.add_up(out)

    def scatter(self, values: np.ndarray, planes: np.ndarray) -> None:
        """Give each cell its volume's values, and empty the solid cells that were reached."""
        threads.share(_scatter, len(planes), 2.0 * values.size, values, *self._writing, planes)


def _find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The places of some numbers among rising `keys`, or −1."""
    rows = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[rows] == wanted, rows, -1)


def _merged(
    shares: np.ndarray, apertures: np.ndarray, beside: np.ndarray, thickness: float
) -> np.ndarray:
    """Each cell's volume. One that is too thin joins whatever lies behind its widest faces."""
    count, group = len(shares), np.arange(len(shares))
    links = [np.array([group, group])]
    while count:
        outer = apertures * (np.append(group, -1)[beside] != group)
        sums = np.array([[np.bincount(group, part) for part in pair] for pair in outer])
        thin = np.bincount(group, shares) < thickness * np.hypot(*sums.max(axis=1))
        # Of equal faces, that which leads away from the wall wins, or volumes would chain along it.
        away = (sums - sums[:, ::-1])[..., group]
        choices = outer * (beside >= 0) * thin[group] * np.exp(0.3 * away)
        widest = np.zeros(len(thin))
        np.maximum.at(widest, group, choices.max(axis=(0, 1)))
        if not (chosen := choices > (1 - 1e-9) * widest[group]).any():
            break
        links.append(np.array([np.nonzero(chosen)[2], beside[chosen]]))
        pairs = np.concatenate(links, axis=1)
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
        group = csgraph.connected_components(graph, directed=False)[1].astype(int)
    return group


@kernel
def _gather(
    start: int,
    stop: int,
    planes: np.ndarray,
    places: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    for value in range(8 * start, min(8 * stop, len(planes))):  # Threads share no cache line.
        for n in range(len(places)):
            out[nodes[n], value] += weights[n] * planes[value, places[n]]


@kernel
def _scatter(
    start: int,
    stop: int,
    values: np.ndarray,
    places: np.ndarray,
    nodes: np.ndarray,
    planes: np.ndarray,
) -> None:
    for value in range(start, stop):
        for n in range(len(places)):
            planes[value, places[n]] = values[nodes[n], value] if nodes[n] >= 0 else 0.0
