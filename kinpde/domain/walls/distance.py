"""The distance from the walls, for agents that avoid them."""

import itertools

import numpy as np
from scipy import ndimage, spatial

from kinpde.domain.box import Domain
from kinpde.domain.walls.arena import Arena, subdivided

_FEWEST_NODES, _MOST_NODES = 256, 1024


class WallDistance:
    """(reach − d)₊ ∇d, with d the distance from the nearest wall or closed side of the box.

    It is exact on a fine grid of its own, and bilinear between the nodes.
    """

    def __init__(self, arena: Arena, reach: float) -> None:
        domain = arena.domain
        counts = np.clip(np.ceil(16 * np.array(domain.sides) / reach), _FEWEST_NODES, _MOST_NODES)
        self._lower, self._step = np.array(domain.lower), domain.sides / counts
        nodes = self._lower + self._step * np.indices((counts + 1).astype(int)).reshape(2, -1).T
        self._values = np.zeros((2, *(counts + 1).astype(int)))
        pieces = subdivided(arena.pieces()[0], self._step.min())[0]
        shifts = [
            [0, -side, side][: 1 + 2 * domain.wraps(n)] for n, side in enumerate(domain.sides)
        ]
        pieces = np.concatenate([pieces + shift for shift in itertools.product(*shifts)])
        if not len(pieces):
            return
        tree = spatial.KDTree(pieces.mean(axis=1))
        nearest = tree.query(nodes, distance_upper_bound=reach + self._step.max())[1]
        near = nearest < len(pieces)
        start, span = pieces[nearest[near], 0], np.diff(pieces[nearest[near]], axis=1)[:, 0]
        offset = nodes[near] - start
        offset -= np.clip((offset * span).sum(1) / (span**2).sum(1), 0, 1)[:, None] * span
        size, normal = np.hypot(*offset.T), span[:, ::-1] * [-1, 1] / np.hypot(*span.T)[:, None]
        # Behind a wall the field goes on as it was at the wall.
        apart = arena.contains(nodes[near]) & (size > self._step.min())
        direction = np.where(apart[:, None], offset / np.maximum(size, 1e-300)[:, None], normal)
        depth = np.maximum(
            0, reach - np.where(apart, size, np.maximum(0, (offset * normal).sum(1)))
        )
        self._values.reshape(2, -1)[:, near] = depth * direction.T

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """At points (axis, ...), in the same shape."""
        index = ((points.T - self._lower) / self._step).T
        return np.array(
            [ndimage.map_coordinates(v, index, order=1, mode="nearest") for v in self._values]
        )


def from_sides(domain: Domain, reach: float, points: np.ndarray) -> np.ndarray:
    """The same, exactly, for a box with no walls inside it."""
    push, least = np.zeros(points.shape), np.full(points.shape[1:], reach)
    for axis, high, boundary in domain.each_side():
        if boundary.closed and not domain.wraps(axis):
            distance = (
                domain.upper[axis] - points[axis] if high else points[axis] - domain.lower[axis]
            )
            # Half way between two sides, neither wins.
            nearer, tied = (
                distance < least - 1e-12 * reach,
                np.abs(distance - least) <= 1e-12 * reach,
            )
            push *= np.where(nearer, 0.0, np.where(tied, 0.5, 1.0))
            push[axis] += (1 - 2 * high) * (reach - distance) * (nearer + 0.5 * tied)
            least = np.minimum(least, distance)
    return push
