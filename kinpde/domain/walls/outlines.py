"""Polygons from sampled shapes. Both kinds go on unchanged for a little way past the box."""

from collections.abc import Callable
from typing import Any

import contourpy
import numpy as np
import shapely
from scipy import ndimage

_MARGIN = 8  # samples
_SMOOTHING = 2.0  # pixels along the outline


def _polygons(values: np.ndarray, adjust: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Where values (x, y) exceed ½. `adjust` takes a ring from indices to coordinates."""
    padded = np.pad(values, _MARGIN, "edge").T
    traced: Any = contourpy.contour_generator(z=padded, fill_type="OuterOffset").filled(0.5, np.inf)
    polygons = []
    for points, offsets in zip(*traced, strict=True):
        rings = [adjust(ring[:-1] - _MARGIN) for ring in np.split(points, offsets[1:-1])]
        if len(rings[0]) > 2:
            polygon = shapely.Polygon(rings[0], [ring for ring in rings[1:] if len(ring) > 2])
            polygons.append(shapely.make_valid(polygon).buffer(0))
    return shapely.union_all(polygons)


def outline_of(
    inside: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    is_inside: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Any:
    """Each corner is moved onto the true outline by bisection, so that the normals are true."""

    def coordinates(index: np.ndarray) -> np.ndarray:
        lines = zip(index.T, (x, y), strict=True)
        return np.array([np.interp(i, np.arange(len(nodes)), nodes) for i, nodes in lines])

    def adjust(ring: np.ndarray) -> np.ndarray:
        low, high = coordinates(np.floor(ring + 1e-6)), coordinates(np.ceil(ring - 1e-6))
        first = is_inside(*low)
        for _ in range(40):
            same = is_inside(*(middle := (low + high) / 2)) == first
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        beyond = ring - np.clip(ring, 0, np.array(inside.shape) - 1)
        return low.T + beyond * [x[2] - x[1], y[2] - y[1]]

    return _polygons(inside * 1.0, adjust).simplify(1e-7 * (x[2] - x[1]))


def outline_of_picture(brightness: np.ndarray, lower: list[float], sides: list[float]) -> Any:
    """The outline is smoothed along itself. That removes the pixels' steps and keeps thin lines."""
    pixel = np.divide(sides, brightness.shape)

    def adjust(ring: np.ndarray) -> np.ndarray:
        smooth = ndimage.gaussian_filter1d(ring, min(_SMOOTHING, len(ring) / 20), 0, mode="wrap")
        return lower + (smooth + 0.5) * pixel

    return _polygons(brightness, adjust).simplify(0.002 * pixel.min())
