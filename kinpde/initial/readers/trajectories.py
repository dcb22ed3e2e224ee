"""The trajectory formats of simulation codes: LAMMPS dumps, extended XYZ and GSD."""

import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kinpde.errors import InputError
from kinpde.initial.readers.cells import number
from kinpde.initial.readers.columns import interpret
from kinpde.initial.readers.lines import numbered_lines
from kinpde.initial.readers.table import Chunk, Table, taken
from kinpde.models.initial import File

Lines = Iterator[tuple[int, str]]
# A frame: the names of its columns, their values, its first line, and what all its rows share.
Frame = tuple[list[str], list[np.ndarray], int, dict[str, float]]
_UNIT_MASSES = "momenta were taken as velocities, since no masses are given"
_XYZ_NAMES = {
    "pos": "",
    "position": "",
    "velo": "v",
    "vel": "v",
    "velocity": "v",
    "velocities": "v",
}


class _Frames(Table):
    """A file that is a row of frames. Atoms are sorted by their identity."""

    def __init__(self, path: Path, initial: File) -> None:
        super().__init__()
        self._path = path
        names, _, line, _ = next(self._frames(), ([], [], 0, {}))
        if not names:
            raise InputError("holds no frame")
        self._names, self.header = names, interpret(names, initial.columns, line)

    def _frames(self) -> Iterator[Frame]:
        raise NotImplementedError

    def chunks(self) -> Iterator[Chunk]:
        for block, (names, columns, line, shared) in enumerate(self._frames()):
            if names != self._names:
                raise InputError(
                    f"{self.row_word} {line}: this frame has other columns than the first"
                )
            count = len(columns[0])
            rows = {meaning: columns[n] for meaning, n in self.header.places.items()}
            rows = {"id": np.arange(count * 1.0), "line": line + np.arange(count)} | rows
            rows |= {
                name: np.full(count, value) for name, value in ({"block": block} | shared).items()
            }
            yield taken(rows, np.argsort(rows["id"], kind="stable"))


def _take(lines: Lines, count: int, after: int) -> list[str]:
    found = [line for _, line in itertools.islice(lines, count)]
    if len(found) < count:
        raise InputError(
            f"line {after}: announces {count} lines, but the file ends after {len(found)}"
        )
    return found


def _numbers(
    lines: list[str], width: int, line: int, words: tuple[int, ...] = ()
) -> list[np.ndarray]:
    """The columns of some lines. Those in `words` may hold anything, and come back as zeros."""
    kinds = [(f"c{n}", "U1" if n in words else "f8") for n in range(width)]
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.loadtxt(lines, kinds, None, ndmin=1)
    except ValueError:
        values = np.empty(0)
    if len(values) != len(lines):
        if len(lines) > 1:
            for n, text in enumerate(lines):
                _numbers([text], width, line + n, words)
        raise InputError(f"line {line}: should hold {width} numbers")
    return [np.zeros(len(lines)) if n in words else values[f"c{n}"] for n in range(width)]


def _count(lines: list[str], line: int) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,9}\s*", lines[0]):
        raise InputError(f"line {line}: should be the number of atoms")
    return int(lines[0])


class LammpsDump(_Frames):
    """The styles atom and custom. Scaled coordinates and image flags become plain positions."""

    def _frames(self) -> Iterator[Frame]:
        lines, shared, count, cell = numbered_lines(self._path), {}, None, None
        for at, line in lines:
            item = line.strip().removeprefix("ITEM:").split()
            if item in (["TIMESTEP"], ["TIME"]):
                key = "step" if item == ["TIMESTEP"] else "time"
                shared[key] = float(_numbers(_take(lines, 1, at), 1, at + 1)[0][0])
            elif item[:1] == ["NUMBER"]:
                count = _count(_take(lines, 1, at), at + 1)
            elif item[:1] == ["BOX"]:
                cell = self._cell(item, _take(lines, 3, at), at + 1)
            elif item[:1] == ["ATOMS"]:
                if count is None or cell is None or len(item) < 2:
                    raise InputError(
                        f"line {at}: the atoms need their number, box and columns first"
                    )
                words = tuple(
                    n for n, name in enumerate(item[1:]) if name in ("element", "typelabel")
                )
                columns = dict(
                    zip(
                        item[1:],
                        _numbers(_take(lines, count, at), len(item) - 1, at + 1, words),
                        strict=True,
                    )
                )
                columns = self._positions(columns, *cell)
                yield list(columns), list(columns.values()), at + 1, dict(shared)
                count = None
            elif item == ["UNITS"]:
                _take(lines, 1, at)
            elif item:
                raise InputError(f"line {at}: should begin with a known ITEM: of a LAMMPS dump")
        if count is not None:
            raise InputError("ends before the atoms of its last frame")

    def _cell(self, item: list[str], lines: list[str], at: int) -> tuple[np.ndarray, np.ndarray]:
        """The origin, and the edges as rows. A tilted box is written by its bounding box."""
        self.tilted = "pp" in item
        if "abc" in item:
            *edges, origin = _numbers(lines, 4, at)
            return origin, np.array(edges).T
        low, high, *tilts = _numbers(lines, 2 + ("xy" in item), at)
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


class ExtendedXyz(_Frames):
    """Each frame is a count, a line of keys with the `Properties`, and the atoms."""

    def _frames(self) -> Iterator[Frame]:
        lines = numbered_lines(self._path)
        for at, line in (pair for pair in lines if pair[1].strip()):
            count, (comment,) = _count([line], at), _take(lines, 1, at)
            keys = {
                k.lower(): v.strip('"')
                for k, v in re.findall(r'(\w{1,40})\s*=\s*("[^"]*"|\S+)', comment)
            }
            names, words = list[str](), list[int]()
            for name, kind, width in re.findall(
                r"(\w+):([SRIL]):([0-9]{1,2})", keys.get("properties", "species:S:1:pos:R:3")
            ):
                prefix = _XYZ_NAMES.get(name.lower(), f"{name}_")
                own = (
                    [prefix + axis for axis in "xyz"[: int(width)]]
                    if 1 < int(width) < 4
                    else [name] * int(width)
                )
                words += range(len(names), len(names) + len(own)) if kind in "SL" else ()
                names += own
            if not names:
                raise InputError(f"line {at + 1}: Properties names no column")
            lattice = np.array([number(word) for word in keys.get("lattice", "").split()])
            periodic = [flag[0] in "Tt1" for flag in keys.get("pbc", "T T T").split()]
            if len(lattice) == 9 and np.delete(lattice, [0, 4, 8]).any():
                self.tilted = any(periodic)
            elif len(lattice) == 9:
                self.box = [0.0] * 3, lattice[::4].tolist(), (periodic * 3)[:3]
            shared = {"time": number(keys["time"])} if "time" in keys else {}
            values = _numbers(_take(lines, count, at), len(names), at + 2, tuple(words))
            if "momenta_x" in names and _XYZ_NAMES["velo"] + "x" not in names:  # as ASE writes them
                moving = [n for n, name in enumerate(names) if name.startswith("momenta_")]
                if "masses" in names:
                    for n in moving:
                        values[n] = values[n] / values[names.index("masses")]
                elif _UNIT_MASSES not in self.remarks:
                    self.remarks.append(_UNIT_MASSES)
                names = [name.replace("momenta_", _XYZ_NAMES["velo"]) for name in names]
            yield names, values, at + 2, shared


class Gsd(_Frames):
    """HOOMD-blue's schema, through the package gsd. Where nothing moves, orientations serve."""

    row_word, unwrapped = "row", True

    def _frames(self) -> Iterator[Frame]:
        try:
            import gsd.hoomd
        except ImportError:
            raise InputError("a GSD file needs kinpde's extra 'data'; install it") from None
        try:
            with gsd.hoomd.open(self._path) as file:
                moving = any(
                    file.file.chunk_exists(n, "particles/velocity") for n in {0, len(file) - 1}
                )
                oriented = file.file.chunk_exists(0, "particles/orientation")
                for frame in file:
                    lengths, (xy, xz, yz) = np.split(np.array(frame.configuration.box, float), 2)
                    edges = lengths[:, None] * np.array([[1, 0, 0], [xy, 1, 0], [xz, yz, 1]])
                    if not (xy or xz or yz):
                        self.box = (-lengths / 2).tolist(), (lengths / 2).tolist(), [True] * 3
                    atoms = frame.particles
                    columns = dict(
                        zip("xyz", (atoms.position + atoms.image @ edges).T, strict=True)
                    )
                    if moving:
                        columns |= dict(
                            zip(("vx", "vy", "vz"), atoms.velocity.T.astype(float), strict=True)
                        )
                    elif oriented:  # The body's x axis
                        w, x, y, z = atoms.orientation.T.astype(float)
                        heading = 1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)
                        columns |= dict(zip(("mux", "muy", "muz"), heading, strict=True))
                    yield (
                        list(columns),
                        list(columns.values()),
                        0,
                        {"step": float(frame.configuration.step)},
                    )
        except (RuntimeError, OSError, ValueError, KeyError, IndexError, MemoryError) as error:
            raise InputError(f"is not a readable GSD file ({error})") from None
