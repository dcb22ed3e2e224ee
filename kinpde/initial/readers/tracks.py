"""All frames of a tracking file, in memory that is proportional to its rows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.core.section import validated
from kinpde.domain.box import Domain
from kinpde.errors import InputError, NoticeText, blaming
from kinpde.initial.readers import links, track_checks
from kinpde.initial.readers.agents import (
    check_gaps,
    check_units,
    components,
    in_radians,
    refuse_repeats,
    stored_motion,
    weight_and_label,
)
from kinpde.initial.readers.formats import TABLES, format_of, open_table
from kinpde.initial.readers.several import Several
from kinpde.initial.readers.table import Chunk, Report, Table, keep
from kinpde.initial.readers.timeline import STEPS_AS_TIME, scan
from kinpde.models.initial import File

_AGENTS_PER_CELL = 8
_UNTRACKED = -1.0
_SLACK = 0.1  # of a periodic side, by which a simulation may let its atoms stray


def table_of(paths: Sequence[Path], initial: File) -> Table:
    """One file of tracks, or several that belong together."""
    tables = {}
    for path in paths:
        with blaming(str(path)):
            if (kind := format_of(path)) not in TABLES:
                raise InputError("is no table of tracks; arrays and results can only start a run")
            table = tables[str(path)] = open_table(path, kind, initial)
            if "density" in table.header.places and "id" not in table.header.places:
                raise InputError("holds a field, and only agents can be imported")
    return Several(tables) if len(tables) > 1 else table


class Tracks:
    """The sightings of `count` agents, frame by frame. Frame n begins at the row `starts[n]`.

    Times begin at zero. Unless the file gives an agent's `weight`, the fullest frame has mass 1.
    """

    def __init__(self, table: Table, initial: File, domain: dict[str, Any], report: Report) -> None:
        self._table = table
        self._report = report
        self._used: set[str] = set()
        self._scale = initial.scale or 1
        timeline = scan(table, initial, report, whole=True)
        self.times = _steady(timeline.times - timeline.times[0])
        rows = in_radians(table, timeline.drain(), initial, report)
        x = self._take_positions(rows, len(domain.get("lower", ())))
        self.frame = rows["index"]
        self.starts = np.searchsorted(self.frame, np.arange(len(self.times) + 1, dtype=np.int32))
        most = int(np.diff(self.starts).max())
        self._identify(rows, most)
        self.domain = _domain(domain, table, x, self._scale, most)
        self.has_guessed_box = not (table.box or domain.keys() >= {"lower", "upper"})
        moment, times = timeline.moments(rows, self.times)
        periods = self.domain.periods + (np.inf if table.unwrapped else 0)
        self._sightings = links.Sightings(self.identity, x, moment, times, periods)
        self._links = links.linked(self._sightings) if self.tracked else None
        self._take_motion(rows, timeline.has_time_unit)
        self._check_tracks(rows)
        self._check_places()
        check_units(table, self._used, report)
        weight = weight_and_label(table, rows, self._used, report)
        self.weight = initial.mass / most if initial.mass else weight or 1 / most
        self._used |= {"curvature"} & {*rows}
        self.numbers = {name: rows[name] for name in ("label", "curvature") if name in self._used}
        if table.counts_steps and not timeline.has_time_unit and len(self.times) > 1:
            report.notices.append(STEPS_AS_TIME)
        used = {*self._used, "id", timeline.column, "time"}
        names = [table.header.name(meaning) for meaning in table.header.places if meaning in used]
        what = f"{self.count} agents in {len(self.times)} frames"
        report.line = "; ".join([what, f"columns {', '.join(names)}", *table.remarks])

    def _take_positions(self, rows: Chunk, axes: int) -> np.ndarray:
        """Also drop the rows that cannot be used, and sort the others by frame."""
        table = self._table
        count = len(components(rows, "", axes or 1, axes or 3, self._used))
        x = np.ascontiguousarray(rows["position"][:, :count])
        for axis in "xyz":
            rows.pop(axis, None)
        if _UNTRACKED in rows.get("id", ()):
            _forget_placeholders(rows)
        check_gaps(table, rows, self._report)
        is_placed = np.logical_and.reduce([np.isfinite(values) for values in x.T])
        is_seen = is_placed & np.isfinite(rows.get("id", 0.0))
        if not is_seen.any():
            raise InputError(
                "holds no agent with a position" + " and an identity" * bool(is_placed.any())
            )
        rows["position"] = x
        del x
        if not is_seen.all():
            counts = {"position": np.sum(~is_placed), "identity": np.sum(is_placed & ~is_seen)}
            reasons = " and ".join(f"{n} with no {what}" for what, n in counts.items() if n)
            first = table.where(rows["line"][is_seen.argmin()])
            self._report.notices.append(
                NoticeText(
                    "rows_left_out",
                    f"of {len(is_seen)} rows, {reasons} were left out, the first at {first}",
                )
            )
            keep(rows, is_seen)
        if (rows["index"][1:] < rows["index"][:-1]).any():
            keep(rows, np.argsort(rows["index"], kind="stable"))
        x = rows.pop("position")
        if not axes and x.shape[1] == 3 and not np.ptp(x[:, 2]):
            x = x[:, :2].copy()
        if self._scale != 1:
            x *= self._scale
        return x

    def _identify(self, rows: Chunk, most: int) -> None:
        """Without identities the agents of each frame are numbered anew. A lone one needs none."""
        self.tracked = "id" in rows or most == 1
        if "id" in rows:
            self.identity = links.numbered(rows.pop("id"))
        else:
            self.identity = (np.arange(len(self.frame)) - self.starts[self.frame]).astype(np.int32)
        self.count = int(self.identity.max()) + 1
        if not self.tracked and len(self.times) > 1:
            self._report.notices.append(
                NoticeText(
                    "no_identities",
                    "the file has no column id, and its rows need not be the same agents in each "
                    "frame, so there are no tracks and no velocities from them; save an id, or "
                    "name it with initial.columns",
                )
            )

    def _take_motion(self, rows: Chunk, has_time_unit: bool) -> None:
        axes = self._sightings.position.shape[1]
        before = set(self._used)
        motion = stored_motion(rows, (axes, max(2, axes)), self._used)
        self._stored = motion.vectors if motion else None
        self.components = motion.vectors.shape[1] if motion else axes
        if motion and motion.has_speeds and self._scale != 1:
            self._stored = motion.vectors * self._scale
        if not (motion and self._links):
            return
        assert self._stored is not None
        names = ", ".join(map(self._table.header.name, sorted(self._used - before)))
        is_in_steps = self._table.counts_steps and not has_time_unit  # That has its own notice.
        self._report.notices += track_checks.mismatch(
            self._sightings, self._links, self._stored, names, motion.has_speeds and not is_in_steps
        )
        if not motion.has_speeds:
            self._report.notices.append(
                NoticeText(
                    "unit_speeds",
                    "the file gives headings but no speeds, so velocities have the length 1; for "
                    "those of the tracks, skip the headings with initial.columns",
                )
            )

    def _check_tracks(self, rows: Chunk) -> None:
        if not self._links:
            return
        if self._links.has_repeats.any() or self._sightings.moment is not self.frame:
            refuse_repeats(self._table, rows | {"id": self.identity})
        if len(self.times) > 1:
            name = self._table.header.name("id")
            self._report.notices += track_checks.brief_identities(self._links, self.count, name)
        self._report.notices += track_checks.jumps(
            self._sightings, self._links, lambda row: self._table.where(rows["line"][row])
        )

    def _check_places(self) -> None:
        domain = self.domain
        x = self._sightings.position
        x = x[:: 1 + len(x) // 10**5]
        slack = np.where(np.isfinite(domain.periods), _SLACK, 1e-6) * domain.sides
        outside = (x < domain.lower - slack) | (x > domain.upper + slack)
        if outside.any(axis=1).mean() > 0.01 and not self._table.unwrapped:
            self._report.notices.append(
                NoticeText(
                    "outside_the_box",
                    "agents lie outside the domain; if the file has other units, set initial.scale",
                )
            )

    @property
    def counts_crossings(self) -> bool:
        """Whether the file says how often each agent has gone round the periodic axes."""
        return self._table.unwrapped

    def crossings(self, rows: slice) -> np.ndarray:
        """How many sides each of some rows lies from its `position`: (row, axis)."""
        return (
            np.floor((self._sightings.position[rows] - self.domain.lower) / self.domain.periods)
            + 0.0
        )

    def position(self, rows: slice) -> np.ndarray:
        """Inside the box along periodic axes: (row, axis)."""
        x = self._sightings.position[rows]
        wraps = np.isfinite(self.domain.periods)
        return x - self.crossings(rows) * (wraps * self.domain.sides) if wraps.any() else x

    def velocity(self, rows: slice) -> np.ndarray:
        """The stored one, or else that of the tracks; NaN if there is neither: (row, component)."""
        if self._stored is not None:
            return self._stored[rows]
        if self._links:
            return links.velocities(self._sightings, self._links, rows)
        return np.full(self._sightings.position[rows].shape, np.nan)


def _forget_placeholders(rows: Chunk) -> None:
    """Many trackers give the id −1 to all that they lost. Then it repeats in a frame."""
    marked = rows["id"] == _UNTRACKED
    if len(np.unique(rows["index"][marked])) < marked.sum():
        rows["id"] = np.where(marked, np.nan, rows["id"])


def _steady(times: np.ndarray) -> np.ndarray:
    """A steady clock, where the times differ from one only as far as they were rounded."""
    gaps = np.diff(times)
    if not (gaps > 0).all():
        raise InputError("its times do not rise with its frames; skip one with initial.columns")
    if len(times) < 8:
        return times
    ticks = np.r_[0, np.cumsum(np.rint(gaps / np.median(gaps)))]
    period, start = np.polyfit(ticks, times, 1)
    units = (10.0**-digits for digits in range(7))
    unit = next((u for u in units if np.ptp((times / u + 0.5) % 1) < 1e-3), 0.0)
    off = np.abs(times - start - period * ticks).max()
    steady = 1e-3 * unit < off < 0.6 * unit < 0.3 * period and np.diff(ticks).all()
    return period * ticks if steady else times


def _domain(given: dict[str, Any], table: Table, x: np.ndarray, scale: float, count: int) -> Domain:
    """n positions that fill an unknown box leave 1/(n − 1) of their extent at each end."""
    ndim = x.shape[1]
    if table.box:
        lower, upper = scale * np.array(table.box[:2])[:, :ndim]
        wraps = table.box[2][:ndim]
    else:
        lower = np.array([values.min() for values in x.T])
        upper = np.array([values.max() for values in x.T])
        extent = upper - lower
        margin = np.where(extent, extent / max(1, len(x) - 1), 0.02 * (extent.max() or 1))
        lower = lower - margin
        upper = upper + margin
        wraps = [False] * ndim
    sides = upper - lower
    cell = (sides.prod() * _AGENTS_PER_CELL / count) ** (1 / ndim)
    guess = {
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "cells": np.clip(sides / cell, 8, 256).astype(int).tolist(),
        "boundary": ["periodic" if wrap else "unbounded" for wrap in wraps],
    }
    return validated(Domain, guess | given, "domain")
