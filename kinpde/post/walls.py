"""Walls in figures. They are drawn from the stored `open_fraction`, so no picture is needed."""

import json
from typing import Any

import numpy as np

from kinpde.errors import InputError
from kinpde.post.runs import domain_of
from kinpde.store.reader import Result

_VISIBLE = 0.2  # Less of a cell than this is covered by the wall's drawing.


def in_the_open(result: Result, values: np.ndarray) -> np.ndarray:
    """Means over whole cells as means over their open parts. Slivers take their neighbours'."""
    if "open_fraction" not in result:
        return values
    from scipy import ndimage

    fraction = result["open_fraction"]
    if (fraction < _VISIBLE).all():
        return values
    nearest = ndimage.distance_transform_edt(
        fraction < _VISIBLE, return_distances=False, return_indices=True
    )
    return (values / np.maximum(fraction, _VISIBLE))[tuple(nearest)]


def draw_walls(ax: Any, result: Result) -> None:
    """Cover what agents cannot reach: exactly, or else as the cells know it."""
    if "open_fraction" not in result:
        return
    import shapely
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    domain, style = domain_of(result), {"zorder": 3}
    try:
        if " ".join(domain.pictures()) != json.loads(result.attrs["inputs"]).get(
            "wall_pictures", ""
        ):
            raise InputError("the picture has changed")
        solid = shapely.box(*domain.lower, *domain.upper).difference(domain.arena.region)
    except InputError:
        x, y = (
            [low, *c, high]
            for low, c, high in zip(
                domain.lower, domain.centres().values(), domain.upper, strict=True
            )
        )
        ax.contourf(
            x, y, np.pad(result["open_fraction"], 1, "edge").T, [-1, 0.5], colors="0.85", **style
        )
        return
    for part in shapely.get_parts(solid):
        rings = shapely.get_rings(shapely.geometry.polygon.orient(part)) if part.area else ()
        paths = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
        ax.add_patch(
            PathPatch(Path.make_compound_path(*paths), fc="0.85", ec="0.2", lw=0.5, **style)
        )
