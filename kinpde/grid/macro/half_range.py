"""The kinetic limit's own flux, for the macroscopic system inside strong shocks.

Each side of a face sends the half of its equilibrium ρM that heads across it. A cell's new
direction θ* is then the root of ∫ ψ(θ − θ*) f dθ, with ψ the GCI. This is `kinetic` at ε = 0 with
the angle integrated out, so it selects the same shock. It is blended in by the jump in direction.
"""

import math

import numpy as np

from kinpde.coefficients.vicsek_gci import von_mises_modes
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
    padded,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.grid.field import GHOSTS, Field
from kinpde.grid.macro.fluxes import Flow, System, cell_state, face_states, hlle
from kinpde.grid.velocity.modes import mean_direction, series_root

# The strengths of a jump between which the blend rises. Weaker shocks differ by 3% at most.
_WEAK, _STRONG = 0.2, 0.35
# A strength is at most half the cube of the chord between two directions, which are three cells
# apart. So it is weak unless the cosine between some two adjacent cells is below this.
_SHARP = 1 - ((2 * _WEAK) ** (1 / 3) / 3) ** 2 / 2
_NODES = 512
_RESTING = 4  # the table's entry for a cell's own equilibrium


def moment_table(temperature: float, gci: np.ndarray) -> np.ndarray:
    """What an equilibrium about each node of `_place` gives: (outlet, node, entry).

    Outlets 0 to 3 are the half-range fluxes along +x, +y, −x and −y, and the last is M itself.
    Entries 2k and 2k + 1 are the parts of ψ_k ∫ e^(ikθ) dθ, for the sine series ψ_k of the GCI.
    Entry 0 is instead the mass that crosses in either sense.
    """
    count = 16 * _NODES
    waves, k = np.fft.fftfreq(count, 1 / count), np.arange(len(gci))
    gap = k[:, None] + waves
    cosine = (np.sinc((gap - 1) / 2) + np.sinc((gap + 1) / 2)) / 4  # ∫ cos⁺θ e^(i gap θ) dθ/2π
    law = von_mises_modes(temperature, np.abs(waves))
    fine = np.fft.fft(cosine * law, axis=1)
    quadrant, share = np.divmod(np.arange(_NODES) * 4 / _NODES, 1)
    angles = quadrant * math.pi / 2 + np.arctan2(share, 1 - share)
    grid = np.arange(count) * (2 * math.pi / count)
    along_x = np.stack([np.interp(angles, grid, mode) for mode in fine], axis=1)
    along_x[:, 0] = (along_x[:, 0] + np.roll(along_x[:, 0], _NODES // 2)).real
    outlets = [np.roll(along_x, n * _NODES // 4, axis=0) * 1j ** (n * k % 4) for n in range(4)]
    table = np.stack([*outlets, law[k] * np.exp(1j * np.outer(angles, k))]) * np.r_[1.0, gci[1:]]
    table = np.concatenate([table, table[:, :2]], axis=1).view(float)
    return np.pad(table, [(0, 0), (0, 0), (0, padded(2 * len(gci)) - 2 * len(gci))])


class HalfRangeCorrection:
    """Works out a correction before a stage of the relaxation scheme, and applies it after."""

    def __init__(
        self, field: Field, system: System, table: np.ndarray, limited: bool, regular: np.ndarray
    ) -> None:
        self._field, self._fixed = field, (system, table, limited, regular, field.open_sides())
        self._lost = np.zeros(field.rows)
        self._pending = np.zeros((4, *field.data.shape[1:]))  # weight, added density, direction
        self._rows_touched = np.zeros(field.rows, bool)

    def prepare(self, start: np.ndarray, courants: np.ndarray, average: bool) -> float:
        """If `average`, the stage ends in a mean with `start`, as Heun's second does.

        Returns the density that leaves through open sides, beyond what HLL's flux takes.
        """
        field = self._field
        outputs = self._pending, self._rows_touched
        _weigh_cells(field.data, field.first_row, field.columns, *outputs)
        if touched := np.count_nonzero(self._rows_touched):
            layout = field.data, start, field.first_row, field.columns, courants, average
            work = 10.0 * touched * field.columns
            threads.share(_prepare, field.rows, work, *layout, *self._fixed, *outputs, self._lost)
        return float(self._lost.sum()) if touched else 0.0

    def apply(self, out: np.ndarray) -> None:
        """Blend the correction into the stage's result."""
        if np.count_nonzero(touched := self._rows_touched):
            _apply(out, self._field.first_row, self._field.columns, self._pending, touched)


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
def _weight(data: np.ndarray, i: int, j: int, across: int) -> Lanes:
    """The half-range flux's share at the low faces of a group."""
    behind, left, right, ahead = _stencil(data, i, j, across)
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
                weight = maximum(
                    weight, _weight(data, i + high * axis, j + high * (1 - axis), axis)
                )
            store(pending, (0, i, j), weight)
            rows_touched[row] |= any_lane(weight > 0.0)


@inline
def _place(x: Lanes, y: Lanes) -> Lanes:
    """A direction's place among nodes that are evenly spaced round the square |x| + |y| = 1."""
    height = y / (abs(x) + abs(y) + 1e-300)
    place = where(x < 0.0, 2.0 - height, where(height < 0.0, 4.0 + height, height))
    return where(place >= 0.0, place * (_NODES / 4), 0.0)  # A NaN must not become an index.


@nested
def _describe_faces(
    data: np.ndarray, i: int, j: int, across: int, s: System, limited: bool, out: np.ndarray
) -> None:
    """Rows of `out`: (ρ, place, mean velocity) of each side, HLL's mass flux, and the weight.

    At a spike in density the directions lose their slopes. Steepened, they would hold two strong
    shocks together in a cell or two, where the kinetic equation lets them part.
    """
    normal = 2 - across if data.shape[1] > 1 else 1
    states = face_states(data, normal, i, j, across, limited, False)
    cells = _stencil(data, i, j, across)
    spike = maximum(cells[1][0], cells[2][0]) / (maximum(cells[0][0], cells[3][0]) + 1e-300)
    flatten = minimum(1.0, maximum(0.0, spike - 1.0))
    for side in range(2):
        density, u, v, _ = states[side]
        u, v = fma(flatten, cells[1 + side][1] - u, u), fma(flatten, cells[1 + side][2] - v, v)
        store(out, (3 * side, 0), density)
        store(out, (3 * side + 1, 0), _place(u, v) if normal == 1 else _place(v, u))
        store(out, (3 * side + 2, 0), s.c1 * u / sqrt(fma(u, u, fma(v, v, 1e-300))))
    store(out, (6, 0), hlle(states[0], states[1], s)[0])
    store(out, (7, 0), _weight(data, i, j, across))


@inline
def _gather(table: np.ndarray, mass: float, place: float, modes: np.ndarray) -> float:
    """Add so much of an outlet's entries to `modes`, and return its entry 0."""
    low = int(place)
    share = place - low
    for k in range(0, len(modes), WIDTH):
        mixed = fma(mass * share, load(table, (low + 1, k)), load(modes, k))
        store(modes, k, fma(mass * (1 - share), load(table, (low, k)), mixed))
    return (1 - share) * table[low, 0] + share * table[low + 1, 0]


@nested
def _balance_cell(
    faces: np.ndarray,
    lane: int,
    axes: int,
    courants: np.ndarray,
    fastest: float,
    table: np.ndarray,
    modes: np.ndarray,
    outer: tuple[float, float, float, float],
) -> tuple[float, float]:
    """Add what crosses a cell's faces to `modes`.

    Returns the density that it adds to HLL's, and the part of that through the `outer` faces.
    """
    added = entering = 0.0
    for number in range(2 * axes):
        face, axis, flux = faces[number], axes - 1 - (number >> 1), 0.0
        inflow = (1 - 2 * (number & 1)) * courants[1 - (number >> 1)]
        for side in range(2):
            density, mean = face[3 * side, lane], face[3 * side + 2, lane]
            sense, place = 1 - 2 * side, face[3 * side + 1, lane]
            both = _gather(table[axis + 2 * side], sense * inflow * density, place, modes)
            # Tied to the exact mean, the halves keep equal states and the density's bound exact.
            flux += 0.5 * density * (mean + sense * min(max(both, abs(mean)), fastest))
        gain = inflow * face[7, lane] * (flux - face[6, lane])
        added, entering = added + gain, entering + outer[number] * gain
    return added, entering


@kernel
def _prepare(
    start: int,
    stop: int,
    data: np.ndarray,
    begun: np.ndarray,
    first_row: int,
    columns: int,
    courants: np.ndarray,
    average: bool,
    s: System,
    table: np.ndarray,
    limited: bool,
    regular: np.ndarray,
    sides: np.ndarray,
    pending: np.ndarray,
    rows_touched: np.ndarray,
    lost: np.ndarray,
) -> None:
    faces, places, axes = scratch(4, 8), scratch(1, 2)[0], 2 if first_row else 1
    modes, z = scratch(1, table.shape[2] // WIDTH).ravel(), scratch(table.shape[2] // 2 + 1, 2)
    for row in range(start, stop):
        i, lost[row] = row + first_row, 0.0
        for j in range(GHOSTS, GHOSTS + columns * rows_touched[row], WIDTH):
            if not any_lane(load(pending, (0, i, j)) > 0.0):
                continue
            for number in range(2 * axes):
                across, high = number >> 1, number & 1
                low_i, low_j = i + high * across, j + high * (1 - across)
                _describe_faces(data, low_i, low_j, across, s, limited, faces[number])
                if len(regular):  # The band along the walls takes HLL's flux.
                    both = load(regular, (low_i, low_j)) * load(
                        regular, (low_i - across, low_j - 1 + across)
                    )
                    store(faces, (number, 7, 0), both * load(faces, (number, 7, 0)))
            store(places, (0, 0), _place(load(data, (1, i, j)), load(data, (2, i, j))))
            store(places, (1, 0), _place(load(begun, (1, i, j)), load(begun, (2, i, j))))
            for lane in range(min(WIDTH, GHOSTS + columns - j)):
                if pending[0, i, j + lane] > 0:
                    for k in range(0, len(modes), WIDTH):
                        store(modes, k, 0.0)
                    _gather(table[_RESTING], data[0, i, j + lane], places[0, lane], modes)
                    if average:
                        _gather(table[_RESTING], begun[0, i, j + lane], places[1, lane], modes)
                    outer = (
                        sides[-1, 0] * (j + lane == GHOSTS),
                        sides[-1, 1] * (j + lane == GHOSTS + columns - 1),
                        sides[0, 0] * (row == 0),
                        sides[0, 1] * (row == len(lost) - 1),
                    )
                    added, entering = _balance_cell(
                        faces, lane, axes, courants, s.fastest, table, modes, outer
                    )
                    lost[row] -= entering
                    pending[1, i, j + lane] = added / 2 if average else added
                    for k in range(len(modes)):
                        z[k >> 1, k & 1, lane] = modes[k]
            x, y = load(z, (1, 0, 0)), load(z, (1, 1, 0))
            cos, sin, empty = mean_direction(x, y, abs(x) + abs(y))
            cos, sin = series_root(z, len(z) - 1, splat(0.0), cos, sin, 1e-3)
            store(pending, (2, i, j), where(empty, 0.0, cos))
            store(pending, (3, i, j), where(empty, 0.0, sin))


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
                x = (1 - weight) * out[1, i, j] + weight * pending[2, i, j]
                y = (1 - weight) * out[2, i, j] + weight * pending[3, i, j]
                size = math.sqrt(x * x + y * y)
                if size > 0:
                    out[1, i, j], out[2, i, j] = x / size, y / size
