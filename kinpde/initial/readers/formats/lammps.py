"""LAMMPS dumps in the styles atom and custom."""

from collections.abc import Iterator

import numpy as np

from kinpde.errors import InputError
from kinpde.initial.readers.lines import numbered_lines
from kinpde.initial.readers.snapshots import Snapshot, Snapshots, atom_count, numbers, take

_WORDS = ("element", "typelabel")


class LammpsDump(Snapshots):
    """Scaled coordinates and image flags become plain positions."""

    rows_are_agents = False  # LAMMPS reorders its atoms as it runs.

    def _snapshots(self) -> Iterator[Snapshot]:
        lines = numbered_lines(self._path)
        clock: dict[str, float] = {}
        count = None
        cell = None
        for at, line in lines:
            item = line.strip().removeprefix("ITEM:").split()
            if item in (["TIMESTEP"], ["TIME"]):
                key = "step" if item == ["TIMESTEP"] else "time"
                clock[key] = float(numbers(take(lines, 1, at), 1, at + 1)[0][0])
            elif item[:1] == ["NUMBER"]:
                count = atom_count(take(lines, 1, at)[0], at + 1)
            elif item[:1] == ["BOX"]:
                cell = self._cell(item, take(lines, 3, at), at + 1)
            elif item[:1] == ["ATOMS"]:
                names = item[1:]
                if count is None or cell is None or not names:
                    raise InputError(
                        f"line {at}: the atoms need their number, box and columns first"
                    )
                words = [n for n, name in enumerate(names) if name in _WORDS]
                values = numbers(take(lines, count, at), len(names), at + 1, words)
                columns = self._positions(dict(zip(names, values, strict=True)), *cell)
                yield Snapshot(columns, at + 1, dict(clock))
                count = None
            elif item == ["UNITS"]:
                take(lines, 1, at)
            elif item:
                raise InputError(f"line {at}: should begin with a known ITEM: of a LAMMPS dump")
        if count is not None:
            raise InputError("ends before the atoms of its last frame")

    def _cell(self, item: list[str], lines: list[str], at: int) -> tuple[np.ndarray, np.ndarray]:
        """The origin, and the edges as rows. A tilted box is written by its bounding box."""
        self.tilted = "pp" in item
        if "abc" in item:
            *edges, origin = numbers(lines, 4, at)
            return origin, np.array(edges).T
        low, high, *tilts = numbers(lines, 2 + ("xy" in item), at)
        xy, xz, yz = tilts[0] if tilts else np.zeros(3)
        low = low - [min(0, xy, xz, xy + xz), min(0, yz), 0]
        high = high - [max(0, xy, xz, xy + xz), max(0, yz), 0]
        if not (xy or xz or yz):
            self.box = low.tolist(), high.tolist(), [flag == "pp" for flag in item[-3:]]
            self.tilted = False
        return low, np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])

    def _positions(
        self, columns: dict[str, np.ndarray], origin: np.ndarray, edges: np.ndarray
    ) -> dict[str, np.ndarray]:
        style = next((s for s in ("u", "su", "", "s") if f"x{s}" in columns), None)
        if style is None:
            return columns
        axes = [axis for axis in "xyz" if axis + style in columns]
        zeros, self.unwrapped = 0 * columns[f"x{style}"], "u" in style or "ix" in columns
        position = np.array([columns.pop(axis + style, zeros) for axis in "xyz"]).T
        position = origin + position @ edges if "s" in style else position
        if "u" not in style:
            position = (
                position + np.array([columns.pop(f"i{axis}", zeros) for axis in "xyz"]).T @ edges
            )
        return columns | {axis: position[:, "xyz".index(axis)] for axis in axes}
