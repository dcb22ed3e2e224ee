"""The rule of `grid.macro.rebound` for the volumes along a wall.

Faces and walls count by their areas A, so a volume is blocked by the share Ω·b/Σ A ((Ω·n)⁺)². A
wall holds back all that heads into it.

The tip of a sharp corner is one volume, whose two walls have been summed into one. A crowd there
can head along that mean wall, and so meet neither a wall nor a face. It is sent out of the tip.
"""

import math

import numpy as np

from kinpde.compute.jit import kernel, leaf
from kinpde.grid.macro.rebound import BLOCKED, SPIKE, held_back, reflect
from kinpde.grid.walls.mesh import ABOVE, AXIS, BELOW, Mesh

# In a tip, Σ A ((Ω·n)⁺)² is below this share of what a cell of that size has.
_DEAD_END = 0.4


@kernel
def find_stuck(values: np.ndarray, mesh: Mesh, obstacles: np.ndarray) -> None:
    """Fill `obstacles` (volume, axis), with zeros for the volumes that are free."""
    count = len(obstacles)
    outgoing = np.zeros(count)
    # Along an axis on which it has no open face, a volume counts as a spike.
    thinnest = np.full((count, 2), -1.0)
    normals = np.zeros((count, 2))  # of the mean walls
    obstacles[:] = 0.0
    for face in range(len(mesh.apertures)):
        axis = mesh.faces[AXIS, face]
        area = mesh.apertures[face] * mesh.face_areas[axis]
        for side in range(2):
            node = mesh.faces[BELOW + side, face]
            other = mesh.faces[ABOVE - side, face]
            if node >= count or not (area > 0 and values[node, 0] > 0):
                continue
            if not 0 <= thinnest[node, axis] < values[other, 0]:
                thinnest[node, axis] = values[other, 0]
            sense = 1 - 2 * side
            outward = max(0.0, sense * values[node, 1 + axis])
            opposing = -sense * values[other, 1 + axis] * values[other, 0] / values[node, 0]
            obstacles[node, axis] += area * sense * held_back(outward, opposing)
            outgoing[node] += area * outward**2
    for wall, node in enumerate(mesh.wall_nodes):
        x = mesh.walls[0, wall]
        y = mesh.walls[1, wall]
        normals[node, 0] += x
        normals[node, 1] += y
        into = x * values[node, 1] + y * values[node, 2]
        if into > 0:
            outward = into / math.hypot(x, y)
            obstacles[node, 0] += x * outward
            obstacles[node, 1] += y * outward
            outgoing[node] += into * outward
    for node in range(count):
        blocked = obstacles[node, 0] * values[node, 1] + obstacles[node, 1] * values[node, 2]
        spike = values[node, 0] > SPIKE * max(thinnest[node, 0], thinnest[node, 1])
        usual = min(1.0, mesh.volumes[node]) * min(mesh.face_areas[0], mesh.face_areas[1])
        size = math.hypot(normals[node, 0], normals[node, 1])
        if spike and size > 0 and outgoing[node] < _DEAD_END * usual:
            # The mirror that takes Ω to the wall's inward normal
            for axis in range(2):
                obstacles[node, axis] = values[node, 1 + axis] + normals[node, axis] / size
        elif not (spike and blocked > BLOCKED * outgoing[node]):
            obstacles[node] = 0.0


@leaf
def turn_back(values: np.ndarray, obstacles: np.ndarray) -> None:
    """Reflect the volumes that still head into their obstacle."""
    for node in range(len(obstacles)):
        reflect(values[node, 1:], obstacles[node])
