"""Cut a flock's box into blocks of equal work, with few ghosts between them."""

import itertools
import math

import numpy as np

from kinpde.compute.blocks import THINNEST, all_splits, best_split
from kinpde.particles.box import Box

_NEIGHBOURS_PER_STEP = 40  # Summing so many costs as much as the rest of a particle's step.
_POINTS_PER_BIN = 16


def room_in_radii(sides: list[float], radius: float) -> list[int]:
    """A grid that can be cut wherever the box can be cut into blocks at least one radius wide."""
    return [THINNEST * max(1, int(min(side / radius, 1e9))) for side in sides]


def balanced_blocks(
    sample: np.ndarray, total: int, box: Box, axes: int, radius: float, ranks: int
) -> np.ndarray:
    """The bounds (rank, low or high, axis), which are infinite at the ends of the box.

    `sample` (axis, point) stands for `total` particles. The box is cut into slabs along x, each
    slab along y, and so on. The counts of parts go to the axes on which they cross the least work,
    so a band is cut across and not along.
    """
    room = room_in_radii(box.sides[:axes].tolist(), radius)
    usual = best_split(room, ranks)
    assert usual
    loads = np.vstack([sample, _work(sample, total, box, radius)])
    splits = [split for split in all_splits(room, ranks) if sorted(split) == sorted(usual)]
    return min((_blocks(loads, box, split, radius) for split in splits), key=lambda b: b[0])[1]


def _work(sample: np.ndarray, total: int, box: Box, radius: float) -> np.ndarray:
    """Each point's cost, from the density of a coarse bin about it."""
    dimensions, count = len(box.sides), max(1, sample.shape[1])
    side = max(radius, (_POINTS_PER_BIN * box.sides.prod() / count) ** (1 / dimensions))
    shape = np.clip(box.sides / side, 1, count).astype(int)
    places = np.clip((sample.T - box.lower) / box.sides, 0, 1 - 1e-12) * shape
    bins = np.ravel_multi_index(tuple(places.T.astype(int)), shape)
    density = np.bincount(bins)[bins] * (total / count) * (shape / box.sides).prod()
    ball = math.pi * radius**2 * (4 / 3 * radius if dimensions == 3 else 1)
    return 1 + density * ball / _NEIGHBOURS_PER_STEP


def _blocks(
    loads: np.ndarray, box: Box, split: tuple[int, ...], radius: float
) -> tuple[float, np.ndarray]:
    """The work within a radius of any side that is cut, and the bounds."""
    blocks, at_cuts = [(np.tile([[-np.inf], [np.inf]], len(box.sides)), loads)], 0.0
    for axis in np.flatnonzero(np.array(split) > 1):
        shares, parts = np.linspace(0, 1, split[axis] + 1), []
        for bounds, own in blocks:
            x, cuts = own[axis], box.lower[axis] + shares * box.sides[axis]
            if len(x):
                cuts[1:-1] = np.quantile(x, shares[1:-1], weights=own[-1], method="inverted_cdf")
            at_cuts += sum(own[-1] @ (np.abs(x - cut) < radius) for cut in cuts)
            for low, high in itertools.pairwise([-np.inf, *cuts[1:-1], np.inf]):
                parts.append((bounds.copy(), own[:, (x >= low) & (x < high)]))
                parts[-1][0][:, axis] = low, high
        blocks = parts
    return at_cuts, np.array([bounds for bounds, _ in blocks])
