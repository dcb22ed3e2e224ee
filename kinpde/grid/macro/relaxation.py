"""The macroscopic system by relaxation splitting: a conservative step, then |Ω| = 1.

Motsch and Navoret, "Numerical simulations of a non-conservative hyperbolic system with geometric
constraints describing swarming behavior". Both parts are fused into one pass over the cells.
"""

from typing import Any, NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import inline, leaf
from kinpde.compute.lanes import WIDTH, Lanes, fma, load, store
from kinpde.compute.memory import aligned_zeros
from kinpde.core.splitting import Operator
from kinpde.grid.field import GHOSTS
from kinpde.grid.limiters import half_slope
from kinpde.grid.macro.fluxes import (
    Flow,
    cell_state,
    hlle,
    relaxed,
    roe,
    tangents,
)
from kinpde.grid.macro.half_range import HalfRangeCorrection
from kinpde.grid.macro.moments import HalfRangeMoments
from kinpde.grid.macro.rebound import Rebound
from kinpde.grid.macro.stage import Stage
from kinpde.grid.macro.state import MacroState
from kinpde.grid.macro.system import DensityTable, System, fastest_speeds, split_form

_SLOPES = 4  # In a row of faces, the slopes of the cells above them follow the fluxes.


class RelaxationScheme(Operator):
    """Unsplit finite volumes on one to three axes.

    Order 2 uses MC slopes of (ρ, u, v) and Heun's method. Normalising after a stage is only first
    order in time, so there the relaxation term enters each stage as the multiplier that keeps
    |Ω| = 1, and normalising removes a remainder of higher order. Like a slope, the multiplier
    fades at discontinuities, where plain normalising is closer to the kinetic limit.

    With the flux `half_range`, a crowd that is stuck in one cell rebounds. If there are `moments`
    as well, strong shocks take the kinetic limit's flux.
    """

    def __init__(
        self, state: MacroState, flux: str, order: int, cfl: float, moments: HalfRangeMoments | None
    ) -> None:
        field = state.field
        domain = state.domain
        self._state = state
        self._roe = flux == "roe"
        self._order = order
        self._options = self._roe or None, state.components == 3 or None
        self._stages: list[Stage] = []
        constant = state.medium.at_unit_speed()
        local = split_form(constant, constant.pressure, np.zeros(()))
        fastest = fastest_speeds(local).item()
        self._system = System(tuple(map(float, local)), fastest, flux != "half_range" or None)
        self._rates = np.array(
            [0.0, *(1 / step for step in domain.spacing)][-max(2, domain.ndim) :]
        )
        self._reach = cfl / (order * self._rates.sum() * (state.medium.speed or 1))
        self._lost = np.zeros(field.cells[0] if domain.ndim > 1 else 1)
        self._other = aligned_zeros(*field.data.shape)
        self._walls = None
        regular: np.ndarray = np.empty((0, 0))
        if domain.walls:
            from kinpde.grid.walls.macro import MacroWalls

            self._walls = MacroWalls(field, flux, order == 2, moments)
            regular = self._walls.regular
        lines = field.lines.reshape(len(self._lost), -1)
        steps = field.strides[1:-1] // field.data.shape[2]
        self._layout = _Layout(lines, steps, field.columns, field.open_sides(), regular)
        self._idle_faces: list[np.ndarray] = []  # work space that no thread is using
        self._shocks = HalfRangeCorrection(field, moments, regular) if moments else None
        self._rebound = (
            Rebound(field, regular) if flux == "half_range" and domain.ndim > 1 else None
        )
        # If only the first axis is cut, the inner layers need not wait for other ranks.
        self._overlaps = (
            field.ranks.size > 1
            and len(self._lost) > 2 * GHOSTS
            and max(field.blocks.split[1:]) == 1
            and not (self._walls or state.table)
        )

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        """Under a law it follows the densities that there are now, and those that enter."""
        if table := self._state.table:
            return self._reach / table.fastest(*self._state.density_range())
        return self._reach / self._system.fastest

    def advance(self, state: MacroState, dt: float) -> None:
        field = state.field
        layers = len(self._lost)
        if self._walls:
            self._walls.merge()
        system = self._system
        table = None
        if closure := state.table:
            low, high = state.density_range()
            system = system._replace(fastest=closure.fastest(low, high))
            table = closure.for_kernels(4 * high)  # A step cannot compress the crowd further.
        for number, stage in enumerate(self._stages_of(system, state.medium.speed * dt)):
            state.side_time = state.now + number * dt
            wait = field.begin_ghosts()
            early = self._overlaps and not (self._shocks and number)
            if early:
                self._update(GHOSTS, layers - GHOSTS, stage, table)
            wait()
            if closure:  # A side may have put a denser crowd into the ghosts.
                table = closure.for_kernels(field.data[0].max())
            lost = self._shocks.prepare(self._other, stage, table) if self._shocks else 0.0
            if self._rebound and not number:
                # A cell can only be stuck inside a strong shock.
                self._rebound.find(possible=not self._shocks or self._shocks.is_active)
            if self._walls:
                lost += self._walls.prepare(stage, table)
            for first, last in [(0, GHOSTS), (layers - GHOSTS, layers)] if early else [(0, layers)]:
                self._update(first, last, stage, table)
            if self._shocks:
                self._shocks.apply(self._other)
            if self._walls:
                self._walls.apply(self._other, last=number == self._order - 1)
            field.data, self._other = self._other, field.data
            state.add_outflow((self._lost.sum() + lost) * state.cell_volume / self._order)
        if self._rebound:
            stuck = self._rebound.apply() + (self._walls.stuck if self._walls else 0.0)
            state.most_stuck = max(state.most_stuck, stuck * state.cell_volume)
        if closure:
            state.require_valid()

    def _stages_of(self, system: System, flight: float) -> list[Stage]:
        """Most steps are like the last, and on a small grid even this much work counts."""
        stages = self._stages
        if not (stages and stages[0].flight == flight and stages[0].system is system):
            first = Stage(system, self._rates * flight, flight, self._order == 2, average=False)
            self._stages = [first, first._replace(average=True)][: self._order]
        return self._stages

    def _update(self, first: int, last: int, stage: Stage, table: DensityTable | None) -> None:
        """One stage for some layers along the first axis."""
        data = self._state.field.data
        work = 4.0 * self._order * data.size * (last - first) / len(self._lost)
        arguments = data, self._other, self._layout, stage, table, *self._options, self._lost
        threads.share(
            self._stage,
            last - first,
            work * bool(_advance_layers.overloads),
            *arguments,
            first=first,
        )

    def _stage(self, start: int, stop: int, data: np.ndarray, *rest: Any) -> None:
        try:
            faces = self._idle_faces.pop()
        except IndexError:
            # Faces along a row; two rows across the middle axis; two layers across the first
            rows = 3 + 2 * self._layout.lines.shape[1]
            faces = aligned_zeros(rows, _SLOPES + len(data), data.shape[2])
        _advance_layers(start, stop, faces, data, *rest)
        self._idle_faces.append(faces)


class _Layout(NamedTuple):
    lines: np.ndarray  # the rows that hold cells: (layer along the first axis, row in it)
    steps: np.ndarray  # in rows, along each axis across them
    columns: int
    open_sides: np.ndarray
    regular: np.ndarray  # 0 along walls; empty without them


@inline
def _find_slopes(data: np.ndarray, i: int, across: int, count: int, out: np.ndarray) -> None:
    """Half slopes of row i, across rows; or else along it, and then from the cell before it on."""
    along, last = int(across == 0), data.shape[2] - WIDTH - GHOSTS
    for part in range(len(data)):
        behind, here, ahead = data[part, i - across], data[part, i], data[part, i + across]
        for group in range(0, count, WIDTH):
            j = min(group, last)  # An overlapping group stays inside the row.
            cell = j + GHOSTS - along
            centre = load(here, cell)
            gaps = centre - load(behind, cell - along), load(ahead, cell + along) - centre
            store(out, (_SLOPES + part, j), half_slope(gaps[0], gaps[1]))


@inline
def _at_face(cell: Flow, sense: float, slopes: np.ndarray, normal: int, j: int, wide: bool) -> Flow:
    first, second = tangents(normal)
    return (
        fma(sense, load(slopes, (_SLOPES, j)), cell[0]),
        fma(sense, load(slopes, (_SLOPES + normal, j)), cell[1]),
        fma(sense, load(slopes, (_SLOPES + first, j)), cell[2]),
        fma(sense, load(slopes, (_SLOPES + second, j)), cell[3]) if wide else cell[3],
    )


@inline
def _low_faces(
    data: np.ndarray,
    i: int,
    columns: int,
    across: int,
    normal: int,
    s: System,
    table: DensityTable | None,
    use_roe: Any,
    wide: bool,
    below: np.ndarray,
    out: np.ndarray,
) -> None:
    """The fluxes into the cells of row i from below: across rows, or else along the row.

    `below` and `out` hold the slopes of the cells on either side.
    """
    last = data.shape[2] - WIDTH - GHOSTS - 1
    (first, second), along = tangents(normal), int(across == 0)
    for group in range(0, columns + along, WIDTH):
        j = min(group, last)
        left = cell_state(data, normal, i - across, j + GHOSTS - along, wide)
        right = cell_state(data, normal, i, j + GHOSTS, wide)
        left = _at_face(left, 1.0, below, normal, j, wide)
        right = _at_face(right, -1.0, out, normal, j + along, wide)
        flux = hlle(left, right, s, table) if use_roe is None else roe(left, right, s, table)
        store(out, (0, j), flux[0])
        store(out, (normal, j), flux[1])
        store(out, (first, j), flux[2])
        if wide:
            store(out, (second, j), flux[3])


@inline
def _change(
    faces: np.ndarray, at: tuple[int, ...], part: int, j: int, courants: np.ndarray
) -> Lanes:
    """`at` names the low and the high faces across the first axis, and then the middle one."""
    change = courants[0] * (load(faces, (at[0], part, j)) - load(faces, (at[1], part, j)))
    if len(courants) == 3:
        change += courants[1] * (load(faces, (at[2], part, j)) - load(faces, (at[3], part, j)))
    return change + courants[-1] * (load(faces, (0, part, j)) - load(faces, (0, part, j + 1)))


@inline
def _counted(fluxes: np.ndarray, regular: np.ndarray, i: int, first: int, count: int) -> float:
    """The sum of the fluxes at some cells of a row, without those that lie along a wall."""
    total = 0.0
    for j in range(count):
        total += fluxes[j] * (regular[i, GHOSTS + first + j] if len(regular) else 1.0)
    return total


@leaf
def _advance_layers(
    start: int,
    stop: int,
    faces: np.ndarray,
    data: np.ndarray,
    out: np.ndarray,
    layout: _Layout,
    stage: Stage,
    table: DensityTable | None,
    use_roe: Any,
    third: Any,
    lost: np.ndarray,
) -> None:
    """`use_roe` and `third`, for the sphere, are True or None, so only what is used compiles."""
    lines, steps, columns, sides, regular = layout
    s, courants, _, limited, average = stage
    wide, (layers, rows) = third is not None, lines.shape
    for layer in range(start, stop):
        lost[layer] = 0.0
        for row in range(rows):
            i, low = lines[layer, row], 3 + 2 * row + (layer & 1)
            at = low, 7 + 4 * row - low, 1 + (row & 1), 2 - (row & 1)
            for task in range(5):  # Low faces are known, except where this share of work begins.
                axis, high = min(task >> 1, len(steps)), task & 1
                if task < 4 and (
                    axis == len(steps) or not (high or (row == 0 if axis else layer == start))
                ):
                    continue
                across = steps[axis] if task < 4 else 0
                target, below = (
                    faces[at[task] if across else 0],
                    faces[at[task ^ 1] if across else 0],
                )
                upper, count = i + high * across, columns + 2 * (task == 4)
                for lower in range(limited * (1 + ((task < 4) & (high == 0)))):
                    slopes = below if lower else target
                    _find_slopes(data, upper - lower * across, across, count, slopes)
                _low_faces(
                    data, upper, columns, across, 1 + axis, s, table, use_roe, wide, below, target
                )
            for j in range(0, columns, WIDTH):
                state, mass = (
                    cell_state(data, 1, i, j + GHOSTS, wide),
                    _change(faces, at, 0, j, courants),
                )
                x, y = _change(faces, at, 1, j, courants), _change(faces, at, 2, j, courants)
                change = mass, x, y, _change(faces, at, 3, j, courants) if wide else mass
                # In the second stage `out` still holds the state from which the step began.
                begun = cell_state(out, 1, i, j + GHOSTS, wide) if average else state
                new = relaxed(state, change, begun, limited, average, wide)
                for part in range(3 + wide):
                    store(out, (part, i, j + GHOSTS), new[part])
            leaving = sides[-1, 1] * _counted(faces[0, 0, columns:], regular, i, columns - 1, 1)
            lost[layer] += courants[-1] * (
                leaving - sides[-1, 0] * _counted(faces[0, 0], regular, i, 0, 1)
            )
            for task in range(2 * len(steps)):
                axis, high = task >> 1, task & 1
                if sides[axis, high] and (
                    row == (rows - 1) * high if axis else layer == (layers - 1) * high
                ):
                    crossing = _counted(faces[at[task], 0], regular, i, 0, columns)
                    lost[layer] += (2 * high - 1) * courants[axis] * crossing
