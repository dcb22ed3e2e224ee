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


def lane_mesh(band: Band, spacing: Sequence[float]) -> Mesh:
    """The mesh of this rank's part of the band."""
    more_faces = (0, -len(band.faces) % WIDTH)
    more_walls = (0, -len(band.walls) % WIDTH)
    return Mesh(
        band.volumes,
        np.pad(band.faces.T, [(0, 0), more_faces]).copy(),
        np.pad(band.apertures, more_faces),
        np.pad(band.wall_nodes, more_walls),
        np.pad((band.walls / spacing).T, [(0, 0), more_walls]).copy(),
        1 / np.array(spacing),
    )


@inline
def node_states(values: np.ndarray, nodes: np.ndarray, n: int, cos: Lanes, sin: Lanes) -> Flow:
    """Eight nodes, with u along (cos, sin)."""
    u, v = turn(load_rows(values, nodes, n, 1), load_rows(values, nodes, n, 2), cos, -sin)
    return load_rows(values, nodes, n, 0), u, v, splat(0.0)
