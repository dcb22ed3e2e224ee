"""Rows of a table as agents."""

import math
import re
from typing import NamedTuple

import numpy as np

from kinpde.errors import InputError, NoticeText, refuse
from kinpde.initial.readers.cells import PLACEHOLDERS
from kinpde.initial.readers.table import Chunk, Report, Table
from kinpde.initial.start import unit_vectors
from kinpde.models.initial import File

_LENGTH = re.compile(r"(px|pixel|micron|[kcmuµμn]?m)s?\b")
_SAME_LENGTH = {"pixel": "px", "micron": "um", "µm": "um", "μm": "um"}


def vectors(rows: Chunk, prefix: str, fewest: int, most: int, used: set[str]) -> np.ndarray | None:
    """The columns `prefix` + axis as (row, component), or None if there are none."""
    axes = components(rows, prefix, fewest, most, used)
    return np.stack([rows[prefix + axis] for axis in axes], axis=1) if axes else None


def components(rows: Chunk, prefix: str, fewest: int, most: int, used: set[str]) -> list[str]:
    """The axes that have a column with a prefix. A last one that says nothing is left out."""
    present = [axis for axis in "xyz" if prefix + axis in rows]
    while len(present) > max(fewest, 1) and len(present) > most:
        values = rows[prefix + present[-1]]
        values = values[np.isfinite(values)]
        if len(values) and (np.ptp(values) or (prefix and values.any())):
            break
        present.pop()
    if not present and (prefix or not fewest):
        return []
    for axis in sorted(set("xyz"[: max(len(present), fewest)]) - set(present)):
        found = ", ".join(
            name for name in rows if name not in ("line", "block", "index", "position")
        )
        raise InputError(
            f"the column {prefix + axis} is missing; found {found}. Name it with initial.columns"
        )
    if len(present) > most:
        name = prefix + present[-1]
        raise InputError(
            f"{name} varies, but the case has no such axis; skip it with initial.columns"
        )
    used |= {prefix + axis for axis in present}
    return present


def in_radians(table: Table, rows: Chunk, initial: File, report: Report) -> Chunk:
    """The rows with their angles converted. Large angles of no stated unit are doubted."""
    for meaning in (name for name in ("angle", "elevation") if name in rows):
        if "velocity_x" in rows and "f" not in rows and "density" not in rows:
            break  # The velocities are used instead.
        stated = table.header.units.get(meaning, "")
        unit = (
            "degrees"
            if stated.startswith(("deg", "°"))
            else "radians"
            if stated.startswith("rad")
            else None
        )
        name = table.header.name(meaning)
        if unit and initial.angle_unit and unit != initial.angle_unit:
            raise refuse(
                "initial.angle_unit", initial.angle_unit, f"but the file gives {name} in {unit}"
            )
        rows = rows | {meaning: radians(rows[meaning], name, initial.angle_unit or unit, report)}
    return rows


def radians(values: np.ndarray, name: str, unit: str | None, report: Report) -> np.ndarray:
    """One array of angles."""
    largest = np.fmax.reduce(np.abs(values), axis=None, initial=0.0)
    if not unit and 2 * math.pi + 0.1 < largest < math.inf:
        report.notices.append(
            NoticeText(
                "angle_unit",
                f"{name} reaches {largest:.3g} and was read in radians; set initial.angle_unit to "
                '"degrees" or "radians"',
            )
        )
    return np.radians(values) if unit == "degrees" else values


class Motion(NamedTuple):
    """Velocities (row, component), or mere headings unless it `has_speeds`."""

    vectors: np.ndarray
    has_speeds: bool


def stored_motion(rows: Chunk, sizes: tuple[int, int], used: set[str]) -> Motion | None:
    """What the columns say of each row's motion, with between the two `sizes` of components."""
    if (given := vectors(rows, "velocity_", *sizes, used)) is not None:
        return Motion(given, True)
    heading = vectors(rows, "direction_", *sizes, used)
    if heading is None and "angle" in rows:
        lifted = "elevation" in rows and sizes[1] == 3
        heading = unit_vectors(rows["angle"], rows["elevation"] if lifted else None)
        used |= {"angle", "elevation"} if lifted else {"angle"}
    if heading is None:
        return None
    if "speed" in rows:
        used.add("speed")
        return Motion(heading * rows["speed"][:, None], True)
    return Motion(heading, False)


def weight_and_label(table: Table, rows: Chunk, used: set[str], report: Report) -> float | None:
    """The mass that the agents all have, if it is given. `used` gains the columns that serve."""
    label = rows.get("label")
    if label is not None and ((label >= 0) & (label <= 1)).all():
        used.add("label")
    elif label is not None and "label" in table.header.declared:
        row = int(np.argmin((label >= 0) & (label <= 1)))
        if not np.isfinite(label[row]):
            raise table.complain(rows, row, "label")
        raise InputError(f"{table.where(rows['line'][row])}: label must lie in [0, 1]")
    if "mass" not in rows:
        return None
    if np.ptp(rows["mass"]) <= 1e-9 * abs(weight := float(rows["mass"][0])):
        if weight <= 0:
            raise InputError("mass must be positive")
        used.add("mass")
        return weight
    report.notices.append(
        NoticeText(
            "unequal_masses",
            "mass differs between agents, who must weigh the same; skip it with initial.columns",
        )
    )
    return None


def check_gaps(table: Table, rows: Chunk, report: Report) -> None:
    """A track may have gaps, but a word in place of a position is more likely a slip."""
    odd = [
        (line, axis, text)
        for (line, axis), text in table.texts.items()
        if axis in ("x", "y", "z") and text.lower() not in PLACEHOLDERS
    ]
    for n in np.flatnonzero(np.isin([line for line, _, _ in odd], rows["line"]))[:1] if odd else ():
        line, axis, text = odd[n]
        report.notices.append(
            NoticeText(
                "word_as_gap",
                f"{table.where(line)}: {table.header.name(axis)} = {text!r} is not a number, "
                "and was taken as a gap in the track",
            )
        )


def check_units(table: Table, used: set[str], report: Report) -> None:
    """Positions and velocities are scaled alike, so they need the same unit of length."""
    header, lengths = table.header, dict[str, str]()
    for meaning in sorted(used & {*"xyz", "velocity_x", "velocity_y", "velocity_z", "speed"}):
        if unit := _LENGTH.match(header.units.get(meaning, "")):
            lengths.setdefault(_SAME_LENGTH.get(unit[1], unit[1]), header.name(meaning))
    if len(lengths) > 1:
        columns = " and ".join(f"{name} in {unit}" for unit, name in lengths.items())
        report.notices.append(
            NoticeText(
                "mixed_units",
                f"the file gives {columns}, but all lengths were read in one unit; convert them, "
                "or skip the velocities of tracks with initial.columns",
            )
        )


def refuse_repeats(table: Table, rows: Chunk) -> None:
    """No agent may stand twice in one frame."""
    order = np.lexsort((rows["id"], rows["index"]))
    alike = (np.diff(rows["id"][order]) == 0) & (np.diff(rows["index"][order]) == 0)
    for n in np.flatnonzero(alike)[:1]:
        first, second = rows["line"][order[n : n + 2]]
        name = table.header.name("id")
        raise InputError(
            f"{table.where(second)}: repeats the {name} of {table.where(first)} in one "
            f"frame; if {name} names no single agent, skip it with initial.columns"
        )
