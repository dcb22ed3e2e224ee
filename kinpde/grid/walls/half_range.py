"""The flux of `grid.macro.half_range` for the volumes along a wall.

Faces are treated as on the regular grid, so both agree on the mass that crosses the band's edge.
At a wall, the half of the equilibrium that heads into it comes back as its mirror image.
"""

import numpy as np

from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel, nested
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    fma,
    load,
    load_rows,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.grid.macro.fluxes import Flow
from kinpde.grid.macro.half_range import (
    FACE_ROWS,
    STATE_ROWS,
    add_moments,
    blend_direction,
    cross_face,
    describe_faces,
    describe_states,
    gci_direction,
    shock_share,
    weigh_modes,
)
from kinpde.grid.macro.moments import RESTING, HalfRangeMoments, MomentTables
from kinpde.grid.macro.stage import Stage
from kinpde.grid.macro.system import DensityTable
from kinpde.grid.walls.mesh import (
    ABOVE,
    AHEAD,
    AXIS,
    BEHIND,
    BELOW,
    COUNTED,
    Mesh,
    NodeStates,
    node_states,
)


def correct_shocks(
    states: NodeStates,
    mesh: Mesh,
    stage: Stage,
    table: DensityTable | None,
    moments: HalfRangeMoments,
) -> float:
    """Blend the kinetic flux into `states.new`, which HLL has filled.

    Returns the density that leaves through open sides, beyond what HLL's flux takes.
    """
    weights = _weigh_volumes(states.now, mesh)
    if not weights.any():
        return 0.0
    tables = moments.covering(states.now[:, 0], states.begun[:, 0])
    # What enters each volume: entry 0 is the mass beyond HLL's, and the rest are Fourier modes.
    gains = np.zeros((len(weights), tables.moments.shape[3]))
    lost = _cross_faces(states.now, mesh, stage, table, tables, weights, gains)
    _reflect_at_walls(states.now, mesh, stage, table, tables, weights, gains)
    _blend(states, mesh, stage, table, tables, weights, gains)
    return lost


@inline
def _across(values: np.ndarray, nodes: np.ndarray, n: int, axis: Lanes) -> Flow:
    """Eight nodes, with u along an axis and v along the other."""
    x = load_rows(values, nodes, n, 1)
    y = load_rows(values, nodes, n, 2)
    swapped = axis > 0.0
    return load_rows(values, nodes, n, 0), where(swapped, y, x), where(swapped, x, y), splat(0.0)


@nested
def _stencil(
    values: np.ndarray, faces: np.ndarray, n: int, spare: np.ndarray
) -> tuple[tuple[Flow, ...], Lanes]:
    """The four nodes about each of eight faces, and the faces' axes."""
    for lane in range(WIDTH):
        spare[lane] = faces[AXIS, n + lane]
    axis = load(spare, 0)
    return (
        _across(values, faces[BEHIND], n, axis),
        _across(values, faces[BELOW], n, axis),
        _across(values, faces[ABOVE], n, axis),
        _across(values, faces[AHEAD], n, axis),
    ), axis


@inline
def _facing_walls(values: np.ndarray, mesh: Mesh, n: int) -> Flow:
    """The nodes at eight walls, with u along the outward normal."""
    x = load(mesh.walls, (0, n))
    y = load(mesh.walls, (1, n))
    size = sqrt(fma(x, x, y * y)) + 1e-300
    return node_states(values, mesh.wall_nodes, n, x / size, y / size)


@kernel
def _weigh_volumes(values: np.ndarray, mesh: Mesh) -> np.ndarray:
    """A volume's weight is the largest share at its faces and walls. Other nodes have none."""
    weights = np.zeros(len(values))
    shares = np.zeros(WIDTH)
    for n in range(0, len(mesh.apertures), WIDTH):
        cells = _stencil(values, mesh.faces, n, shares)[0]
        store(shares, 0, shock_share(cells[0], cells[1], cells[2], cells[3]))
        for lane in range(WIDTH):
            for side in (BELOW, ABOVE):
                node = mesh.faces[side, n + lane]
                weights[node] = max(weights[node], shares[lane])
    for n in range(0, len(mesh.wall_nodes), WIDTH):
        own = _facing_walls(values, mesh, n)
        image = own[0], -own[1], own[2], own[3]
        store(shares, 0, shock_share(own, own, image, image))
        for lane in range(WIDTH):
            node = mesh.wall_nodes[n + lane]
            weights[node] = max(weights[node], shares[lane])
    weights[len(mesh.volumes) :] = 0.0
    return weights


@kernel
def _cross_faces(
    values: np.ndarray,
    mesh: Mesh,
    stage: Stage,
    table: DensityTable | None,
    tables: MomentTables,
    weights: np.ndarray,
    gains: np.ndarray,
) -> float:
    faces = mesh.faces
    described = scratch(1, FACE_ROWS)[0]
    modes = np.zeros(gains.shape[1])
    lost = 0.0
    for n in range(0, len(mesh.apertures), WIDTH):
        is_described = False
        for lane in range(WIDTH):
            below = faces[BELOW, n + lane]
            above = faces[ABOVE, n + lane]
            if not (weights[below] > 0 or weights[above] > 0):
                continue
            if not is_described:
                cells, axes = _stencil(values, faces, n, described[0])
                describe_faces(cells, axes, stage, table, described)
                is_described = True
            axis = faces[AXIS, n + lane]
            size = mesh.apertures[n + lane] * stage.courants[axis]
            modes[:] = 0.0
            modes[0] = cross_face(tables, described, lane, axis, size, stage.system.fastest, modes)
            lost += faces[COUNTED, n + lane] * (1 if below < len(mesh.volumes) else -1) * modes[0]
            for k in range(len(modes)):
                gains[below, k] -= modes[k]
                gains[above, k] += modes[k]
    return lost


@kernel
def _reflect_at_walls(
    values: np.ndarray,
    mesh: Mesh,
    stage: Stage,
    table: DensityTable | None,
    tables: MomentTables,
    weights: np.ndarray,
    gains: np.ndarray,
) -> None:
    """In the wall's frame θ becomes π − θ, so a mode c leaves and (−1)ᵏ c̄ returns."""
    described = scratch(1, STATE_ROWS)[0]
    modes = np.zeros(gains.shape[1])
    for n in range(0, len(mesh.wall_nodes), WIDTH):
        density, u, v, _ = _facing_walls(values, mesh, n)
        describe_states(density, u, v, table, described)
        for lane in range(WIDTH):
            node = mesh.wall_nodes[n + lane]
            normal = complex(mesh.walls[0, n + lane], mesh.walls[1, n + lane])
            area = abs(normal)
            if not (weights[node] > 0 and area > 0):
                continue
            modes[:] = 0.0
            add_moments(tables, 0, described, lane, stage.flight * area, modes)
            normal *= 1 / area
            phase = normal
            for k in range(1, len(modes) // 2):
                change = -2 * phase * (modes[2 * k] + 0j if k & 1 else 1j * modes[2 * k + 1])
                gains[node, 2 * k] += change.real
                gains[node, 2 * k + 1] += change.imag
                phase *= normal


@kernel
def _blend(
    states: NodeStates,
    mesh: Mesh,
    stage: Stage,
    table: DensityTable | None,
    tables: MomentTables,
    weights: np.ndarray,
    gains: np.ndarray,
) -> None:
    nodes = np.arange(len(weights))
    described = scratch(2, STATE_ROWS)  # now, and as the step began
    z = scratch(gains.shape[1] // 2 + 1, 2)
    root = scratch(1, 2)[0]
    new = states.new
    for n in range(0, len(mesh.volumes), WIDTH):
        if not any_lane(load(weights, n) > 0.0):
            continue
        for moment, values in enumerate((states.now, states.begun)):
            density, x, y, _ = _across(values, nodes, n, splat(0.0))
            describe_states(density, x, y, table, described[moment])
        for lane in range(WIDTH):
            node = n + lane
            if weights[node] > 0:
                modes = gains[node]
                for k in range(len(modes)):
                    modes[k] /= mesh.volumes[node]
                # The bound only removes round-off.
                new[node, 0] = max(0.0, new[node, 0] + modes[0] / (1 + stage.average))
                for moment in range(1 + stage.average):
                    add_moments(tables, RESTING, described[moment], lane, 1.0, modes)
                weigh_modes(tables, modes, described[0], lane, z)
        cos, sin = gci_direction(z)
        store(root, (0, 0), cos)
        store(root, (1, 0), sin)
        for lane in range(WIDTH):
            if weights[n + lane] > 0:
                blend_direction(new[n + lane, 1:], weights[n + lane], root[0, lane], root[1, lane])
