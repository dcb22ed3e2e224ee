"""Load a problem's initial data from its formula, its file or the user's function."""

import hashlib
import math
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.domain.box import Domain
from kinpde.errors import InputError, blaming, refuse
from kinpde.initial.formulas import from_formulas
from kinpde.initial.readers.arrays import from_arrays
from kinpde.initial.readers.frames import chosen_frame, from_frame, onto_domain
from kinpde.initial.readers.tables import Columns, read_columns
from kinpde.initial.shapes import fields_of
from kinpde.initial.start import Fields, Sample, Start
from kinpde.models.initial import File, Formulas, Function, Mixture
from kinpde.models.problem import Problem
from kinpde.store.reader import Result

InitialFunction = Callable[..., Any]


def load_start(
    problem: Problem,
    for_particles: bool,
    function: InitialFunction | None,
    block: tuple[slice, ...] = (),
) -> Start:
    """The initial data. A stored frame gives its own particles only if `for_particles`.

    Named states and formulas are worked out on the `block` of cells alone, if one is given.
    """
    initial, domain = problem.initial, problem.domain
    if isinstance(initial, Mixture):
        return initial
    if isinstance(initial, Formulas):
        return from_formulas(initial, problem, for_particles, block)
    if isinstance(initial, Function):
        if function is None:
            raise refuse(
                "initial.kind", "function", "pass the function as kinpde.run(..., initial=)"
            )
        value = function(*domain.points())
        with blaming("the initial function"):
            if isinstance(value, tuple) and len(value) == 2:
                value = dict(zip(("density", "angle"), value, strict=True))
            if not isinstance(value, Mapping):
                raise InputError("must return (density, angle) or a dict of arrays")
            return from_arrays(value, domain, problem.components)
    if not isinstance(initial, File):
        return fields_of(initial, problem, block)
    path = Path(initial.path)
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise refuse("initial.path", initial.path, f"cannot be read: {error.strerror}") from None
    result = Result(path) if signature == b"\x89HDF" else None
    with blaming(str(path)):
        if result:
            return from_frame(result, initial, domain, for_particles)
        if signature in (b"\x93NUM", b"PK\x03\x04"):
            return from_arrays(
                _with_defaults(_read_numpy(path, problem), initial), domain, problem.components
            )
        return _from_table(read_columns(path, initial.decimal), initial, domain)


def digest_of(start: Start) -> str:
    """A hash of the data themselves, so that a changed file or function is noticed."""
    digest = hashlib.sha256()
    for value in vars(start).values():
        if isinstance(value, np.ndarray | float | bool):
            digest.update(np.ascontiguousarray(value, dtype=float).data)
    if isinstance(start, Fields) and start.f:
        cells = start.density.shape or (1,)
        size = 8 * math.prod([*cells[1:], *map(len, start.f.axes.values())])
        for rows in row_blocks(cells[0], size):
            digest.update(np.ascontiguousarray(start.f.values[rows], dtype=float).data)
    return digest.hexdigest()[:16]


def _with_defaults(arrays: dict[str, Any], initial: File) -> dict[str, Any]:
    if initial.angle is not None and not {"angle", "flux", "velocity"} & set(arrays):
        arrays["angle"] = initial.angle
    return arrays if initial.mass is None else arrays | {"mass": initial.mass}


def _read_numpy(path: Path, problem: Problem) -> dict[str, Any]:
    """An archive's arrays by name, or a single array by its shape."""
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if not isinstance(loaded, np.ndarray):
            with loaded:
                return {name.lower(): loaded[name] for name in loaded.files}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"is not a readable NumPy file of plain arrays ({error})") from None
    if loaded.dtype.names:
        return {name.lower(): loaded[name] for name in loaded.dtype.names}
    cells, is_swarm = tuple(problem.domain.cells), problem.model.name == "swarm"
    components = problem.components
    if loaded.shape == cells:
        return {"density": loaded}
    if loaded.ndim and loaded.shape[:-1] == cells and not is_swarm:
        if loaded.shape[-1] == 2:
            return {"density": loaded[..., 0], "angle": loaded[..., 1]}
        return {"f": loaded}
    if loaded.ndim == 2 and loaded.shape[1] == 2 * components:
        return {"position": loaded[:, :components], "velocity": loaded[:, components:]}
    raise InputError(
        f"has shape {loaded.shape}. The case takes {cells} for density, {(*cells, 2)} for density "
        f"and angle, those cells by the angles for f, or (particles, {2 * components}) for "
        "position and velocity"
    )


def _from_table(table: Columns, initial: File, domain: Domain) -> Fields | Sample:
    columns, lines = table.values, table.lines
    if "time" in columns:
        times = np.unique(columns["time"])
        rows = columns["time"] == times[chosen_frame(times, initial)]
        columns, lines = {name: values[rows] for name, values in columns.items()}, lines[rows]
    arrays: dict[str, Any] = {
        name: columns[name]
        for name in ("density", "angle", "label", "curvature")
        if name in columns
    }
    for name, prefix in (
        ("position", ""),
        *((v, f"{v}_") for v in ("velocity", "flux", "direction")),
    ):
        present = [axis for axis in "xyz" if prefix + axis in columns]
        needed = "xyz"[: max(len(present), domain.ndim)] if present or not prefix else ""
        for axis in set(needed) - set(present):
            raise InputError(f"the column {prefix + axis} is missing; found {', '.join(columns)}")
        if present:
            arrays[name] = np.stack([columns[prefix + axis] for axis in present], axis=1)
    if (direction := arrays.pop("direction", None)) is not None:
        arrays.setdefault("angle", np.arctan2(direction[:, -1], direction[:, 0]))
    if "density" not in arrays:
        if (masses := columns.get("mass")) is not None:
            for row in np.flatnonzero(masses != masses[0]):
                raise InputError(
                    f"line {lines[row]}: mass differs, but all particles must weigh the same"
                )
            arrays["mass"] = masses.sum()
        return from_arrays(_with_defaults(arrays, initial), domain)
    for row in np.flatnonzero(arrays["density"] < 0):
        raise InputError(f"line {lines[row]}: density = {arrays['density'][row]:g} is negative")
    if "velocity" in arrays:
        arrays.setdefault("flux", arrays["density"][:, None] * arrays.pop("velocity"))
    points = arrays.pop("position", np.empty((len(lines), 0)))
    source, order = _grid_of(points, lines, domain)
    gridded = {k: v[order].reshape(*source.cells, *v.shape[1:]) for k, v in arrays.items()}
    fields = from_arrays(_with_defaults(gridded, initial), source)
    assert isinstance(fields, Fields)
    return onto_domain(fields, source, domain)


def _grid_of(points: np.ndarray, lines: np.ndarray, domain: Domain) -> tuple[Domain, np.ndarray]:
    """The even grid whose cell centres the rows give, and the order that sorts them onto it."""
    if points.shape[1] != domain.ndim:
        raise InputError(
            f"has {points.shape[1]} coordinates, but the domain has {domain.ndim} axes"
        )
    lower, upper, cells = list[float](), list[float](), list[int]()
    flat = np.zeros(len(points), int)
    for axis, x in enumerate(points.T):
        centres, index = np.unique(x, return_inverse=True)
        step = np.ptp(centres) / (len(centres) - 1) if len(centres) > 1 else domain.sides[axis]
        # Printed coordinates are rounded, so a twentieth of a cell counts as no difference.
        if (
            len(centres) > 2
            and np.abs(centres - centres[0] - step * np.arange(len(centres))).max() > step / 20
        ):
            gaps = np.diff(centres)
            odd = int(np.abs(gaps - np.median(gaps)).argmax()) + 1
            raise InputError(
                f"line {lines[(index == odd).argmax()]}: {'xyz'[axis]} = {centres[odd]:g} breaks "
                "the even spacing of the cells; is a row missing?"
            )
        ends = np.array([centres[0] - step / 2, centres[-1] + step / 2])
        own = np.array([domain.lower[axis], domain.upper[axis]])
        low, high = np.where(np.abs(ends - own) < step / 20, own, ends).tolist()
        lower, upper, cells = [*lower, low], [*upper, high], [*cells, len(centres)]
        flat = flat * len(centres) + index
    order = np.argsort(flat, kind="stable")
    for n in np.flatnonzero(np.diff(flat[order]) == 0):
        raise InputError(f"line {lines[order[n + 1]]}: repeats the cell of line {lines[order[n]]}")
    if len(flat) != math.prod(cells):
        raise InputError(
            f"has {len(flat)} rows, but its grid of {cells} cells needs {math.prod(cells)}"
        )
    return Domain(lower=lower, upper=upper, cells=cells, boundary=domain.boundary), order
