"""The quick path of transport: one speed in all cells, and both axes in one pass."""

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel, nested
from kinpde.compute.lanes import WIDTH, fma, load, prefetch, store
from kinpde.grid.field import GHOSTS
from kinpde.grid.limiters import face_value
from kinpde.grid.state import GridState


class PlaneSweeps:
    """`velocities` has shape (component, axis); `weights` is each one's share of the density."""

    def __init__(
        self, state: GridState, velocities: np.ndarray, weights: np.ndarray, order: int
    ) -> None:
        domain = state.domain
        self._kernel = _limited_upwind if order == 2 else _donor_cell
        self._weights = weights * domain.cell_volume
        self._rates = np.zeros((len(velocities), 2))  # across the rows, and along them
        self._rates[:, -domain.ndim :] = velocities[:, : domain.ndim] / domain.spacing
        self._open_sides = state.field.open_sides()
        self._lost = np.zeros(len(velocities))

    def move(self, state: GridState, dt: float, speeds: np.ndarray | None, reverse: bool) -> float:
        """Fly at unit speed, and return the mass that leaves this rank through open sides."""
        field = state.field
        courants = self._rates * dt
        for part in field.ghosts_in_parts():
            data = field.data[part]
            layout = field.first_row, field.columns, courants[part], self._open_sides
            work = 0.8 * state.domain.ndim * data.size
            threads.share(self._kernel, len(data), work, data, *layout, self._lost[part])
        return self._weights @ self._lost


@nested
def _sweep_row(
    row: np.ndarray, columns: int, courant: float, sides: np.ndarray, faces: np.ndarray
) -> float:
    """Advect along one row, and return what left through open sides."""
    step = 1 if courant > 0 else -1
    source = GHOSTS - 1 if courant > 0 else GHOSTS
    # The last face may need a group of its own, which overlaps so as to stay inside the row.
    last = len(row) - WIDTH - GHOSTS - 1
    for j in range(0, columns + 1, WIDTH):
        i = min(j, last) + source
        face = face_value(load(row, i - step), load(row, i), load(row, i + step), courant)
        store(faces, i - source, face)
    for j in range(0, columns, WIDTH):
        change = load(faces, j) - load(faces, j + 1)
        store(row, j + GHOSTS, fma(courant, change, load(row, j + GHOSTS)))
    return courant * (sides[1] * faces[columns] - sides[0] * faces[0])


@inline
def _sweep_plane(
    plane: np.ndarray,
    columns: int,
    across: float,
    along: float,
    sides: np.ndarray,
    work: np.ndarray,
) -> float:
    """Both sweeps in one pass. March downwind, keeping the last row's old values and faces.

    A row is swept along just before the march reads it, or just after the march has written it.
    """
    step, start = (1, GHOSTS) if across > 0 else (-1, len(plane) - 1 - GHOSTS)
    along_first, rows = abs(along) >= abs(across), len(plane) - 2 * GHOSTS
    old, faces, spare, lost = work[0], work[1], work[2], 0.0
    if along_first:
        _sweep_row(plane[start - 2 * step], columns, along, sides[1], spare)
        _sweep_row(plane[start - step], columns, along, sides[1], spare)
        lost += _sweep_row(plane[start], columns, along, sides[1], spare)
    for j in range(0, plane.shape[1], WIDTH):
        ghost = load(plane, (start - step, j))
        store(old, j, ghost)
        upwind, first = load(plane, (start - 2 * step, j)), load(plane, (start, j))
        store(faces, j, face_value(upwind, ghost, first, across))
    lost -= abs(across) * sides[0, 0 if across > 0 else 1] * _row_total(faces, columns)
    for count in range(rows):
        row, ahead = plane[start + step * count], plane[start + step * (count + 1)]
        if along_first:
            lost += (count + 1 < rows) * _sweep_row(ahead, columns, along, sides[1], spare)
        for j in range(0, len(row), WIDTH):
            prefetch(plane, (start + step * (count + 3), j))
            centre = load(row, j)
            face = face_value(load(old, j), centre, load(ahead, j), across)
            store(row, j, fma(abs(across), load(faces, j) - face, centre))
            store(old, j, centre)
            store(faces, j, face)
        if not along_first:
            lost += _sweep_row(row, columns, along, sides[1], spare)
    return lost + abs(across) * sides[0, 1 if across > 0 else 0] * _row_total(faces, columns)


@inline
def _row_total(row: np.ndarray, columns: int) -> float:
    total = 0.0
    for j in range(GHOSTS, GHOSTS + columns):
        total += row[j]
    return total


@kernel
def _limited_upwind(
    start: int,
    stop: int,
    data: np.ndarray,
    first_row: int,
    columns: int,
    courants: np.ndarray,
    open_sides: np.ndarray,
    lost: np.ndarray,
) -> None:
    work = scratch(3, data.shape[2] // WIDTH).reshape(3, -1)
    for component in range(start, stop):
        plane, across, along = data[component], courants[component, 0], courants[component, 1]
        if first_row:
            lost[component] = _sweep_plane(plane, columns, across, along, open_sides, work)
        else:
            lost[component] = _sweep_row(plane[0], columns, along, open_sides[1], work[2])


@kernel
def _donor_cell(
    start: int,
    stop: int,
    data: np.ndarray,
    first_row: int,
    columns: int,
    courants: np.ndarray,
    open_sides: np.ndarray,
    lost: np.ndarray,
) -> None:
    old = np.zeros(data.shape[2])
    rows = data.shape[1] - 2 * first_row
    for component in range(start, stop):
        plane, across, along = data[component], courants[component, 0], courants[component, 1]
        back, behind = int(np.sign(across)), int(np.sign(along))
        low, high = first_row - (across > 0), first_row + rows - (across > 0)
        leaving = 0.0
        if first_row:
            leaving += across * open_sides[0, 1] * _row_total(plane[high], columns)
            leaving -= across * open_sides[0, 0] * _row_total(plane[low], columns)
        low, high = GHOSTS - (along > 0), GHOSTS + columns - (along > 0)
        for count in range(rows):  # Against the wind, so that upwind rows still hold old values.
            i = first_row + (rows - 1 - count if across > 0 else count)
            row, upwind = plane[i], plane[i - back]
            leaving += along * (open_sides[1, 1] * row[high] - open_sides[1, 0] * row[low])
            for j in range(0, len(row), WIDTH):
                store(old, j, load(row, j))
            for j in range(GHOSTS, GHOSTS + columns, WIDTH):
                centre = load(old, j)
                change = abs(across) * (load(upwind, j) - centre)
                store(row, j, centre + fma(abs(along), load(old, j - behind) - centre, change))
        lost[component] = leaving
