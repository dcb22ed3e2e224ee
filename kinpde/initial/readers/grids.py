"""Rows of a table as the cells of an even grid."""

import math
from typing import Any

import numpy as np

from kinpde.domain.box import Domain
from kinpde.domain.regrid import regrid
from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers.agents import vectors
from kinpde.initial.readers.arrays import from_arrays
from kinpde.initial.readers.frames import in_open_part, onto_domain, without_speed
from kinpde.initial.readers.table import Chunk, Report, Table
from kinpde.initial.start import Fields, measured_fields, normalised
from kinpde.models.initial import File
from kinpde.models.problem import Problem


def fills_a_grid(points: np.ndarray, fewest: int = 2) -> bool:
    """Whether the points are all nodes of an even grid with so many along each axis."""
    lines = [np.unique(x) for x in points[: 10**6].T]
    even = all(len(x) >= fewest and np.ptp(np.diff(x)) < np.diff(x).mean() / 10 for x in lines)
    return bool(lines) and even and math.prod(map(len, lines)) == len(points[: 10**6])


def fields_from(
    table: Table, rows: Chunk, points: np.ndarray, problem: Problem, report: Report, used: set[str]
) -> Fields:
    """Density with a direction, f over a velocity axis, or velocimetry, which has no density."""
    domain, initial, word = problem.domain, problem.initial, table.row_word
    assert isinstance(initial, File)
    if "f" in rows and "density" not in rows:
        return _distribution(table, rows, points, problem, used)
    sizes = domain.ndim, max(2, problem.components)
    arrays: dict[str, np.ndarray] = {
        name: rows[name] for name in ("density", "angle", "elevation") if name in rows
    }
    velocity = vectors(rows, "velocity_", *sizes, used)
    nematic = None
    pointing = None  # the vectors that give the angles, if any do
    if "density" not in rows:
        assert velocity is not None
        valid = np.isfinite(velocity).all(axis=1) & (rows.get("mask", 0) == 0)
        arrays = {
            "density": 1.0 * valid,
            "angle": np.where(valid, np.arctan2(velocity[:, -1], velocity[:, 0]), 0),
        }
        pointing = np.where(valid[:, None], velocity, 1.0)
        used -= {"velocity_x", "velocity_y"}
        if flagged := np.sum(valid & (rows.get("flags", 0) == 1)):
            report.notices.append(
                NoticeText(
                    "flagged_vectors",
                    f"{flagged} vectors are flagged as invalid, and were used as they stand; "
                    "if they were not replaced, leave them out with "
                    'initial.columns = { flags = "mask" }',
                )
            )
        report.notices.append(
            NoticeText(
                "grid_as_directions",
                "the vectors lie on a grid, so they were read as directions at density 1; add a "
                "column of density, or of id for agents",
            )
        )
    elif (
        direction := vectors(rows, "direction_", *sizes, used)
    ) is not None and "angle" not in rows:
        pointing = direction
        arrays["angle"] = np.arctan2(direction[:, -1], direction[:, 0])
        if direction.shape[1] == 3:
            arrays |= {
                "angle": np.arctan2(direction[:, 1], direction[:, 0]),
                "elevation": np.arcsin(normalised(direction)[:, 2]),
            }
    elif (flux := vectors(rows, "flux_", *sizes, used)) is not None:
        arrays["flux"] = flux
        if "speed" in rows and problem.model.family != "swarm":  # Only the headings matter.
            arrays["flux"] = without_speed(flux, rows["speed"], rows["density"], report)
            used.add("speed")
        nematic = vectors(rows, "nematic_", 2, 2, used)
    elif velocity is not None:
        arrays["flux"] = rows["density"][:, None] * velocity
    used |= {*arrays, "open_fraction"} & set(rows)
    require_finite(table, rows, used)
    used |= {"velocity_x", "velocity_y", "mask"} if "density" not in rows else set()
    for row in np.flatnonzero(arrays["density"] < 0):
        raise InputError(
            f"{word} {rows['line'][row]}: density = {arrays['density'][row]:g} is negative"
        )
    source, order = _grid_of(points, rows["line"], word, domain)
    gridded: dict[str, Any] = {name: values[order] for name, values in arrays.items()}
    if initial.angle is not None and not {"angle", "flux"} & set(gridded):
        gridded["angle"] = initial.angle
    fields = from_arrays(gridded, source, problem.components)
    assert isinstance(fields, Fields)
    if pointing is not None:  # A zero vector points nowhere, and not along x.
        fields.heading[~pointing[order].any(axis=-1)] = 0.0
    if nematic is not None and fields.measured:
        fields = measured_fields(fields.density, gridded["flux"], nematic=nematic[order])
    fields = onto_domain(fields, source, domain)
    if "open_fraction" not in rows:
        return fields
    fraction = regrid(rows["open_fraction"][order], source.edges(), domain.edges())
    return in_open_part(fields, fraction)


def _distribution(
    table: Table, rows: Chunk, points: np.ndarray, problem: Problem, used: set[str]
) -> Fields:
    meaning = "angle" if "angle" in rows else "velocity_x"
    if meaning not in rows:
        raise InputError("has a column f, but none for theta or v")
    used |= {"f", meaning}
    require_finite(table, rows, used)
    nodes, grids = np.unique(rows[meaning]), []
    for node in nodes:
        own = np.flatnonzero(rows[meaning] == node)
        source, order = _grid_of(points[own], rows["line"][own], table.row_word, problem.domain)
        grids.append(regrid(rows["f"][own][order], source.edges(), problem.domain.edges()))
        onto_domain(
            Fields(rows["f"][own][order], np.zeros((*order.shape, 1))), source, problem.domain
        )
    arrays = {"f": np.stack(grids, axis=-1), "theta" if meaning == "angle" else "v": nodes}
    fields = from_arrays(arrays, problem.domain)
    assert isinstance(fields, Fields)
    return fields


def require_finite(table: Table, rows: Chunk, meanings: set[str]) -> None:
    """Refuse the first value that is missing from these columns."""
    bad = [
        (row, name)
        for name in meanings & set(rows)
        for row in np.flatnonzero(~np.isfinite(rows[name]))[:1]
    ]
    if bad:
        raise table.complain(rows, *min(bad))


def _grid_of(
    points: np.ndarray, lines: np.ndarray, word: str, domain: Domain
) -> tuple[Domain, np.ndarray]:
    """The even grid whose cell centres the rows give, and the row (*cells) of each cell."""
    lower, upper, cells, repeated = list[float](), list[float](), list[int](), []
    flat = np.zeros(len(points), int)
    for axis, x in enumerate(points.T):
        centres, index = np.unique(x, return_inverse=True)
        step = np.ptp(centres) / (len(centres) - 1) if len(centres) > 1 else domain.sides[axis]
        # Printed coordinates are rounded, so a twentieth of a cell counts as no difference.
        if np.abs(centres - centres[0] - step * np.arange(len(centres))).max() > step / 20:
            gaps = np.diff(centres)
            odd = int(np.abs(gaps - np.median(gaps)).argmax()) + 1
            raise InputError(
                f"{word} {lines[(index == odd).argmax()]}: {'xyz'[axis]} = {centres[odd]:g} breaks "
                "the even spacing of the cells; is a row missing?"
            )
        ends = np.array([centres[0] - step / 2, centres[-1] + step / 2])
        own = np.array([domain.lower[axis], domain.upper[axis]])
        near = np.abs(ends - own) < step / 20
        # Nodes that go once round a periodic axis repeat beyond both ends.
        repeated.append(
            int(
                domain.wraps(axis)
                and not near.all()
                and abs(np.ptp(ends) - np.ptp(own)) < step / 20
            )
        )
        low, high = (np.where(near, own, ends) + np.array([-step, step]) * repeated[-1]).tolist()
        lower, upper, cells = [*lower, low], [*upper, high], [*cells, len(centres)]
        flat = flat * len(centres) + index
    order = np.argsort(flat, kind="stable")
    for n in np.flatnonzero(np.diff(flat[order]) == 0):
        raise InputError(
            f"{word} {lines[order[n + 1]]}: repeats the cell of {word} {lines[order[n]]}"
        )
    if len(flat) != math.prod(cells):
        raise InputError(
            f"has {len(flat)} rows, but its grid of {cells} cells needs {math.prod(cells)}"
        )
    rows = np.pad(order.reshape(cells), [(n, n) for n in repeated], "wrap") if cells else order[0]
    return Domain(
        lower=lower, upper=upper, cells=list(rows.shape), boundary=["outflow"] * len(cells)
    ), rows
