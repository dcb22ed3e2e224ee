"""The band along the walls, laid out for the kernels of the macroscopic system."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kinpde.compute.functions import turn
from kinpde.compute.jit import inline
from kinpde.compute.lanes import WIDTH, Lanes, load_rows, splat
from kinpde.grid.macro.fluxes import Flow
from kinpde.grid.walls.band import Band

# The rows of `Mesh.faces`: four nodes, the axis, and whether this rank counts what leaves there
BEHIND, BELOW, ABOVE, AHEAD, AXIS, COUNTED = range(6)


class Mesh(NamedTuple):
    """Faces and walls are padded to whole groups of lanes, with ones of no size."""

    volumes: np.ndarray  # of the first nodes; the others are only read
    faces: np.ndarray  # (6, face)
    apertures: np.ndarray
    wall_nodes: np.ndarray
    walls: np.ndarray  # (axis, wall): outward areas over the volume of a whole cell
    face_areas: np.ndarray  # of a whole face across each axis, likewise


class NodeStates(NamedTuple):
    """Each holds ρ and Ω: (node, 3)."""

    now: np.ndarray
    begun: np.ndarray  # as the step began
    new: np.ndarray  # after the stage


def lane_mesh(band: Band, spacing: Sequence[float], thickness: float) -> Mesh:
    """The mesh of this rank's part of a band, which was merged to this `thickness`."""
    narrowing = _narrowing(band, thickness)
    apertures = band.apertures * narrowing[band.faces[:, [BELOW, ABOVE]]].min(axis=1)
    walls = band.walls * narrowing[band.wall_nodes, None] / spacing
    more_faces = (0, -len(band.faces) % WIDTH)
    more_walls = (0, -len(band.walls) % WIDTH)
    return Mesh(
        band.volumes,
        np.pad(band.faces.T, [(0, 0), more_faces]).copy(),
        np.pad(apertures, more_faces),
        np.pad(band.wall_nodes, more_walls),
        np.pad(walls.T, [(0, 0), more_walls]).copy(),
        1 / np.array(spacing),
    )


def _narrowing(band: Band, thickness: float) -> np.ndarray:
    """The factor on each node's faces and walls that keeps it from emptying within a step.

    It is 1 except in a sliver between a wall and an open side, which has no neighbour to join.
    """
    widths = np.zeros((2, 2, band.nodes))
    for side in (0, 1):
        np.add.at(widths[side], (band.faces[:, AXIS], band.faces[:, BELOW + side]), band.apertures)
    needed = thickness * np.hypot(*widths.max(axis=0))[: band.count]
    factors = np.ones(band.nodes)
    thin = np.flatnonzero(band.volumes < (1 - 1e-9) * needed)
    factors[thin] = band.volumes[thin] / needed[thin]
    return factors


@inline
def node_states(values: np.ndarray, nodes: np.ndarray, n: int, cos: Lanes, sin: Lanes) -> Flow:
    """Eight nodes, with u along (cos, sin)."""
    u, v = turn(load_rows(values, nodes, n, 1), load_rows(values, nodes, n, 2), cos, -sin)
    return load_rows(values, nodes, n, 0), u, v, splat(0.0)
