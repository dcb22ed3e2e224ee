"""The macroscopic system beside curved walls. A wall is a Riemann problem with the mirror image."""

import numpy as np

from kinpde.compute.functions import scratch, turn
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    fma,
    load,
    load_rows,
    padded,
    splat,
    sqrt,
    store,
)
from kinpde.grid.field import Field
from kinpde.grid.macro.fluxes import Flow, System, hlle, relaxed, roe, toward
from kinpde.grid.walls.band import Band

# Volumes this thick keep a positive density at the step of order 2. Order 1 steps twice as far.
_THICKNESS = 0.36


class MacroWalls:
    """Works out the band before a stage of the relaxation scheme, and writes it after."""

    def __init__(self, field: Field, system: System, use_roe: bool, limited: bool) -> None:
        self._field, self._band = field, (band := Band(field, _THICKNESS * (2 - limited), 1))
        self._options = system, use_roe, limited
        faces = np.pad(band.faces, [(0, -len(band.faces) % WIDTH), (0, 0)])
        self._faces = (
            np.ascontiguousarray(faces.T),
            np.pad(band.apertures, (0, len(faces) - len(band.faces))),
        )
        walls = band.walls / field.domain.spacing
        spare = (0, -len(walls) % WIDTH)
        self._walls = np.pad(band.wall_nodes, spare), np.pad(walls.T, [(0, 0), spare]).copy()
        self._values, self._begun, self._new = np.zeros((3, padded(band.nodes), 3))
        self.regular = np.ones(field.data.shape[1:])  # 0 where this class decides
        marks = field.companion()
        marks.flat[0, band.cells] = 1.0
        marks.fill_ghosts()
        self.regular -= marks.data[0]

    def merge(self) -> None:
        """Give the cells of each volume one state, so that both kernels see the same."""
        band, values = self._band, self._values
        band.gather(self._field.flat, values)
        values[:, 1:] /= (
            np.sqrt(np.einsum("ij,ij->i", values[:, 1:], values[:, 1:]))[:, None] + 1e-300
        )
        band.scatter(values, self._field.flat)

    def prepare(self, courants: np.ndarray, dt: float, average: bool) -> float:
        """Returns the density that leaves the band through open sides."""
        band = self._band
        band.gather(self._field.flat, self._values)
        if not average:
            self._begun[...] = self._values
        arguments = self._values, self._begun, self._new, band.volumes, *self._faces, *self._walls
        return _stage(*arguments, courants, dt, average, *self._options)

    def apply(self, out: np.ndarray) -> None:
        """Overwrite the band in the stage's result."""
        self._band.scatter(self._new, out.reshape(3, -1))


@inline
def _states(values: np.ndarray, nodes: np.ndarray, n: int, cos: Lanes, sin: Lanes) -> Flow:
    """Eight nodes, with u along (cos, sin)."""
    u, v = turn(load_rows(values, nodes, n, 1), load_rows(values, nodes, n, 2), cos, -sin)
    return load_rows(values, nodes, n, 0), u, v, splat(0.0)


@inline
def _keep(flux: Flow, size: Lanes, cos: Lanes, sin: Lanes, out: np.ndarray) -> None:
    x, y = turn(flux[1], flux[2], cos, sin)
    store(out, (0, 0), size * flux[0])
    store(out, (1, 0), size * x)
    store(out, (2, 0), size * y)


@kernel
def _stage(
    values: np.ndarray,
    begun: np.ndarray,
    new: np.ndarray,
    volumes: np.ndarray,
    faces: np.ndarray,
    apertures: np.ndarray,
    wall_nodes: np.ndarray,
    walls: np.ndarray,
    courants: np.ndarray,
    dt: float,
    average: bool,
    s: System,
    use_roe: bool,
    limited: bool,
) -> float:
    change, work, lost, rows = np.zeros(values.shape), scratch(1, 3)[0], 0.0, np.arange(len(values))
    for n in range(0, len(apertures), WIDTH):
        for lane in range(WIDTH):
            work[0, lane] = faces[4, n + lane]
        sin = load(work, (0, 0))
        cos = 1.0 - sin
        left, right = _states(values, faces[1], n, cos, sin), _states(values, faces[2], n, cos, sin)
        if limited:
            behind, ahead = (
                _states(values, faces[0], n, cos, sin),
                _states(values, faces[3], n, cos, sin),
            )
            left, right = toward(behind, left, right), toward(ahead, right, left)
        size = load(apertures, n) * fma(cos, courants[0], sin * courants[1])
        _keep(roe(left, right, s) if use_roe else hlle(left, right, s), size, cos, sin, work)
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
        density, u, v, w = _states(values, wall_nodes, n, cos, sin)
        push = hlle((density, u, v, w), (density, -u, v, w), s)[1]
        _keep((w, push, w, w), dt * size, cos, sin, work)
        for lane in range(WIDTH):
            for part in range(1, 3):
                change[wall_nodes[n + lane], part] -= work[part, lane]
    for node in range(len(volumes)):
        for part in range(3):
            change[node, part] /= volumes[node]
    one, zero = splat(1.0), splat(0.0)
    for n in range(0, len(volumes), WIDTH):
        here, old = _states(values, rows, n, one, zero), _states(begun, rows, n, one, zero)
        _keep(
            relaxed(here, _states(change, rows, n, one, zero), old, limited, average, False),
            one,
            one,
            zero,
            work,
        )
        for lane in range(WIDTH):
            for part in range(3):
                new[n + lane, part] = work[part, lane]
    return lost
