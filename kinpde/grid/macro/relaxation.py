"""The macroscopic system by relaxation splitting: a conservative step, then |Ω| = 1.

Motsch and Navoret, "Numerical simulations of a non-conservative hyperbolic system with geometric
constraints describing swarming behavior". Both parts are fused into one pass over the cells.
"""

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import WIDTH, Lanes, load, store
from kinpde.compute.memory import aligned_zeros
from kinpde.core.splitting import Operator
from kinpde.grid.field import GHOSTS
from kinpde.grid.macro.fluxes import System, cell_state, face_states, hlle, relaxed, roe, system
from kinpde.grid.macro.half_range import HalfRangeCorrection
from kinpde.grid.macro.state import MacroState


class RelaxationScheme(Operator):
    """Unsplit finite volumes in 1D and 2D.

    Order 2 uses MC slopes of (ρ, u, v) and Heun's method. Normalising after a stage is only first
    order in time, so there the relaxation term enters each stage as the multiplier that keeps
    |Ω| = 1, and normalising removes a remainder of higher order. Like a slope, the multiplier
    fades at discontinuities, where plain normalising is closer to the kinetic limit.

    With a `half_range.moment_table`, strong shocks take the kinetic limit's flux.
    """

    def __init__(
        self, state: MacroState, flux: str, order: int, cfl: float, table: np.ndarray | None = None
    ) -> None:
        field = state.field
        self._system, self._roe, self._order = system(state.coefficients), flux == "roe", order
        self._rates = np.array(field.per_storage_axis([1 / step for step in state.domain.spacing]))
        self.max_dt = cfl / (order * self._system.fastest * self._rates.sum() * (state.speed or 1))
        self._rates *= state.speed
        self._open_sides, self._lost = field.open_sides(), np.zeros(field.rows)
        self._other = aligned_zeros(*field.data.shape)
        self._shocks = self._walls = None
        self._regular: np.ndarray = np.empty((0, 0))
        self._speed = state.speed
        if state.domain.walls:
            from kinpde.grid.walls.macro import MacroWalls

            self._walls = MacroWalls(field, self._system, self._roe, order == 2)
            self._regular = self._walls.regular
        if table is not None:
            self._shocks = HalfRangeCorrection(
                field, self._system, table, order == 2, self._regular
            )

    def advance(self, state: MacroState, dt: float) -> None:
        field = state.field
        if self._walls:
            self._walls.merge()
        for stage in range(self._order):
            state.side_time = state.now + stage * dt
            field.fill_ghosts()
            if self._shocks:
                self._shocks.prepare(self._other, self._rates * dt, stage == 1)
            lost = (
                self._walls.prepare(self._rates * dt, self._speed * dt, stage == 1)
                if self._walls
                else 0.0
            )
            threads.share(
                _stage,
                field.rows,
                4.0 * self._order * field.data.size,
                field.data,
                self._other,
                field.first_row,
                field.columns,
                self._rates * dt,
                self._system,
                self._roe,
                self._order == 2,
                stage == 1,
                self._open_sides,
                self._regular,
                self._lost,
            )
            if self._shocks:
                self._shocks.apply(self._other)
            if self._walls:
                self._walls.apply(self._other)
            field.data, self._other = self._other, field.data
            state.add_outflow((self._lost.sum() + lost) * state.domain.cell_volume / self._order)


@inline
def _low_faces(
    data: np.ndarray,
    i: int,
    columns: int,
    across: int,
    normal: int,
    s: System,
    use_roe: bool,
    limited: bool,
    out: np.ndarray,
) -> None:
    """The fluxes into the cells of row i from below: across rows, or else along the row."""
    along = 1 - across
    last = data.shape[2] - WIDTH - GHOSTS - 1  # An overlapping group stays inside the row.
    for group in range(0, columns + along, WIDTH):
        j = min(group, last) + GHOSTS
        left, right = face_states(data, normal, i, j, across, limited)
        flux = roe(left, right, s) if use_roe else hlle(left, right, s)
        store(out, (0, j - GHOSTS), flux[0])
        store(out, (normal, j - GHOSTS), flux[1])
        store(out, (3 - normal, j - GHOSTS), flux[2])


@inline
def _change(faces: np.ndarray, low: int, component: int, j: int, courants: np.ndarray) -> Lanes:
    across = load(faces, (low, component, j)) - load(faces, (1 - low, component, j))
    along = load(faces, (2, component, j)) - load(faces, (2, component, j + 1))
    return courants[0] * across + courants[1] * along


@inline
def _update_row(
    data: np.ndarray,
    out: np.ndarray,
    i: int,
    columns: int,
    faces: np.ndarray,
    low: int,
    courants: np.ndarray,
    limited: bool,
    average: bool,
) -> None:
    for j in range(0, columns, WIDTH):
        state, mass = cell_state(data, 1, i, j + GHOSTS), _change(faces, low, 0, j, courants)
        change = mass, _change(faces, low, 1, j, courants), _change(faces, low, 2, j, courants)
        # In the second stage `out` still holds the state from which the step began.
        begun = cell_state(out, 1, i, j + GHOSTS) if average else state
        new = relaxed(state, change, begun, limited, average)
        for part in range(3):
            store(out, (part, i, j + GHOSTS), new[part])


@inline
def _counted(fluxes: np.ndarray, regular: np.ndarray, i: int, first: int, count: int) -> float:
    """The sum of the fluxes at some cells of a row, without those that lie along a wall."""
    total = 0.0
    for j in range(count):
        total += fluxes[j] * (regular[i, GHOSTS + first + j] if len(regular) else 1.0)
    return total


@kernel
def _stage(
    start: int,
    stop: int,
    data: np.ndarray,
    out: np.ndarray,
    first_row: int,
    columns: int,
    courants: np.ndarray,
    s: System,
    use_roe: bool,
    limited: bool,
    average: bool,
    open_sides: np.ndarray,
    regular: np.ndarray,
    lost: np.ndarray,
) -> None:
    faces = np.zeros((3, 3, data.shape[2]))  # two rows of faces across, in turn; then faces along
    for row in range(start - 1 if first_row else start, stop):
        i, low = row + first_row, row & 1
        for across in range(2):
            if first_row if across else row >= start:
                normal = 2 if first_row and not across else 1
                target = faces[1 - low if across else 2]
                _low_faces(data, i + across, columns, across, normal, s, use_roe, limited, target)
        if row < start:
            continue
        _update_row(data, out, i, columns, faces, low, courants, limited, average)
        leaving = open_sides[1, 1] * _counted(faces[2, 0, columns:], regular, i, columns - 1, 1)
        leaving -= open_sides[1, 0] * _counted(faces[2, 0], regular, i, 0, 1)
        lost[row] = courants[1] * leaving
        if row == 0:
            lost[row] -= (
                courants[0] * open_sides[0, 0] * _counted(faces[low, 0], regular, i, 0, columns)
            )
        if row == len(lost) - 1:
            lost[row] += (
                courants[0] * open_sides[0, 1] * _counted(faces[1 - low, 0], regular, i, 0, columns)
            )
