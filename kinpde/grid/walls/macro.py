"""The macroscopic system beside curved walls. A wall is a Riemann problem with the mirror image."""

import numpy as np

from kinpde.compute.functions import scratch, turn
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    fma,
    load,
    padded,
    splat,
    sqrt,
    store,
)
from kinpde.grid.field import Field
from kinpde.grid.macro.fluxes import Flow, hlle, relaxed, roe, toward
from kinpde.grid.macro.moments import HalfRangeMoments
from kinpde.grid.macro.stage import Stage
from kinpde.grid.macro.system import DensityTable
from kinpde.grid.walls.band import Band
from kinpde.grid.walls.half_range import correct_shocks
from kinpde.grid.walls.mesh import Mesh, NodeStates, lane_mesh, node_states
from kinpde.grid.walls.rebound import find_stuck, turn_back

# Volumes this thick keep a positive density at the step of order 2. Order 1 steps twice as far.
_THICKNESS = 0.36


class MacroWalls:
    """Works out the band before a stage of the relaxation scheme, and writes it after."""

    def __init__(
        self, field: Field, flux: str, limited: bool, moments: HalfRangeMoments | None
    ) -> None:
        self._field = field
        thickness = _THICKNESS * (2 - limited)
        self._band = band = Band(field, thickness, 1)
        self._mesh = lane_mesh(band, field.domain.spacing, thickness)
        self._roe = flux == "roe"
        self._moments = moments
        self._states = NodeStates(*np.zeros((3, padded(band.nodes), 3)))
        # Per volume, what it is stuck against
        self._obstacles = np.zeros((band.count, 2)) if flux == "half_range" else None
        self.stuck = 0.0  # the mass that last rebounded, over the volume of a cell
        self.regular = np.ones(field.data.shape[1:])  # 0 where this class decides
        marks = field.companion()
        marks.flat[0, band.cells] = 1.0
        marks.fill_ghosts()
        self.regular -= marks.data[0]

    def merge(self) -> None:
        """Give the cells of each volume one state, so that both kernels see the same."""
        band = self._band
        values = self._states.now
        band.gather(self._field.flat, values)
        values[:, 1:] /= (
            np.sqrt(np.einsum("ij,ij->i", values[:, 1:], values[:, 1:]))[:, None] + 1e-300
        )
        band.scatter(values, self._field.flat)

    def prepare(self, stage: Stage, table: DensityTable | None) -> float:
        """Returns the density that leaves the band through open sides."""
        states = self._states
        self._band.gather(self._field.flat, states.now)
        if not stage.average:
            states.begun[...] = states.now
            if self._obstacles is not None:
                find_stuck(states.now, self._mesh, self._obstacles)
        lost = _advance(states, self._mesh, stage, table, self._roe)
        if self._moments:
            lost += correct_shocks(states, self._mesh, stage, table, self._moments)
        return lost

    def apply(self, out: np.ndarray, last: bool) -> None:
        """Overwrite the band in a stage's result. Stuck volumes rebound after the `last` one."""
        if last and self._obstacles is not None:
            turn_back(self._states.new, self._obstacles)
            self.stuck = 0.0
            if self._obstacles.any():
                shares = self._obstacles.any(axis=1) * self._band.volumes * self._band.answers
                self.stuck = float(shares @ self._states.new[: len(shares), 0])
        self._band.scatter(self._states.new, out.reshape(3, -1))


@inline
def _keep(flux: Flow, size: Lanes, cos: Lanes, sin: Lanes, out: np.ndarray) -> None:
    x, y = turn(flux[1], flux[2], cos, sin)
    store(out, (0, 0), size * flux[0])
    store(out, (1, 0), size * x)
    store(out, (2, 0), size * y)


@kernel
def _advance(
    states: NodeStates, mesh: Mesh, stage: Stage, table: DensityTable | None, use_roe: bool
) -> float:
    values, begun, new = states
    volumes, faces, apertures, wall_nodes, walls, _ = mesh
    s, courants, flight, limited, average = stage
    change, work, lost, rows = np.zeros(values.shape), scratch(1, 3)[0], 0.0, np.arange(len(values))
    for n in range(0, len(apertures), WIDTH):
        for lane in range(WIDTH):
            work[0, lane] = faces[4, n + lane]
        sin = load(work, (0, 0))
        cos = 1.0 - sin
        left, right = (
            node_states(values, faces[1], n, cos, sin),
            node_states(values, faces[2], n, cos, sin),
        )
        if limited:
            behind, ahead = (
                node_states(values, faces[0], n, cos, sin),
                node_states(values, faces[3], n, cos, sin),
            )
            left, right = toward(behind, left, right), toward(ahead, right, left)
        size = load(apertures, n) * fma(cos, courants[0], sin * courants[1])
        flux = roe(left, right, s, table) if use_roe else hlle(left, right, s, table)
        _keep(flux, size, cos, sin, work)
        for lane in range(WIDTH):
            below, above = faces[1, n + lane], faces[2, n + lane]
            lost += faces[5, n + lane] * (work[0, lane] if below < len(volumes) else -work[0, lane])
            for part in range(3):
                change[below, part] -= work[part, lane]
                change[above, part] += work[part, lane]
    for n in range(0, len(wall_nodes), WIDTH):
        x, y = load(walls, (0, n)), load(walls, (1, n))
        size = sqrt(fma(x, x, y * y))
        cos, sin = x / (size + 1e-300), y / (size + 1e-300)
        density, u, v, w = node_states(values, wall_nodes, n, cos, sin)
        push = hlle((density, u, v, w), (density, -u, v, w), s, table)[1]
        _keep((w, push, w, w), flight * size, cos, sin, work)
        for lane in range(WIDTH):
            for part in range(1, 3):
                change[wall_nodes[n + lane], part] -= work[part, lane]
    for node in range(len(volumes)):
        for part in range(3):
            change[node, part] /= volumes[node]
    one, zero = splat(1.0), splat(0.0)
    for n in range(0, len(volumes), WIDTH):
        here, old = node_states(values, rows, n, one, zero), node_states(begun, rows, n, one, zero)
        _keep(
            relaxed(here, node_states(change, rows, n, one, zero), old, limited, average, False),
            one,
            one,
            zero,
            work,
        )
        for lane in range(WIDTH):
            for part in range(3):
                new[n + lane, part] = work[part, lane]
    return lost
