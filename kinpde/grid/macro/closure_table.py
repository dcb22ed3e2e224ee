"""The coefficients of a formula law, tabulated over the density.

NumPy evaluates the formulas here, and kernels only read the table, so a new law compiles nothing.
The nodes are fixed in log ρ and worked out an octave at a time, when first needed. No entry depends
on how far the table reaches, so ranks and resumed runs agree.
"""

import math

import numpy as np

from kinpde.grid.macro.system import (
    NODES_PER_OCTAVE,
    DensityTable,
    Local,
    fastest_speeds,
    split_form,
)
from kinpde.models.closure import Closure, closure
from kinpde.models.law import Law

_DENSEST = 1e100
_SAMPLED = 2.0 ** np.arange(0, 40, 0.25)  # densities, over the thinnest


class ClosureTable:
    """Gas that is thinner than `thinnest` takes the coefficients of that density."""

    def __init__(self, law: Law, thinnest: float) -> None:
        self.law = law
        self.thinnest = thinnest
        self._octaves: dict[int, np.ndarray] = {}
        self._first = math.floor(math.log2(thinnest) * NODES_PER_OCTAVE)
        self.densities = np.empty(0)  # at the rows of the kernels' table
        self.ordered = np.empty(0, bool)  # whether the law has an equilibrium there
        self._hyperbolic = np.empty(0, bool)
        self._fastest = np.empty(0)
        self._rows = np.empty((0, len(Local._fields)))
        self._functions = [each for each in law.coefficients.values() if each.is_function]
        self._samples = self._sample()

    def _sample(self) -> list[np.ndarray]:
        density = self.thinnest * _SAMPLED
        crowd = {"density": density, "flux": density / 2}
        return [function.where_defined(crowd).copy() for function in self._functions]

    def is_stale(self) -> bool:
        """Whether a Python function now gives other values, since it reads data that changed."""
        return not all(map(np.array_equal, self._sample(), self._samples))

    def at(self, density: np.ndarray) -> Closure:
        """Cubic interpolants, which are NaN near a density that has no order."""
        place = np.log2(np.clip(np.nan_to_num(density), self.thinnest, _DENSEST)) * NODES_PER_OCTAVE
        node = np.floor(place).astype(int)
        first = node.min() - 1
        table = self._nodes(first, node.max() + 3)
        s = place - node
        outer = s * (s - 1) / 6
        inner = (s + 1) * (s - 2) / 2
        weights = -outer * (s - 2), inner * (s - 1), -inner * s, outer * (s + 1)
        terms = [w * table[:, node - first + n - 1] for n, w in enumerate(weights)]
        return Closure(*np.sum(terms, axis=0))

    def near(self, density: np.ndarray) -> Closure:
        """The same, but finite. Ghosts and faces may lie where the law has no order."""
        found = self.at(density)
        unordered = np.isnan(found.c1)
        if not unordered.any():
            return found
        self.rows_between(0.0, float(density.max()))
        rows = np.searchsorted(self.densities, density).clip(max=len(self.densities) - 1)
        nodes = self._nodes(self._first, self._first + len(self.densities))
        nearest = np.nan_to_num(nodes[:, nearest_below(self.ordered)[rows]])
        return Closure(*np.where(unordered, nearest, found))

    def for_kernels(self, densest: float) -> DensityTable:
        """The split form, at least up to this density."""
        self.rows_between(0.0, densest)
        return DensityTable(self._rows, float(self._first))

    def rows_between(self, low: float, high: float) -> slice:
        """The rows that any interpolant reads between two densities. The table grows to them."""
        rows = slice(max(0, self._row(low) - 1), self._row(high) + 3)
        if rows.stop > len(self._rows):
            self._extend(rows.stop + NODES_PER_OCTAVE)
        return rows

    def fastest(self, low: float, high: float) -> float:
        """A bound on all speeds between two densities.

        Positivity rests on the bound for c1, so that also covers the densities that a step reaches.
        """
        reached = self.rows_between(low / 2, 2 * high)
        waves = self._fastest[self.rows_between(low, high)]
        return float(max(waves.max(), self._rows[reached, 0].max(), 1e-9))

    def is_hyperbolic(self, low: float, high: float) -> bool:
        """Whether the system holds between two densities, whatever the direction."""
        rows = self.rows_between(low, high)
        return bool(self._hyperbolic[rows].all())

    def _row(self, density: float) -> int:
        density = min(density, _DENSEST) if self.thinnest < density < math.inf else self.thinnest
        return math.floor(math.log2(density) * NODES_PER_OCTAVE) - self._first

    def _nodes(self, start: int, stop: int) -> np.ndarray:
        """The fields of `Closure` at a range of nodes: (field, node)."""
        octaves = range(start // NODES_PER_OCTAVE, (stop - 1) // NODES_PER_OCTAVE + 1)
        for octave in octaves:
            if octave not in self._octaves:
                nodes = 2.0 ** (octave + np.arange(NODES_PER_OCTAVE) / NODES_PER_OCTAVE)
                self._octaves[octave] = np.array(closure(self.law, nodes))
        table = np.concatenate([self._octaves[octave] for octave in octaves], axis=1)
        return table[:, start % NODES_PER_OCTAVE :][:, : stop - start]

    def _extend(self, count: int) -> None:
        # One more node at each end serves the central difference of c2.
        nodes = self._nodes(self._first - 1, self._first + count + 1)
        ordered = np.isfinite(nodes).all(axis=0)
        # A run stops at a density without order, but solid cells and ghosts must stay finite.
        nodes = np.nan_to_num(nodes[:, nearest_below(ordered)])
        c2 = Closure(*nodes).c2
        c2_slope = (c2[2:] - c2[:-2]) * (NODES_PER_OCTAVE / (2 * math.log(2)))
        c = Closure(*nodes[:, 1:-1])
        self.densities = 2.0 ** ((self._first + np.arange(count)) / NODES_PER_OCTAVE)
        self.ordered = ordered[1:-1]
        self._hyperbolic = self.ordered & (c.pressure >= 0)
        # P = ∫ pressure dρ, by the trapezoidal rule
        heights = (c.pressure + np.r_[c.pressure[0], c.pressure[:-1]]) / 2
        integral = np.cumsum(heights * np.diff(self.densities, prepend=0.0))
        self._rows = np.stack(split_form(c, integral / self.densities, c2_slope), axis=1)
        blocks = np.array_split(self._rows, 1 + count // NODES_PER_OCTAVE)  # to save memory
        self._fastest = np.concatenate([fastest_speeds(Local(*block.T)) for block in blocks])


def nearest_below(valid: np.ndarray) -> np.ndarray:
    """For each index the last valid one up to it, or else the first that is valid."""
    return np.maximum.accumulate(np.where(valid, np.arange(len(valid)), valid.argmax()))
