"""NumPy's files: an archive by the names of its arrays, and a single array by its shape."""

import math
import struct
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers.agents import radians
from kinpde.initial.readers.arrays import NAMES, from_arrays
from kinpde.initial.readers.columns import interpret
from kinpde.initial.readers.grids import fills_a_grid
from kinpde.initial.readers.start_of_table import from_table
from kinpde.initial.readers.table import ArrayTable, Report, Table
from kinpde.initial.start import Fields, Sample
from kinpde.models.initial import File
from kinpde.models.problem import Problem

_WORTH_MAPPING = 2**20  # bytes
_FIELDS = ("density", "angle", "elevation", "flux", "f")
_DAMAGE = (OSError, ValueError, EOFError, MemoryError, RuntimeError, SyntaxError, TypeError)


def load(path: Path) -> Any:
    """An array, or a dict of them."""
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if not isinstance(loaded, np.ndarray):
            with loaded:
                return {name.lower(): _member(path, loaded, name) for name in loaded.files}
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, tokenize.TokenError) as error:
        raise InputError(f"is not a readable NumPy file of plain arrays ({error})") from None
    return (
        {name.lower(): loaded[name] for name in loaded.dtype.names}
        if loaded.dtype.names
        else loaded
    )


def _member(path: Path, archive: Any, name: str) -> np.ndarray:
    """A large array that is stored without compression is mapped, so that it is read in parts."""
    entry = archive.zip.NameToInfo.get(f"{name}.npy")
    if not entry or entry.compress_type or entry.file_size < _WORTH_MAPPING:
        return np.asarray(archive[name])
    with archive.zip.open(entry) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            return np.asarray(archive[name])
        shape, by_columns, kind = np.lib.format.read_array_header_1_0(member)
        header = member.tell()
        while member.read(_WORTH_MAPPING):  # At its end, zipfile checks the CRC.
            pass
    with path.open("rb") as file:
        file.seek(entry.header_offset + 26)  # The zip format has two lengths here, and then those.
        offset = entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))) + header
    if kind.hasobject:
        return np.asarray(archive[name])
    return np.memmap(path, kind, "r", offset, shape, "F" if by_columns else "C")


def as_table(loaded: Any, initial: File) -> Table:
    """Columns: those of one array under `initial.columns`, or arrays of one shape."""
    if isinstance(loaded, np.ndarray):
        if loaded.ndim != 2 or not isinstance(initial.columns, list):
            raise InputError(
                f"has shape {loaded.shape}; a table needs rows, and a list in initial.columns"
            )
        return ArrayTable(
            interpret([f"column {n}" for n in range(loaded.shape[1])], initial.columns, 0),
            list(loaded.T),
        )
    size = max((values.size for values in loaded.values()), default=0)
    columns = {name: values for name, values in loaded.items() if values.size == size}
    if not size:
        raise InputError("holds no values")
    return ArrayTable(interpret(list(columns), initial.columns, 0), list(columns.values()))


def from_numpy(
    path: Path, problem: Problem, report: Report, block: tuple[slice, ...] = ()
) -> Fields | Sample:
    """Arrays on the case's own cells are taken as they are. Others go the way of a table.

    Of mapped arrays only a `block` of cells is read, if one is given.
    """
    initial, loaded = problem.initial, load(path)
    assert isinstance(initial, File)
    if initial.columns or (
        isinstance(loaded, dict) and not {"density", "f", "position"} & {*loaded}
    ):
        return from_table(as_table(loaded, initial), problem, report)
    arrays = loaded if isinstance(loaded, dict) else _by_shape(loaded, problem, report)
    if "position" not in arrays and (placed := _on_other_cells(arrays, problem)):
        return from_table(as_table(placed, initial), problem, report)
    if "theta" in arrays and not {"f", "angle"} & {*arrays}:
        arrays["angle"] = arrays.pop("theta")
    if initial.frame not in (None, 0, -1) or initial.time not in (
        None,
        *np.ravel(arrays.get("time", 0))[:1],
    ):
        raise InputError("holds one frame, so initial.frame and initial.time cannot choose another")
    domain, fields = problem.domain, {k: v for k, v in arrays.items() if k in _FIELDS and v.ndim}
    mapped = all(
        isinstance(values, np.memmap) and list(values.shape[: domain.ndim]) == domain.cells
        for values in fields.values()
    )
    if block := block if fields and mapped and "position" not in arrays else ():
        arrays |= {name: values[block] for name, values in fields.items()}
        domain = domain.model_copy(update={"cells": [part.stop - part.start for part in block]})
    for name in {"angle", "elevation"} & {*arrays}:
        if arrays[name].dtype.kind in "fiu":
            arrays[name] = radians(arrays[name], name, initial.angle_unit, report)
    for name in {"position", "velocity"} & {*arrays} if initial.scale else ():
        if arrays[name].dtype.kind in "fiu":
            arrays[name] = arrays[name] * initial.scale
    if initial.angle is not None and not {"angle", "flux", "velocity"} & set(arrays):
        arrays["angle"] = np.array(initial.angle)
    arrays |= {} if initial.mass is None else {"mass": np.array(initial.mass)}
    try:
        start = from_arrays(arrays, domain, problem.components)
    except InputError:
        if block:  # The whole file gives the true indices.
            from_numpy(path, problem, report)
        raise
    if isinstance(start, Fields):
        start.block = block
    what = (
        f"{len(start.position)} agents"
        if isinstance(start, Sample)
        else f"{math.prod(problem.domain.cells)} cells"
    )
    report.line = f"{what}; arrays {', '.join(name for name in arrays if name in NAMES)}"
    return start


def _on_other_cells(arrays: dict[str, Any], problem: Problem) -> dict[str, Any] | None:
    """Columns with their stored coordinates, if those are not the case's cell centres."""
    domain, scale = problem.domain, getattr(problem.initial, "scale", None) or 1
    given = {
        axis: arrays[axis]
        for axis in domain.axes
        if axis in arrays and arrays[axis].dtype.kind in "fiu"
    }
    if not given:
        return None
    shape = arrays["density"].shape if "density" in arrays else arrays["f"].shape[:-1]
    tolerance = min(domain.spacing) / 20

    def lie_at(centres: dict[str, np.ndarray]) -> bool:
        return list(shape) == domain.cells and all(
            np.abs(scale * x - centres[axis]).max() < tolerance for axis, x in given.items()
        )

    if all(x.ndim == 1 for x in given.values()) and len(shape) > 1:
        centres = domain.centres()
        if all(x.shape == centres[axis].shape for axis, x in given.items()) and lie_at(centres):
            return None
        lines = [given.get(axis, centres / scale) for axis, centres in domain.centres().items()]
        grids = np.meshgrid(*lines, indexing="ij")
        given = dict(
            zip(domain.axes, grids if grids[0].shape == shape else np.meshgrid(*lines), strict=True)
        )
    if any(x.shape != shape for x in given.values()):
        raise InputError(f"its coordinates do not fit the shape {shape} of its values")
    if lie_at(domain.variables()):
        return None
    if "f" in arrays:
        raise InputError("holds f on other cells than the case's; give the case those cells")
    columns = given | {
        k: v if v.ndim else np.broadcast_to(v, shape)
        for k, v in arrays.items()
        if k not in (*given, "time")
    }
    if "flux" in columns and (flux := columns.pop("flux")).size:
        columns |= (
            {
                f"flux_{axis}": part
                for axis, part in zip("xyz", flux.reshape(np.prod(shape), -1).T, strict=False)
            }
            if flux.shape[: len(shape)] == shape
            else {}
        )
    return columns


def _by_shape(array: np.ndarray, problem: Problem, report: Report) -> dict[str, Any]:
    cells, components = tuple(problem.domain.cells), problem.components
    agents = array.ndim == 2 and array.shape[1] == 2 * components
    reading: dict[str, Any] = {}
    if array.shape == cells:
        reading = {"density": array}
    elif array.ndim and array.shape[:-1] == cells and problem.model.family != "swarm":
        reading = (
            {"density": array[..., 0], "angle": array[..., 1]}
            if array.shape[-1] == 2
            else {"f": array}
        )
    rising = (
        bool(reading)
        and array.ndim == 2
        and len(cells) == 1
        and array.dtype.kind in "fiu"
        and fills_a_grid(array[:, :1], 3)
    )
    if reading and (agents or (rising and array.shape[1] < 5)):
        other = '["x", "y", "vx", "vy"]' if agents else '["x", "density"]'
        report.notices.append(
            NoticeText(
                "ambiguous_array",
                f"the array of shape {array.shape} was read as {' and '.join(reading)} on the "
                f"cells; if it is a table, set initial.columns to a list such as {other}",
            )
        )
    if reading or agents:
        return reading or {"position": array[:, :components], "velocity": array[:, components:]}
    raise InputError(
        f"has shape {array.shape}. The case takes {cells} for density, {(*cells, 2)} for density "
        f"and angle, those cells by the angles for f, or (particles, {2 * components}) for "
        "position and velocity; or name its columns with initial.columns"
    )
