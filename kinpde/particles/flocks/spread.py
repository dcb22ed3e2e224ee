"""A flock over several ranks: blocks of equal load, migration, and ghosts."""

import itertools

import numpy as np

from kinpde.compute.jit import kernel
from kinpde.compute.ranks import Ranks
from kinpde.particles.box import OPEN, PERIODIC, Box
from kinpde.particles.flocks.balance import balanced_blocks

_STEPS_BETWEEN_BALANCING = 50
_SAMPLE, _SAMPLE_EACH = 20_000, 400  # particles that choose the cuts: at least, and per rank
GHOST = -1.0  # in place of an identity


class Spread:
    """A rank's `box` is its block with a rim of one radius, where periodic images are shifted."""

    def __init__(self, box: Box, axes: int, radius: float, ranks: Ranks) -> None:
        self._whole, self._radius, self._ranks, self._steps = box, radius, ranks, 0
        self._axes = axes

    def is_balancing_due(self) -> bool:
        """Counts one step."""
        self._steps += 1
        return self._steps % _STEPS_BETWEEN_BALANCING == 1

    def balance(self, position: np.ndarray, total: int) -> None:
        """Choose the blocks anew from a sample of the positions (axis, particle)."""
        whole, radius, size = self._whole, self._radius, self._ranks.size
        stride = 1 + total // max(_SAMPLE, _SAMPLE_EACH * size)
        sample = np.nan_to_num(np.hstack(self._ranks.gather(position[:, ::stride])))
        self._blocks = balanced_blocks(sample, total, whole, self._axes, radius, size)
        cut = np.isfinite(self._blocks).any(axis=(0, 1))
        closed = np.clip(self._blocks, whole.lower, whole.lower + whole.sides)
        wraps = cut & (whole.kinds == PERIODIC)
        rims = np.where(wraps, closed, self._blocks) + np.array([[-radius], [radius]])
        turns = itertools.product(*([0, -1, 1] if wrap else [0] for wrap in wraps))
        self._shifts = np.array(list(turns)) * whole.sides
        self._rims = rims[:, None] - self._shifts[:, None]  # (rank, shift, low or high, axis)
        own, margin = closed[self._ranks.rank], radius * cut
        self.box = Box(
            own[0] - margin, own[1] - own[0] + 2 * margin, np.where(cut, OPEN, whole.kinds)
        )
        inner = np.where(wraps, own, self._blocks[self._ranks.rank])
        self._interior = inner + np.array([[radius], [-radius]])

    def exchange(self, planes: np.ndarray, count: int) -> tuple[int, list[np.ndarray]]:
        """Send particles to their owners, however far, and ghosts to whoever can see them.

        Returns how many stay at the front of `planes`, and the planes that have arrived.
        """
        n, me = len(self._whole.sides), self._ranks.rank
        edge = np.empty(count, np.int64)
        edge = edge[: _near_the_edge(planes, count, self._interior, edge)]
        near, outgoing, leaving = planes[:, edge], {}, np.zeros(len(edge), bool)
        low, high = near[:n].min(axis=1, initial=np.inf), near[:n].max(axis=1, initial=-np.inf)
        touched = ((self._rims[:, :, 0] <= high) & (self._rims[:, :, 1] >= low)).all(axis=2)
        for rank in np.flatnonzero(touched.any(axis=1)).tolist():
            owned, parts = _within(near, self._blocks[rank]), []
            if rank != me:
                leaving |= owned
                parts.append(near[:, owned])
            for image in np.flatnonzero(touched[rank]):
                ghosts = near[:, _within(near, self._rims[rank, image]) & (~owned | bool(image))]
                ghosts[:n] += self._shifts[image][:, None]
                ghosts[-1] = GHOST
                parts.append(ghosts)
            if (message := np.hstack(parts)).size:
                outgoing[rank] = message
        arrived = self._ranks.deliver(outgoing)
        count = remove_columns(planes, count, edge[leaving])
        return count, [values.reshape(len(planes), -1) for values in arrived]


@kernel
def _within(planes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    inside = np.ones(planes.shape[1], np.bool_)
    for axis in range(bounds.shape[1]):
        for i in range(len(inside)):
            inside[i] &= (planes[axis, i] >= bounds[0, axis]) & (planes[axis, i] < bounds[1, axis])
    return inside


@kernel
def _near_the_edge(planes: np.ndarray, count: int, interior: np.ndarray, out: np.ndarray) -> int:
    """A particle that is not finite counts as inside, and stays for its rank to report."""
    outside, found = np.zeros(count, np.bool_), 0
    for axis in range(interior.shape[1]):
        x, low, high = planes[axis], interior[0, axis], interior[1, axis]
        for i in range(count if low > -np.inf or high < np.inf else 0):
            outside[i] |= (x[i] <= low) | (x[i] >= high)
    for i in range(count):
        if outside[i]:
            out[found] = i
            found += 1
    return found


@kernel
def remove_columns(planes: np.ndarray, count: int, columns: np.ndarray) -> int:
    """Fill these increasing columns from the end. Returns how many are left."""
    for i in columns[::-1]:
        count -= 1
        for quantity in range(len(planes)):
            planes[quantity, i] = planes[quantity, count]
    return count


def drop_ghosts(planes: np.ndarray, sums: np.ndarray, count: int) -> int:
    """Returns how many particles are left at the front of both arrays."""
    ghosts = np.flatnonzero(planes[-1, :count] == GHOST)
    remove_columns(sums, count, ghosts)
    return remove_columns(planes, count, ghosts)
