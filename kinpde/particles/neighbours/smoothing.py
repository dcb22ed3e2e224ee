"""Gaussian densities in O(N): bin, convolve, interpolate."""

import itertools

import numpy as np
from scipy import ndimage
from scipy.spatial import distance

from kinpde.compute.jit import kernel

_NODES_PER_WIDTH = 8
_REACH = 3  # widths; the Gaussian is 1e-4 there
_LARGEST_GRID = 2**19


def gaussian_mean(places: np.ndarray, points: np.ndarray, width: float) -> np.ndarray:
    """At each place, the mean of exp(−|x − y|²/width²) over the points y, or 0 if there are none.

    Both arrays are (item, axis). The error is below 0.005 per axis even if all points coincide.
    """
    return _gaussian_sum(places, points, width) / max(1, len(points))


def _gaussian_sum(places: np.ndarray, points: np.ndarray, width: float) -> np.ndarray:
    low, high = places.min(axis=0) - _REACH * width, places.max(axis=0) + _REACH * width
    points, spacing = (
        points[((points >= low) & (points <= high)).all(axis=1)],
        width / _NODES_PER_WIDTH,
    )
    shape = np.ceil((high - low) / spacing) + 1
    # A node of the grid costs about as much as five pairs, and so does binning a point.
    if len(places) * len(points) <= 5 * (min(shape.prod(), _LARGEST_GRID) + len(points)):
        return np.exp(-distance.cdist(places, points, "sqeuclidean") / width**2).sum(axis=1)
    if shape.prod() > _LARGEST_GRID:  # Places far apart get grids of their own.
        values = np.empty(len(places))
        for half in np.array_split(np.argsort(places[:, shape.argmax()]), 2):
            values[half] = _gaussian_sum(places[half], points, width)
        return values
    grid = np.zeros(shape.astype(int))
    corners = np.array(list(itertools.product((0, 1), repeat=len(low))))
    _deposit(points, low, spacing, np.array(grid.shape), corners, grid.reshape(-1))
    # Linear binning and interpolation each add a variance of 1/6 on average; take it out here.
    variance = _NODES_PER_WIDTH**2 / 2
    grid = ndimage.gaussian_filter(grid, np.sqrt(variance - 1 / 3), mode="constant", truncate=4.5)
    values = ndimage.map_coordinates(grid, ((places - low) / spacing).T, order=1)
    return np.minimum(len(points), values * (2 * np.pi * variance) ** (len(low) / 2))


@kernel
def _deposit(
    points: np.ndarray,
    low: np.ndarray,
    spacing: float,
    shape: np.ndarray,
    corners: np.ndarray,
    grid: np.ndarray,
) -> None:
    place = np.empty(len(low))
    for i in range(len(points)):
        for axis in range(len(low)):
            place[axis] = (points[i, axis] - low[axis]) / spacing
            if not 0.0 <= place[axis] < shape[axis] - 1:
                break
        else:
            for corner in range(len(corners)):
                node, share = 0, 1.0
                for axis in range(len(low)):
                    index = int(place[axis]) + corners[corner, axis]
                    node, share = node * shape[axis] + index, share * (1 - abs(place[axis] - index))
                grid[node] += share
