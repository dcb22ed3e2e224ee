"""The part of the box that agents can reach, and the straight pieces of wall around it."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from kinpde.domain.box import Domain
from kinpde.errors import InputError, NoticeText


class Arena:
    """`region` is a Shapely geometry. Where space is unbounded, it reaches far beyond the box."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.size = domain, max(domain.sides)
        self.grain = 4 * np.spacing(np.abs([domain.lower, domain.upper]).max())  # of round-off
        far = np.array([1e6 * self.size * (entry == "unbounded") for entry in domain.boundary])
        self._corners = np.array([domain.lower - far, domain.upper + far])
        self.region, self._diffuse = shapely.box(*self._corners.ravel()), []
        for number, wall in enumerate(domain.walls or ()):
            shape = wall.inside(domain)
            combine = shapely.intersection if wall.keep == "inside" else shapely.difference
            self.region = _areas(combine(self.region, shape))
            if not self.region.intersection(self._box()).area > 1e-12 * self.size**2:
                raise InputError(f"domain.walls.{number}: with this {wall.shape}, no room is left")
            if wall.kind == "diffuse":
                self._diffuse.append(shape.boundary)
        shapely.prepare(self.region)

    def _box(self, margin: float = 0.0) -> Any:
        return shapely.box(
            *np.r_[np.subtract(self.domain.lower, margin), np.add(self.domain.upper, margin)]
        )

    def contains(self, points: np.ndarray) -> np.ndarray:
        """For points (point, axis); one that lies on a wall counts."""
        return shapely.intersects_xy(self.region, points[:, 0], points[:, 1])

    @cached_property
    def _outline(self) -> tuple[np.ndarray, np.ndarray]:
        """All pieces (piece, end, axis) with the room on their left, and the side that each is on.

        That is 2 · axis + high, or −1 for a wall.
        """
        parts = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(self.region)]
        points, ring = shapely.get_coordinates(shapely.get_rings(parts), return_index=True)
        pieces = np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]
        pieces = pieces[(pieces[:, 0] != pieces[:, 1]).any(axis=1)]
        sides = np.full(len(pieces), -1)
        for axis, high, _ in self.domain.each_side():
            offsets = np.abs(pieces[..., axis] - self._corners[int(high), axis])
            sides[(offsets < 1e-12 * self.size + self.grain).all(axis=1)] = 2 * axis + high
        return pieces, sides

    def pieces(self, with_sides: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The walls' pieces, with the closed sides of the box, and whether each is diffuse."""
        (outline, sides), domain = self._outline, self.domain
        found = [outline[sides < 0]]
        diffuse = [self.is_diffuse(found[0].mean(axis=1))]
        for axis, high, boundary in domain.each_side():
            own = outline[sides == 2 * axis + high]
            if domain.wraps(axis):  # It is a wall where the opposite side is shut.
                own = _uncovered(own, outline[sides == 2 * axis + (not high)], 1 - axis)
            elif not (boundary.closed and with_sides):
                continue
            found.append(own)
            diffuse.append(np.full(len(own), boundary.name == "diffuse"))
        return np.concatenate(found), np.concatenate(diffuse)

    def is_diffuse(self, points: np.ndarray) -> np.ndarray:
        """Whether points (point, axis) of the outline lie on a diffuse wall."""
        if not (self._diffuse and len(points)):
            return np.zeros(len(points), bool)
        lines = shapely.union_all(self._diffuse)
        shapely.prepare(lines)
        return shapely.dwithin(lines, shapely.points(points), 1e-9 * self.size + self.grain)

    def checks(self, spacing: list[float]) -> Iterator[NoticeText]:
        """A notice for a wall or a gap that cells of this size cannot hold."""
        step, region = 0.49 * max(spacing), self.region.simplify(1e-3 * min(spacing))
        for what, shape in (("wall", self._box(8 * step).difference(region)), ("gap", region)):
            thick = shape.buffer(-step, join_style="mitre").buffer(
                1.05 * step, join_style="mitre", mitre_limit=20
            )
            for part in shapely.get_parts(shape.difference(thick)):
                if part.length > 8 * step or (part.area and not part.intersects(thick)):
                    x, y = part.representative_point().coords[0]
                    yield NoticeText(
                        "thin_wall" if what == "wall" else "thin_gap",
                        f"a {what} near ({x:.3g}, {y:.3g}) is thinner than a cell, so the grid "
                        "does not resolve it; raise domain.cells",
                    )
                    break


def _areas(geometry: Any) -> Any:
    """Without the lines and points that touching shapes leave."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon([part for part in parts if part.area > 0])


def _uncovered(pieces: np.ndarray, others: np.ndarray, along: int) -> np.ndarray:
    """The parts of some pieces on one side whose coordinates `along` it no other piece has."""
    spans, found = np.sort(others[..., along], axis=1), []
    for piece in pieces:
        low, high = np.sort(piece[:, along])
        cuts = np.unique(np.clip(np.r_[low, high, spans.ravel()], low, high))
        for pair in pairwise(cuts):
            if not ((spans[:, 0] <= np.mean(pair)) & (np.mean(pair) <= spans[:, 1])).any():
                found.append(piece.copy())
                found[-1][:, along] = pair if piece[0, along] < piece[1, along] else pair[::-1]
    return np.reshape(found, (-1, 2, 2))


def subdivided(pieces: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Pieces cut to at most this length, and the piece that each came from."""
    spans = pieces[:, 1] - pieces[:, 0]
    counts = np.ceil(np.hypot(*spans.T) / length).astype(int)
    source = np.repeat(np.arange(len(pieces)), counts)
    number = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
    shares = (number[:, None] + np.arange(2)) / counts[source, None]
    return pieces[source, :1] + shares[..., None] * spans[source, None], source
