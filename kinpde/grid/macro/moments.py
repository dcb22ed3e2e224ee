"""Tables of what an equilibrium sends across a face, for the flux in `half_range`.

Under a formula law the equilibrium's shape changes with the density. Densities whose shapes agree
within a few percent share one table, which is worked out when a strong shock first needs it.
"""

import math
from typing import NamedTuple

import numpy as np

from kinpde.coefficients.vicsek_gci import gci_modes, von_mises_modes
from kinpde.compute.lanes import padded
from kinpde.grid.kinetic.generators import averaged_gci
from kinpde.grid.macro.closure_table import ClosureTable, nearest_below
from kinpde.grid.macro.state import MacroState
from kinpde.models.alignment import Alignment
from kinpde.models.closure import equilibrium_moments, gci_series, mode_count, values_at_rest
from kinpde.models.law import Law

NODES = 512  # directions
RESTING = 4  # the outlet that stands for a cell's own equilibrium
_ANGLES = 16 * NODES  # of the quadrature
_WAVES = np.arange(_ANGLES // 2 + 1)
_COLDEST_GCI = 0.01  # as in `averaged_gci`
_TEMPERATURES = 1e-3, 30.0  # Beyond these the half-range fluxes hardly change.
_LIKENESS = 0.04  # of shapes that share a table: in ln T, and in tumbling's share of T


class Shape(NamedTuple):
    """An equilibrium M: ⟨cos kθ⟩ at each of `_WAVES`, and its GCI's sine series with ψ₁ = 1."""

    cosines: np.ndarray
    gci: np.ndarray


class MomentTables(NamedTuple):
    """What kernels read. Constant coefficients have one shape and one row."""

    moments: np.ndarray  # (shape, outlet, node, entry), as from `_outlets`
    gci: np.ndarray  # (shape, k)
    shapes: np.ndarray  # the shape at each row of the density table
    speeds: np.ndarray  # the agents' speed there


class HalfRangeMoments:
    """The tables of one model."""

    def __init__(self, model: Alignment, state: MacroState) -> None:
        self._model = model
        self._state = state
        self._tables: MomentTables | None = None
        self._source: np.ndarray | None = None  # the densities that `_tables` was laid out for
        self._shapes: list[Shape] = []
        self._filled = np.empty(0, bool)

    def covering(self, *densities: np.ndarray) -> MomentTables:
        """Tables that serve every density in these arrays."""
        closure = self._state.table
        if closure is None:
            if self._tables is None:
                self._tables = self._lay_out([self._constant_shape()], np.zeros(1, int), np.ones(1))
                self._fill(self._tables, self._tables.shapes)
            return self._tables
        rows = closure.rows_between(min(map(np.min, densities)), max(map(np.max, densities)))
        if self._tables is None or self._source is not closure.densities:
            self._tables = self._lay_out_law(closure)
            self._source = closure.densities
        self._fill(self._tables, self._tables.shapes[rows])
        return self._tables

    def _constant_shape(self) -> Shape:
        model = self._model
        if model.has_own_matrices:
            return Shape(von_mises_modes(model.temperature, _WAVES), averaged_gci(model))
        law = model.law
        return law_shape(law, float(law.rate.at({})), float(law.sigma.at({})))

    def _lay_out_law(self, closure: ClosureTable) -> MomentTables:
        """Each set of like shapes takes that of its least density, however long the table is."""
        law = closure.law
        terms = values_at_rest(law, closure.densities[nearest_below(closure.ordered)])
        noise = terms.sigma + law.tumble
        temperature = np.clip(noise / terms.rate, *_TEMPERATURES)
        likeness = np.stack([np.log(temperature), law.tumble / noise], axis=1) / _LIKENESS
        _, first, shapes = np.unique(
            np.rint(likeness), axis=0, return_index=True, return_inverse=True
        )
        found = [law_shape(law, terms.rate[row], terms.sigma[row]) for row in first]
        return self._lay_out(found, shapes.ravel(), np.array(terms.speed))

    def _lay_out(self, found: list[Shape], shapes: np.ndarray, speeds: np.ndarray) -> MomentTables:
        entries = padded(2 * max(len(shape.gci) for shape in found))
        gci = np.array([np.pad(shape.gci, (0, entries // 2 - len(shape.gci))) for shape in found])
        self._shapes = found
        self._filled = np.zeros(len(found), bool)
        moments = np.zeros((len(found), RESTING + 1, NODES + 2, entries))
        return MomentTables(moments, gci, shapes, speeds)

    def _fill(self, tables: MomentTables, wanted: np.ndarray) -> None:
        for number in set(wanted[~self._filled[wanted]].tolist()):
            tables.moments[number] = _outlets(self._shapes[number].cosines, tables.gci.shape[1])
            self._filled[number] = True


def law_shape(law: Law, rate: float, sigma: float) -> Shape:
    """A GCI whose jump is sharper than its series can hold is that of a warmer law."""
    warm = max(sigma / rate, _COLDEST_GCI)
    modes = 4 + math.ceil(4 / math.sqrt(warm))
    if law.tumble:
        cosines = equilibrium_moments(law, rate, sigma, len(_WAVES) - 1)
        series = gci_series(law, rate, warm * rate, mode_count(1.0, warm))[: modes - 1]
    else:
        cosines = von_mises_modes(sigma / rate, _WAVES)
        series = gci_modes(warm, np.arange(1, modes))
    return Shape(cosines, np.append(0.0, series / series[0]))


def _outlets(cosines: np.ndarray, modes: int) -> np.ndarray:
    """What an equilibrium about each node gives at unit speed: (outlet, node, entry).

    Outlets 0 to 3 are the half-range fluxes along +x, +y, −x and −y, and the last is M itself.
    Entries 2k and 2k + 1 are the parts of ∫ e^(ikθ) dθ over that. Entry 0 is instead the mass that
    crosses in either sense. The nodes are evenly spaced round the square |x| + |y| = 1.
    """
    waves = np.fft.fftfreq(_ANGLES, 1 / _ANGLES).astype(int)
    k = np.arange(modes)
    gaps = np.arange(waves.min(), waves.max() + modes)
    half_cosine = (np.sinc((gaps - 1) / 2) + np.sinc((gaps + 1) / 2)) / 4  # ∫ cos⁺θ e^(igθ) dθ/2π
    fine = np.fft.fft(half_cosine[k[:, None] + waves - gaps[0]] * cosines[np.abs(waves)], axis=1)
    quadrant, share = np.divmod(np.arange(NODES) * 4 / NODES, 1)
    angles = quadrant * math.pi / 2 + np.arctan2(share, 1 - share)
    grid = np.arange(_ANGLES) * (2 * math.pi / _ANGLES)
    along_x = np.stack([np.interp(angles, grid, mode) for mode in fine], axis=1)
    along_x[:, 0] = (along_x[:, 0] + np.roll(along_x[:, 0], NODES // 2)).real
    outlets = [np.roll(along_x, n * NODES // 4, axis=0) * 1j ** (n * k % 4) for n in range(4)]
    table = np.stack([*outlets, cosines[k] * np.exp(1j * np.outer(angles, k))])
    return np.concatenate([table, table[:, :2]], axis=1).view(float)
