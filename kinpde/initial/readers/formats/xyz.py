"""Extended XYZ: each frame is a count, a line of keys with the `Properties`, and the atoms."""

import re
from collections.abc import Iterator

import numpy as np

from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers.cells import number
from kinpde.initial.readers.lines import numbered_lines
from kinpde.initial.readers.snapshots import Snapshot, Snapshots, atom_count, numbers, take

_PREFIXES = {"pos": "", "position": "", "velo": "v", "vel": "v", "velocity": "v", "velocities": "v"}
# ASE writes momenta, and leaves out masses that are the standard atomic weights (IUPAC, 2013).
_WEIGHTS = """
X 1 H 1.008 He 4.002602 Li 6.94 Be 9.0121831 B 10.81 C 12.011 N 14.007 O 15.999 F 18.998403
Ne 20.1797 Na 22.989769 Mg 24.305 Al 26.981539 Si 28.085 P 30.973762 S 32.06 Cl 35.45 Ar 39.948
K 39.0983 Ca 40.078 Sc 44.955908 Ti 47.867 V 50.9415 Cr 51.9961 Mn 54.938044 Fe 55.845
Co 58.933194 Ni 58.6934 Cu 63.546 Zn 65.38 Ga 69.723 Ge 72.63 As 74.921595 Se 78.971 Br 79.904
Kr 83.798 Rb 85.4678 Sr 87.62 Y 88.90584 Zr 91.224 Nb 92.90637 Mo 95.95 Tc 97.90721 Ru 101.07
Rh 102.9055 Pd 106.42 Ag 107.8682 Cd 112.414 In 114.818 Sn 118.71 Sb 121.76 Te 127.6 I 126.90447
Xe 131.293 Cs 132.90545 Ba 137.327 La 138.90547 Ce 140.116 Pr 140.90766 Nd 144.242 Pm 144.91276
Sm 150.36 Eu 151.964 Gd 157.25 Tb 158.92535 Dy 162.5 Ho 164.93033 Er 167.259 Tm 168.93422
Yb 173.054 Lu 174.9668 Hf 178.49 Ta 180.94788 W 183.84 Re 186.207 Os 190.23 Ir 192.217 Pt 195.084
Au 196.96657 Hg 200.592 Tl 204.38 Pb 207.2 Bi 208.9804 Th 232.0377 Pa 231.03588 U 238.02891
"""
_MASSES = {symbol: float(mass) for symbol, mass in re.findall(r"(\w+) ([\d.]+)", _WEIGHTS)}


class ExtendedXyz(Snapshots):
    """Momenta become velocities."""

    def _snapshots(self) -> Iterator[Snapshot]:
        lines = numbered_lines(self._path)
        for at, line in (pair for pair in lines if pair[1].strip()):
            count = atom_count(line, at)
            pairs = re.findall(r'(\w{1,40})\s*=\s*("[^"]*"|\S+)', take(lines, 1, at)[0])
            keys = {key.lower(): value.strip('"') for key, value in pairs}
            names, words = _columns(keys.get("properties", "species:S:1:pos:R:3"))
            if not names:
                raise InputError(f"line {at + 1}: Properties names no column")
            self._read_box(keys)
            atoms = take(lines, count, at)
            columns = dict(zip(names, numbers(atoms, len(names), at + 2, words), strict=True))
            if "momenta_x" in columns and "vx" not in columns:
                masses = columns["masses"] if "masses" in columns else self._masses(atoms, names)
                for axis in (axis for axis in "xyz" if f"momenta_{axis}" in columns):
                    columns[f"v{axis}"] = columns.pop(f"momenta_{axis}") / masses
            yield Snapshot(
                columns, at + 2, {"time": number(keys["time"])} if "time" in keys else {}
            )

    def _read_box(self, keys: dict[str, str]) -> None:
        lattice = np.array([number(word) for word in keys.get("lattice", "").split()])
        periodic = [flag[0] in "Tt1" for flag in keys.get("pbc", "T T T").split()]
        if len(lattice) == 9 and np.delete(lattice, [0, 4, 8]).any():
            self.tilted = any(periodic)
        elif len(lattice) == 9:
            self.box = [0.0] * 3, lattice[::4].tolist(), (periodic * 3)[:3]

    def _masses(self, atoms: list[str], names: list[str]) -> np.ndarray:
        place = names.index("species") if "species" in names else None
        species = ["" if place is None else atom.split()[place] for atom in atoms]
        if not _MASSES.keys() >= set(species):
            self.notice(
                NoticeText(
                    "unknown_masses",
                    "the file gives momenta of agents that are no chemical elements, so their "
                    "masses were taken as 1; add a column of masses",
                )
            )
        return np.array([_MASSES.get(symbol, 1.0) for symbol in species])


def _columns(properties: str) -> tuple[list[str], list[int]]:
    """A name for each column, and the places of those that hold words."""
    names: list[str] = []
    words: list[int] = []
    for name, kind, written in re.findall(r"(\w+):([SRIL]):([0-9]{1,2})", properties):
        width = int(written)
        prefix = _PREFIXES.get(name.lower(), f"{name}_")
        if kind in "SL":
            words += range(len(names), len(names) + width)
        if 1 < width < 4:
            names += [prefix + axis for axis in "xyz"[:width]]
        else:
            names += [f"{name} {n + 1}" if n else name for n in range(width)]
    return names, words
