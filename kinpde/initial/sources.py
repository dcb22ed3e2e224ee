"""Load a problem's initial data from its formula, its file or the user's function."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.errors import InputError, blaming, refuse
from kinpde.initial.checks import examined
from kinpde.initial.formulas import check_formulas, from_formulas
from kinpde.initial.readers.arrays import from_arrays
from kinpde.initial.readers.formats import format_of, open_table
from kinpde.initial.readers.frames import chosen_frame, from_frame
from kinpde.initial.readers.numpy_files import from_numpy
from kinpde.initial.readers.start_of_table import from_table
from kinpde.initial.readers.table import Report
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
    block: tuple[slice, ...],
    report: Report,
) -> Start:
    """The initial data. A stored frame gives its own particles only if `for_particles`.

    If a `block` of cells is given, the start holds only that, where the source allows it. Data from
    outside fill in the `report`.
    """
    initial, domain = problem.initial, problem.domain
    if isinstance(initial, Mixture):
        return initial
    if isinstance(initial, Formulas):
        report.notices += check_formulas(initial, domain)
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
            return examined(from_arrays(value, domain, problem.components), problem, report)
    if not isinstance(initial, File):
        return fields_of(initial, problem, block)
    path = Path(initial.path)
    with blaming(str(path)), np.errstate(all="ignore"):
        if (kind := format_of(path)) == "result":
            return _from_result(Result(path), problem, for_particles, report, block)
        if kind in ("npy", "npz"):
            return examined(from_numpy(path, problem, report, block), problem, report)
        table = open_table(path, kind, initial)
        return examined(from_table(table, problem, report), problem, report, table.unwrapped)


def _from_result(
    result: Result, problem: Problem, for_particles: bool, report: Report, block: tuple[slice, ...]
) -> Start:
    initial = problem.initial
    assert isinstance(initial, File)
    for key in (
        key for key in ("columns", "angle_unit", "scale", "time_scale") if getattr(initial, key)
    ):
        raise refuse(f"initial.{key}", getattr(initial, key), "does not apply to a result file")
    start = from_frame(result, problem, for_particles, block, report)
    what = (
        f"{len(start.position)} agents"
        if isinstance(start, Sample)
        else "f"
        if start.f
        else "density and flux" + " with nematic order" * (start.nematic is not None)
    )
    report.line = f"{what} at t = {result.time[chosen_frame(result.time, initial)]:g}"
    return examined(start, problem, report)


def digest_of(parts: Callable[[], Iterable[Start]]) -> str:
    """A hash of the data themselves, so that a changed file or function is noticed.

    `parts()` gives the start, whole or as slabs along x; the hash is the same.
    """
    digest = hashlib.sha256()
    for name, value in vars(next(iter(parts()))).items():
        if isinstance(value, np.ndarray):
            for part in parts():
                digest.update(np.ascontiguousarray(getattr(part, name), dtype=float).data)
        elif isinstance(value, float | bool):
            digest.update(np.ascontiguousarray(value, dtype=float).data)
    for part in parts():
        if not (isinstance(part, Fields) and part.f):
            break
        cells = part.density.shape or (1,)
        size = 8 * math.prod([*cells[1:], *map(len, part.f.axes.values())])
        for rows in row_blocks(cells[0], size):
            digest.update(np.ascontiguousarray(part.f.values[rows], dtype=float).data)
    return digest.hexdigest()[:16]
