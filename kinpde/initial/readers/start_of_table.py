"""One frame of a table as a run's start, with an account of what was read."""

import numpy as np

from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers import links
from kinpde.initial.readers.agents import (
    check_gaps,
    check_units,
    in_radians,
    refuse_repeats,
    stored_motion,
    vectors,
    weight_and_label,
)
from kinpde.initial.readers.grids import fields_from, fills_a_grid, require_finite
from kinpde.initial.readers.table import Chunk, Report, Table, taken
from kinpde.initial.readers.timeline import STEPS_AS_TIME, Timeline, scan
from kinpde.initial.start import Fields, Sample, unit_vectors, with_components
from kinpde.models.initial import File
from kinpde.models.problem import Problem

_MOVING = ("angle", "velocity_x", "flux_x", "direction_x")


def from_table(table: Table, problem: Problem, report: Report) -> Fields | Sample:
    """Agents, or fields on the case's grid."""
    initial, domain, places = problem.initial, problem.domain, table.header.places
    assert isinstance(initial, File)
    if not {*_MOVING} & {*places}:
        _refuse_misspelt(table, _MOVING)
    _refuse_misspelt(table, ("density", *domain.axes))
    timeline, used = scan(table, initial, report), set[str]()
    index = timeline.choose(initial)
    reach = 0 if {*_MOVING} & {*places} else 1  # Tracks need the frames on either side.
    around = in_radians(table, timeline.rows(index - reach, index + reach), initial, report)
    position = vectors(around, "", domain.ndim, max(2, problem.components), used)
    position = (np.empty((len(around["line"]), 0)) if position is None else position) * (
        initial.scale or 1
    )
    here = np.flatnonzero(around["index"] == index)
    if not len(here):
        raise InputError("has no agents in this frame; choose another with initial.frame")
    rows = taken(around, here) if reach else around
    if _holds_fields(table, rows, position[here, : domain.ndim]):
        if position.shape[1] > domain.ndim and np.ptp(position[here, -1]):
            raise InputError(
                f"has {position.shape[1]} coordinates, but the domain has {domain.ndim} axes"
            )
        require_finite(table, rows, used)
        start: Fields | Sample = fields_from(
            table, rows, position[here, : domain.ndim], problem, report, used
        )
        what = f"{len(here)} cells" if "f" not in used else f"{len(here)} values of f"
    else:
        start, what = _agents(timeline, around, here, position, problem, report, used)
    used |= {timeline.column, "time", "id"}
    names = [
        table.header.name(meaning) for meaning in sorted(used & {*places}, key=places.__getitem__)
    ]
    spare = table.header.spare() + [
        table.header.name(meaning) for meaning in places if meaning not in used
    ]
    if (
        isinstance(start, Sample)
        and spare
        and "id" not in rows
        and fills_a_grid(start.position[:, : domain.ndim], 3)
    ):
        report.notices.append(
            NoticeText(
                "grid_as_agents",
                f"the rows lie on a grid but were read as equal agents, without {_listed(spare)}; "
                "if one is the density, name it with initial.columns",
            )
        )
    parts = [
        what,
        timeline.describe(index),
        f"columns {_listed(names)}",
        spare and f"unused: {_listed(spare)}",
    ]
    report.line = "; ".join(str(part) for part in [*parts, *table.remarks] if part)
    return start


def _listed(names: list[str]) -> str:
    shown = [" ".join(name.split())[:40] for name in names[:12]]
    return ", ".join(shown) + f" and {len(names) - 12} more" * (len(names) > 12)


def _refuse_misspelt(table: Table, meanings: tuple[str, ...]) -> None:
    for meaning in meanings:
        if cell := table.header.misspelt(meaning):
            raise InputError(
                f"unknown column {cell!r}. Did you mean {meaning!r}? "
                "Name or skip it with initial.columns"
            )


def _holds_fields(table: Table, rows: Chunk, points: np.ndarray) -> bool:
    """A density beside scattered or named agents is only what each of them measured."""
    if "density" in rows or "f" in rows:
        if table.header.declared & {"density", "f"} or fills_a_grid(points):
            return True
        nodes = np.prod([float(len(np.unique(x))) for x in points.T])
        repeats = "density" in rows or nodes <= len(points) / 4
        return bool(repeats and "id" not in rows and nodes <= 2 * len(points))
    velocimetry = (
        table.header.name("velocity_x").lower()[:1] == "u"
        and "velocity_y" in rows
        and "id" not in rows
    )
    return velocimetry and fills_a_grid(points, 2 if {"mask", "flags"} & {*rows} else 3)


def _agents(
    timeline: Timeline,
    around: Chunk,
    here: np.ndarray,
    position: np.ndarray,
    problem: Problem,
    report: Report,
    used: set[str],
) -> tuple[Sample, str]:
    table, initial, domain = timeline.table, problem.initial, problem.domain
    assert isinstance(initial, File)
    periods = np.full(position.shape[1], np.inf)
    periods[: domain.ndim] = [
        side if domain.wraps(n) and not table.unwrapped else np.inf
        for n, side in enumerate(domain.sides)
    ]
    stored = stored_motion(around, (domain.ndim, max(2, problem.components)), used)
    velocity = stored.vectors if stored else _from_tracks(timeline, around, position, periods)
    if (
        not stored
        and table.counts_steps
        and not timeline.has_time_unit
        and problem.model.family == "swarm"
        and len(timeline.keys) > 1
    ):
        report.notices.append(STEPS_AS_TIME)
    lost = ~np.isfinite(position[here]).any(axis=1) & ("id" in around) & bool(domain.ndim)
    if lost.any() and not lost.all():
        sentence = f"{lost.sum()} agents have no position in this frame, and were left out"
        report.notices.append(NoticeText("rows_left_out", sentence))
        here = here[~lost]
    rows, velocity = taken(around, here) if len(here) < len(position) else around, velocity[here]
    if "id" in rows and timeline.column:
        refuse_repeats(table, rows)
    check_gaps(table, around, report)
    check_units(table, used, report)
    weight = weight_and_label(table, rows, used, report)
    mass = initial.mass or (float(rows["mass"].sum()) if weight else 1.0)
    used |= {"curvature"} & {*rows}
    require_finite(table, rows, used)
    if not stored and (unknown := np.isnan(velocity).any(axis=1)).any():
        velocity = with_components(
            np.nan_to_num(velocity), max(velocity.shape[1], 2 * (initial.angle is not None))
        )
        if initial.angle is not None:
            velocity[unknown, :2] = unit_vectors(initial.angle)
        elif problem.model.family == "swarm":
            report.notices.append(
                NoticeText(
                    "agents_at_rest",
                    f"{unknown.sum()} agents have no velocity, and start at rest; "
                    "add vx and vy, or set initial.angle",
                )
            )
    elif stored and stored.has_speeds:
        velocity = velocity * (initial.scale or 1)
    label, curvature = (rows[name] if name in used else None for name in ("label", "curvature"))
    sample = Sample(position[here], velocity, mass, label, curvature)
    return sample, f"{len(here)} agents" + ", with velocities from their tracks" * (
        not stored and "id" in rows and len(timeline.keys) > 1
    )


def _from_tracks(
    timeline: Timeline, rows: Chunk, position: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Each row's velocity from the frames on either side, or NaN."""
    found = np.full(position.shape, np.nan)
    if "id" in rows:
        order = np.argsort(rows["index"], kind="stable")
        moment, times = timeline.moments(taken(rows, order), timeline.times)
        identity = links.numbered(rows["id"][order])
        sightings = links.Sightings(identity, position[order], moment, times, periods)
        found[order] = links.velocities(sightings, links.linked(sightings))
    return found
