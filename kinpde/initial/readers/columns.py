"""What the columns of a table mean, under the names that people and their tools give them."""

import difflib
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from kinpde.errors import InputError, refuse, suggest

SKIPPED = ("", "skip", "_", "-", "ignore")
# Each meaning's names, the surest first. Case, spaces, dots, - and _ do not count.
_NAMES = {
    "time": "time t positiont timestamp times seconds sec datetime timeofday",
    "date": "date",
    "frame": "frame framenumber frameindex frameidx frameno frameid slice slicen slicenumber",
    "step": "step timestep iteration iter",
    "id": (
        "trackid track trackn tracknumber trackno particle particleid trajectory individual agent "
        "agentid animal id"
    ),
    "density": "density rho ρ",
    "angle": "angle theta θ heading orientation direction phi φ",
    "elevation": "elevation",
    "speed": "speed",
    "label": "label",
    "curvature": "curvature kappa",
    "mass": "mass",
    "f": "f",
    "mask": "mask",
    "flags": "flags",
    "open_fraction": "openfraction",
    "nematic_x": "nematicx",
    "nematic_y": "nematicy",
}
for _axis, _letter in zip("xyz", "uvw", strict=True):
    _NAMES[_axis] = (
        f"{_axis} position{_axis} pos{_axis} {_axis}pos {_axis}position "
        f"{_axis}coord centroid{_axis} {_axis}centroid {_axis}u"
    )
    _NAMES[f"velocity_{_axis}"] = (
        f"v{_axis} velocity{_axis} vel{_axis} {_axis}velocity {_axis}vel u{_axis} {_letter}"
    )
    _NAMES[f"flux_{_axis}"] = f"flux{_axis} j{_axis}"
    _NAMES[f"direction_{_axis}"] = f"direction{_axis} mu{_axis}"
_MEANINGS = {
    name: (meaning, rank)
    for meaning, names in _NAMES.items()
    for rank, name in enumerate(names.split())
}
_UNIT = re.compile(
    r"\s*[(\[{<](.*)[)\]}>]$|[\s_./](deg|degrees?|rad|radians|px|pixels?|[mcuµμn]?m|m?s|sec)$|(°)$",
    re.I,
)
_NUMBERED = (
    re.compile(r"(?P<name>[a-z_]+?)[ _.]?(?P<agent>\d{1,9})(?P<unit>\D*)", re.I),
    re.compile(r"[a-z]*[ _]?(?P<agent>\d{1,9})[ _.]?(?P<name>[a-z]+)(?P<unit>\D*)", re.I),
)


def _bare(name: str) -> str:
    # Fiji's "Track n°" comes in several encodings.
    return re.sub(r"[\s_.-]|(?<= n)[^\sa-z0-9]{1,2}$", "", name.lower())


def parsed(cell: str) -> tuple[str, str]:
    """A header's cell as a bare name and a unit."""
    if _bare(cell) in _MEANINGS or not (unit := _UNIT.search(cell[-60:])):
        return _bare(cell), ""
    return _bare(cell[: len(cell) - len(unit[0])]), next(filter(None, unit.groups()), "").lower()


def is_known(cell: str) -> bool:
    """Whether a cell is one of the names."""
    return len(cell) < 100 and parsed(cell)[0] in _MEANINGS


class Numbered(NamedTuple):
    """A column of one `agent`, which would have this `name` in a table with a row for each."""

    agent: int
    name: str


def numbered(cell: str) -> Numbered | None:
    """For such cells as x1, vx_2 (m/s) or fish3_x."""
    for pattern in _NUMBERED if len(cell) < 100 else ():
        if found := pattern.fullmatch(cell):
            name = found["name"] + found["unit"]
            if is_known(name):
                return Numbered(int(found["agent"]), name)
    return None


def is_a_coordinate(cell: str) -> bool:
    """Whether a cell is that of one agent or of one body part."""
    return cell.lower().endswith((".x", ".y")) or bool(numbered(cell))


@dataclass
class Header:
    """`places` gives each meaning's column among the `cells`."""

    cells: list[str]
    places: dict[str, int]
    units: dict[str, str] = field(default_factory=dict)
    declared: set[str] = field(default_factory=set)  # meanings that `initial.columns` gave
    skipped: set[int] = field(default_factory=set)  # places that it has taken out

    def name(self, meaning: str) -> str:
        """As the file spells it."""
        return self.cells[self.places[meaning]] if meaning in self.places else meaning

    def spare(self) -> list[str]:
        """The named columns that have no meaning."""
        return [cell for n, cell in enumerate(self.cells) if cell and n not in self.places.values()]

    def misspelt(self, wanted: str) -> str | None:
        """A spare column that looks like a meaning which is missing."""
        names = _NAMES[wanted].split()[:3]
        close = (c for c in self.spare() if difflib.get_close_matches(parsed(c)[0], names, 1, 0.8))
        return None if wanted in self.places else next(close, None)


def interpret(cells: list[str], given: list[str] | dict[str, str] | None, line: int) -> Header:
    """Give each column its meaning. `given` is the case's `initial.columns`."""
    names, declared = _renamed(cells, given)
    bare = [parsed(name)[0] for name in names]
    ranked = [_MEANINGS.get(name, ("", 0)) for name in bare]
    if "v" in bare and "u" not in bare:  # Beside an angle it is the speed, and else the only part.
        others = {meaning for meaning, _ in ranked}
        ranked[bare.index("v")] = ("speed" if "angle" in others else "velocity_x", 9)
    places: dict[str, int] = {}
    for n in sorted(range(len(cells)), key=lambda n: (n not in declared, ranked[n][1])):
        meaning = ranked[n][0]
        first = places.setdefault(meaning, n) if meaning else n
        if first != n and ranked[first] == ranked[n] and (first in declared) == (n in declared):
            raise InputError(
                f"line {line}: {cells[first]!r} and {cells[n]!r} both give {meaning}; "
                "say which with initial.columns"
            )
    units = {meaning: parsed(names[n])[1] or parsed(cells[n])[1] for meaning, n in places.items()}
    meanings = {meaning for meaning, n in places.items() if n in declared}
    return Header(cells, places, units, meanings, declared - {*places.values()})


def _renamed(
    cells: list[str], given: list[str] | dict[str, str] | None
) -> tuple[list[str], set[int]]:
    if isinstance(given, list):
        if len(given) != len(cells):
            raise refuse(
                "initial.columns", given, f"needs one name for each of {len(cells)} columns"
            )
        changes = dict(enumerate(given))
    else:
        spelled = {
            name: n for n, cell in enumerate(cells) for name in (parsed(cell)[0], _bare(cell))
        }
        changes = {}
        for old, new in (given or {}).items():
            if _bare(new) in spelled and (_bare(old) not in spelled or not is_known(new)):
                old, new = new, old  # It may be written either way round.
            if _bare(old) not in spelled:
                raise refuse(
                    "initial.columns", old, f"is no column of the file. {suggest(old, cells[:50])}"
                )
            changes[spelled[_bare(old)]] = new
    for new in changes.values():
        if new.lower() not in SKIPPED and not is_known(new):
            hint = suggest(new, ["skip", *(names.split()[0] for names in _NAMES.values())])
            raise refuse("initial.columns", new, f"unknown. {hint}")
    return [changes.get(n, cell) for n, cell in enumerate(cells)], set(changes)
