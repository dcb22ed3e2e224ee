"""The neighbourhood of an agent as weights on cells."""

import math

import numpy as np
from scipy import ndimage, optimize

from kinpde.domain.box import Domain


def disk_stencil(domain: Domain, radius: float) -> np.ndarray:
    """The share of a disk's area in each cell around its centre.

    A 1D problem is uniform in y, so its cells are strips and the weight follows the chord. Along
    each axis the disk is stretched until the shares have the true variance R²/4. That variance
    over ε diffuses the direction, so its error of order Δx² would grow as ε falls.
    """
    radii = [_matched_radius(radius / step) for step in domain.spacing]
    # No axis reaches further than the longest way across the domain.
    reach = [min(math.ceil(r - 0.5), n) for r, n in zip(radii, domain.cells, strict=True)]
    return _shares(radii, reach)


def _matched_radius(radius: float) -> float:
    """In cells, the radius of a disk whose shares have the variance of one of `radius`."""

    def excess(trial: float) -> float:
        reach = math.ceil(trial - 0.5)
        return _shares([trial], [reach]) @ np.arange(-reach, reach + 1) ** 2 - radius**2 / 4

    if radius > 1e4:
        return radius
    return optimize.brentq(excess, max(0.5, radius - 1), radius + 1, xtol=1e-14)


def _shares(radii: list[float], reach: list[int]) -> np.ndarray:
    edges = [(np.arange(-n, n + 2) - 0.5) / r for n, r in zip(reach, radii, strict=True)]
    x, y = np.meshgrid(edges[0], edges[1] if edges[1:] else [-1.0, 1.0], indexing="ij")

    def under_arc(x: np.ndarray) -> np.ndarray:
        return (x * np.sqrt(1 - x**2) + np.arcsin(x)) / 2

    # The signed area of the unit disk inside the rectangle from the origin to (x, y).
    width, height = np.minimum(np.abs(x), 1), np.minimum(np.abs(y), 1)
    straight = np.minimum(width, np.sqrt(1 - height**2))
    corner = np.sign(x * y) * (straight * height + under_arc(width) - under_arc(straight))
    shares = np.diff(np.diff(corner, axis=0), axis=1) / math.pi
    return shares if len(radii) == 2 else shares[:, 0]


def ball_stencil(domain: Domain, radius: float) -> np.ndarray:
    """The same for a ball in three dimensions, from sample points in each cell.

    Second differences then give each axis the true variance R²/5.
    """
    radii = np.divide(radius, domain.spacing)
    reach = np.minimum(np.ceil(radii + 0.5), domain.cells).astype(int)
    samples = np.clip((2 ** (21 / domain.ndim) / (2 * reach + 1)).astype(int), 1, 63) | 1
    lines = [
        (np.arange(n * (2 * k + 1)) - n * (2 * k + 1) // 2) / (n * r)  # even to the last bit
        for n, k, r in zip(samples, reach, radii, strict=True)
    ]
    left = 1 - sum(x**2 for x in np.ix_(*lines))
    depth = (left > 0) * np.abs(left) ** ((3 - domain.ndim) / 2)  # through the axes that it lacks
    shares = depth.reshape(np.c_[2 * reach + 1, samples].ravel()).sum(
        tuple(range(1, 2 * domain.ndim, 2))
    )
    if (radii + 0.5 > domain.cells).any():  # The box cuts the ball off.
        return (
            shares
            * [4 / 3, 2 * math.pi / 3, 4 * math.pi / 3][domain.ndim - 1] ** -1
            / np.prod(samples * radii)
        )
    shares /= shares.sum()
    for axis, (k, r) in enumerate(zip(reach, radii, strict=True)):
        variance = (np.moveaxis(shares, axis, -1) @ np.arange(-k, k + 1) ** 2).sum()
        shares += (r**2 / 5 - variance) / 2 * ndimage.correlate1d(shares, [1, -2, 1], axis)
    return shares
