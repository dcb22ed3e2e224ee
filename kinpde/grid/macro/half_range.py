"""The kinetic limit's own flux, for the macroscopic system inside strong shocks.

Each side of a face sends the half of its equilibrium ρM that heads across it. A cell's new
direction θ* is then the root of ∫ ψ(θ − θ*) f dθ, with ψ the GCI. This is `kinetic` at ε = 0 with
the angle integrated out, so it selects the same shock. It is blended in by the jump in direction.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    fma,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.grid.field import GHOSTS, Field
from kinpde.grid.macro.fluxes import Flow, cell_state, hlle, toward
from kinpde.grid.macro.moments import NODES, RESTING, HalfRangeMoments, MomentTables
from kinpde.grid.macro.stage import Stage
from kinpde.grid.macro.system import DensityTable, local, table_place
from kinpde.grid.velocity.modes import mean_direction, series_root

# The strengths of a jump between which the blend rises. Weaker shocks differ by 3% at most.
_WEAK, _STRONG = 0.2, 0.35
# A strength is at most half the cube of the chord between two directions, which are three cells
# apart. So it is weak unless the cosine between some two adjacent cells is below this.
_SHARP = 1 - ((2 * _WEAK) ** (1 / 3) / 3) ** 2 / 2

# A group of states is described by four rows: ρ, the place of its direction among the tables'
# nodes, its row in the density table, and its mean velocity across a face.
DENSITY, PLACE, ROW, VELOCITY = range(4)
STATE_ROWS = 4
# A group of faces has those of its two sides, then HLL's mass flux and the kinetic flux's share.
HLL_FLUX = 2 * STATE_ROWS
SHARE = HLL_FLUX + 1
FACE_ROWS = SHARE + 1


class _Correction(NamedTuple):
    """The grid's layout, and what is worked out for it before a stage."""

    first_row: int
    columns: int
    open_sides: np.ndarray
    regular: np.ndarray  # 0 along walls; empty without them
    pending: np.ndarray  # planes: weight, added density, and the direction's two components
    rows_touched: np.ndarray
    lost: np.ndarray  # per row


class HalfRangeCorrection:
    """Works out a correction before a stage of the relaxation scheme, and applies it after."""

    def __init__(self, field: Field, moments: HalfRangeMoments, regular: np.ndarray) -> None:
        self._field = field
        self._moments = moments
        self._work = _Correction(
            field.first_row,
            field.columns,
            field.open_sides(),
            regular,
            pending=np.zeros((4, *field.data.shape[1:])),
            rows_touched=np.zeros(field.rows, bool),
            lost=np.zeros(field.rows),
        )
        self.is_active = False  # whether the present stage has a strong shock

    def prepare(self, start: np.ndarray, stage: Stage, table: DensityTable | None) -> float:
        """`start` is the state from which the step began.

        Returns the density that leaves through open sides, beyond what HLL's flux takes.
        """
        data = self._field.data
        work = self._work
        _weigh_cells(data, work.first_row, work.columns, work.pending, work.rows_touched)
        touched = np.count_nonzero(work.rows_touched)
        self.is_active = bool(touched)
        if not touched:
            return 0.0
        tables = self._moments.covering(data[0], start[0] if stage.average else data[0])
        cost = 10.0 * touched * work.columns
        threads.share(_prepare, len(work.lost), cost, data, start, stage, table, tables, work)
        return float(work.lost.sum())

    def apply(self, out: np.ndarray) -> None:
        """Blend the correction into the stage's result."""
        work = self._work
        if self.is_active:
            _apply(out, work.first_row, work.columns, work.pending, work.rows_touched)


@inline
def _strength(behind: Flow, ahead: Flow) -> Lanes:
    """1 − cos of the turn, times the speed at which the two sides close in."""
    return (1.0 - fma(behind[1], ahead[1], behind[2] * ahead[2])) * (behind[1] - ahead[1])


@inline
def _stencil(data: np.ndarray, i: int, j: int, across: int) -> tuple[Flow, ...]:
    """The four cells about the low faces of a group."""
    along, normal = 1 - across, 2 - across if data.shape[1] > 1 else 1
    return (
        cell_state(data, normal, i - 2 * across, j - 2 * along, False),
        cell_state(data, normal, i - across, j - along, False),
        cell_state(data, normal, i, j, False),
        cell_state(data, normal, i + across, j + along, False),
    )


@inline
def shock_share(behind: Flow, left: Flow, right: Flow, ahead: Flow) -> Lanes:
    """The half-range flux's share at the faces between `left` and `right`."""
    strength = maximum(_strength(behind, ahead), _strength(left, right))
    return minimum(1.0, maximum(0.0, (strength - _WEAK) * (1 / (_STRONG - _WEAK))))


@inline
def _turns_sharply(data: np.ndarray, i: int, columns: int, across: int) -> bool:
    """Whether any cell of row i, ghosts included, turns far from its next along either axis."""
    least, last = splat(1.0), columns + 2 * GHOSTS - 1 - WIDTH
    for group in range(0, last + WIDTH, WIDTH):
        j = max(0, min(group, last))
        u, v = load(data, (1, i, j)), load(data, (2, i, j))
        along = fma(u, load(data, (1, i, j + 1)), v * load(data, (2, i, j + 1)))
        above = fma(u, load(data, (1, i + across, j)), v * load(data, (2, i + across, j)))
        least = minimum(least, minimum(along, above))
    return any_lane(least < _SHARP)


@leaf
def _weigh_cells(
    data: np.ndarray, first_row: int, columns: int, pending: np.ndarray, rows_touched: np.ndarray
) -> None:
    """A cell's weight is the largest at its faces. Only rows near a sharp turn can have any."""
    across, since = min(1, first_row), 2 * GHOSTS
    for row in range(-2 * first_row + across, len(rows_touched)):
        i = row + first_row
        since = 0 if _turns_sharply(data, i + across, columns, across) else since + 1
        if row < 0:
            continue
        rows_touched[row] = False
        for j in range(GHOSTS, GHOSTS + columns * (since < 2 * GHOSTS), WIDTH):
            weight = splat(0.0)
            for face in range(2 + 2 * across):
                high, axis = face & 1, face >> 1
                cells = _stencil(data, i + high * axis, j + high * (1 - axis), axis)
                weight = maximum(weight, shock_share(cells[0], cells[1], cells[2], cells[3]))
            store(pending, (0, i, j), weight)
            rows_touched[row] |= any_lane(weight > 0.0)


@nested
def describe_states(
    density: Lanes, x: Lanes, y: Lanes, table: DensityTable | None, out: np.ndarray
) -> None:
    """Fill the first three rows of a description, for the directions (x, y)."""
    # The nodes are evenly spaced round the square |x| + |y| = 1.
    height = y / (abs(x) + abs(y) + 1e-300)
    place = where(x < 0.0, 2.0 - height, where(height < 0.0, 4.0 + height, height))
    store(out, (DENSITY, 0), density)
    # A NaN must not become an index.
    store(out, (PLACE, 0), where(place >= 0.0, place * (NODES / 4), 0.0))
    store(out, (ROW, 0), splat(0.0) if table is None else table_place(density, table))


@nested
def describe_faces(
    cells: tuple[Flow, ...], axis: Lanes, stage: Stage, table: DensityTable | None, out: np.ndarray
) -> None:
    """Fill `FACE_ROWS` rows from the four cells about each face, whose u lies along `axis`.

    At a spike in density the directions lose their slopes. Steepened, they would hold two strong
    shocks together in a cell or two, where the kinetic equation lets them part.
    """
    behind, left, right, ahead = cells
    states = left, right
    if stage.limited:
        states = toward(behind, left, right), toward(ahead, right, left)
    spike = maximum(left[0], right[0]) / (maximum(behind[0], ahead[0]) + 1e-300)
    flatten = minimum(1.0, maximum(0.0, spike - 1.0))
    for side in range(2):
        density, u, v, _ = states[side]
        u = fma(flatten, cells[1 + side][1] - u, u)
        v = fma(flatten, cells[1 + side][2] - v, v)
        rows = out[STATE_ROWS * side :]
        describe_states(density, where(axis > 0.0, v, u), where(axis > 0.0, u, v), table, rows)
        c1 = local(density, stage.system, table).c1
        store(rows, (VELOCITY, 0), c1 * u / sqrt(fma(u, u, fma(v, v, 1e-300))))
    store(out, (HLL_FLUX, 0), hlle(states[0], states[1], stage.system, table)[0])
    store(out, (SHARE, 0), shock_share(behind, left, right, ahead))


@nested
def add_moments(
    tables: MomentTables,
    outlet: int,
    states: np.ndarray,
    lane: int,
    scale: float,
    modes: np.ndarray,
) -> float:
    """Add `scale` times what a state sends through an outlet to `modes`.

    Returns the mass that crosses in either sense, over the state's density.
    """
    row = int(states[ROW, lane])
    moments = tables.moments[tables.shapes[row], outlet]
    speed = 1.0 if outlet == RESTING else tables.speeds[row]
    mass = scale * speed * states[DENSITY, lane]
    low = int(states[PLACE, lane])
    share = states[PLACE, lane] - low
    for k in range(0, len(modes), WIDTH):
        mixed = fma(mass * share, load(moments, (low + 1, k)), load(modes, k))
        store(modes, k, fma(mass * (1 - share), load(moments, (low, k)), mixed))
    return speed * ((1 - share) * moments[low, 0] + share * moments[low + 1, 0])


@nested
def cross_face(
    tables: MomentTables,
    face: np.ndarray,
    lane: int,
    axis: int,
    scale: float,
    fastest: float,
    modes: np.ndarray,
) -> float:
    """Add `scale` times the kinetic flux to `modes`. Returns the mass that it adds to HLL's."""
    flux = 0.0
    for side in range(2):
        states = face[STATE_ROWS * side :]
        sense = 1 - 2 * side
        both = add_moments(tables, axis + 2 * side, states, lane, sense * scale, modes)
        mean = states[VELOCITY, lane]
        # Tied to the exact mean, the halves keep equal states and the density's bound exact.
        flux += 0.5 * states[DENSITY, lane] * (mean + sense * min(max(both, abs(mean)), fastest))
    return scale * face[SHARE, lane] * (flux - face[HLL_FLUX, lane])


@nested
def weigh_modes(
    tables: MomentTables, modes: np.ndarray, states: np.ndarray, lane: int, z: np.ndarray
) -> None:
    """Put a cell's modes times its GCI's sine series into one lane of z (k, part, lane)."""
    gci = tables.gci[tables.shapes[int(states[ROW, lane])]]
    for k in range(len(modes)):
        z[k >> 1, k & 1, lane] = gci[k >> 1] * modes[k]


@nested
def gci_direction(z: np.ndarray) -> tuple[Lanes, Lanes]:
    """The direction whose GCI vanishes on the weighed modes, or zero if they have no flux."""
    x = load(z, (1, 0, 0))
    y = load(z, (1, 1, 0))
    cos, sin, empty = mean_direction(x, y, abs(x) + abs(y))
    cos, sin = series_root(z, len(z) - 1, splat(0.0), cos, sin, 1e-3)
    return where(empty, 0.0, cos), where(empty, 0.0, sin)


@inline
def blend_direction(direction: np.ndarray, weight: float, cos: float, sin: float) -> None:
    """Turn a unit direction in place toward (cos, sin), all the way at the weight 1."""
    x = (1 - weight) * direction[0] + weight * cos
    y = (1 - weight) * direction[1] + weight * sin
    size = math.sqrt(x * x + y * y)
    if size > 0:
        direction[0] = x / size
        direction[1] = y / size


@inline
def _describe_cells(
    data: np.ndarray, i: int, j: int, table: DensityTable | None, out: np.ndarray
) -> None:
    density, x, y, _ = cell_state(data, 1, i, j, False)
    describe_states(density, x, y, table, out)


@kernel
def _prepare(
    start: int,
    stop: int,
    data: np.ndarray,
    begun: np.ndarray,
    stage: Stage,
    table: DensityTable | None,
    tables: MomentTables,
    work: _Correction,
) -> None:
    first_row, columns, sides, regular, pending, rows_touched, lost = work
    axes = 2 if first_row else 1
    faces = scratch(4, FACE_ROWS)  # low and high along the row, then across it
    cells = scratch(2, STATE_ROWS)  # now, and as the step began
    modes = scratch(1, tables.moments.shape[3] // WIDTH).ravel()
    z = scratch(len(modes) // 2 + 1, 2)
    for row in range(start, stop):
        i = row + first_row
        lost[row] = 0.0
        for j in range(GHOSTS, GHOSTS + columns * rows_touched[row], WIDTH):
            if not any_lane(load(pending, (0, i, j)) > 0.0):
                continue
            for number in range(2 * axes):
                across = number >> 1
                high = number & 1
                stencil = _stencil(data, i + high * across, j + high * (1 - across), across)
                describe_faces(stencil, splat(axes - 1 - across), stage, table, faces[number])
            _describe_cells(data, i, j, table, cells[0])
            _describe_cells(begun, i, j, table, cells[1])
            for lane in range(min(WIDTH, GHOSTS + columns - j)):
                if len(regular) and not regular[i, j + lane]:
                    pending[0, i, j + lane] = 0.0  # The band along the walls decides.
                if not pending[0, i, j + lane] > 0:
                    continue
                for k in range(0, len(modes), WIDTH):
                    store(modes, k, 0.0)
                for moment in range(1 + stage.average):
                    add_moments(tables, RESTING, cells[moment], lane, 1.0, modes)
                is_open = (
                    sides[-1, 0] * (j + lane == GHOSTS),
                    sides[-1, 1] * (j + lane == GHOSTS + columns - 1),
                    sides[0, 0] * (row == 0),
                    sides[0, 1] * (row == len(lost) - 1),
                )
                added = 0.0
                for number in range(2 * axes):
                    axis = axes - 1 - (number >> 1)
                    inflow = (1 - 2 * (number & 1)) * stage.courants[1 - (number >> 1)]
                    fastest = stage.system.fastest
                    gain = cross_face(tables, faces[number], lane, axis, inflow, fastest, modes)
                    added += gain
                    lost[row] -= is_open[number] * gain
                pending[1, i, j + lane] = added / 2 if stage.average else added
                weigh_modes(tables, modes, cells[0], lane, z)
            cos, sin = gci_direction(z)
            store(pending, (2, i, j), cos)
            store(pending, (3, i, j), sin)


@leaf
def _apply(
    out: np.ndarray, first_row: int, columns: int, pending: np.ndarray, rows_touched: np.ndarray
) -> None:
    for row in range(len(rows_touched)):
        i = row + first_row
        for j in range(GHOSTS, GHOSTS + columns * rows_touched[row]):
            weight = pending[0, i, j]
            if weight > 0:
                out[0, i, j] = max(out[0, i, j] + pending[1, i, j], 0.0)  # round-off only
                blend_direction(out[1:, i, j], weight, pending[2, i, j], pending[3, i, j])
