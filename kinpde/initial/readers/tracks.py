"""All frames of a tracking file."""

from pathlib import Path
from typing import Any

import numpy as np

from kinpde.core.section import validated
from kinpde.domain.box import Domain
from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers.agents import (
    check_gaps,
    check_units,
    in_radians,
    motion,
    refuse_repeats,
    vectors,
    weight_and_label,
)
from kinpde.initial.readers.formats import format_of, open_table
from kinpde.initial.readers.table import Report, Table, taken
from kinpde.initial.readers.timeline import scan
from kinpde.models.initial import File

_MOST_ENTRIES = 1e9  # frames × agents
_AGENTS_PER_CELL = 8


class Tracks:
    """`position`, `velocity` and `identity` have a row for each sighting, as do the `numbers`.

    Times begin at zero. Unless the file gives an agent's `weight`, the fullest frame has mass 1.
    """

    def __init__(self, initial: File, domain: dict[str, Any], report: Report) -> None:
        if (kind := format_of(path := Path(initial.path))) not in ("text", "workbook", "gsd"):
            raise InputError("is no table of tracks; arrays and results can only start a run")
        table, used, scale = open_table(path, kind, initial), set[str](), initial.scale or 1
        if "density" in table.header.places and "id" not in table.header.places:
            raise InputError("holds a field, and only agents can be imported")
        timeline = scan(table, initial, report)
        rows = in_radians(table, timeline.rows(0, len(timeline.keys) - 1), initial, report)
        axes = len(domain.get("lower", ()))
        x = vectors(rows, "", axes or 1, axes or 3, used)
        assert x is not None
        seen = np.isfinite(x).all(axis=1) & np.isfinite(rows.get("id", 0.0))
        if not seen.any():
            raise InputError("holds no agent with a position")
        check_gaps(table, rows, report)
        if not seen.all():
            table.remarks.append(f"left out {np.sum(~seen)} rows without a position or an identity")
        rows, x = taken(rows, seen), x[seen] * scale
        if not axes and x.shape[1] == 3 and not np.ptp(x[:, 2]):
            x = x[:, :2]
        self.times = timeline.times - timeline.times[0]
        if not (np.diff(self.times) > 0).all():
            raise InputError("its times do not rise with its frames; skip one with initial.columns")
        self.times = _unrounded(self.times)
        order = np.argsort(rows["index"], kind="stable")
        starts = np.searchsorted(rows["index"][order], np.arange(len(self.times)))
        self.rows_by_frame, self.tracked = np.split(order, starts[1:]), "id" in rows
        self.identity = np.empty(len(x), int)
        self.identity[order] = np.arange(len(x)) - starts[rows["index"][order]]
        if self.tracked:
            refuse_repeats(table, rows)
            self.identity = np.unique(rows["id"], return_inverse=True)[1]
        self.count = int(self.identity.max()) + 1
        if self.count * len(self.times) > _MOST_ENTRIES:
            raise InputError(
                f"has {self.count} agents in {len(self.times)} frames, which is too many"
            )
        self.domain = _domain(domain, table, x, scale, max(map(len, self.rows_by_frame)))
        periods = self.domain.periods
        times = rows["time"] if timeline.period else self.times[rows["index"]]
        sizes, apart = (
            (x.shape[1], max(2, x.shape[1])),
            periods + (np.inf if table.unwrapped else 0),
        )
        velocity, kind = motion(rows, x, times, apart, sizes, used)
        check_units(table, used, report)
        weight, most = (
            weight_and_label(table, rows, used, report),
            max(map(len, self.rows_by_frame)),
        )
        self.weight = initial.mass / most if initial.mass else weight or 1 / most
        used |= {"curvature"} & {*rows}
        self.numbers = {name: rows[name] for name in ("label", "curvature") if name in used}
        self.velocity = velocity * (1 if kind else scale)
        if kind == "heading" and self.tracked:
            report.notices.append(
                NoticeText(
                    "unit_speeds",
                    "the file gives headings but no speeds, so velocities have the length 1; for "
                    "those of the tracks, skip the headings with initial.columns",
                )
            )
        turns = np.floor((x - self.domain.lower) / periods)
        self.position = x - turns * np.where(np.isfinite(periods), periods, 0)
        self.crossings = turns if table.unwrapped else None
        outside = (x < self.domain.lower) | (x > self.domain.upper)
        if outside.any(axis=1).mean() > 0.01 and not table.unwrapped:
            report.notices.append(
                NoticeText(
                    "outside_the_box",
                    "agents lie outside the domain; if the file has other units, set initial.scale",
                )
            )
        names = [
            table.header.name(m) for m in table.header.places if m in {*used, "id", timeline.column}
        ]
        what = f"{self.count} agents in {len(self.times)} frames"
        report.line = "; ".join([what, f"columns {', '.join(names)}", *table.remarks])


def _unrounded(times: np.ndarray) -> np.ndarray:
    """A steady clock, where the times differ from one only as far as they were rounded."""
    if len(times) < 8:
        return times
    gaps = np.diff(times)
    ticks = np.r_[0, np.cumsum(np.rint(gaps / np.median(gaps)))]
    period, start = np.polyfit(ticks, times, 1)
    units = (10.0**-digits for digits in range(7))
    unit = next((u for u in units if np.ptp((times / u + 0.5) % 1) < 1e-3), 0.0)
    off = np.abs(times - start - period * ticks).max()
    steady = 1e-3 * unit < off < 0.6 * unit < 0.3 * period and np.diff(ticks).all()
    return period * ticks if steady else times


def _domain(given: dict[str, Any], table: Table, x: np.ndarray, scale: float, count: int) -> Domain:
    ndim, margin = x.shape[1], 0.02 * (np.ptp(x, axis=0).max() or 1)
    lower, upper, wraps = x.min(axis=0) - margin, x.max(axis=0) + margin, [False] * ndim
    if table.box:
        lower, upper = scale * np.array(table.box[:2])[:, :ndim]
        wraps = table.box[2][:ndim]
    sides = upper - lower
    cell = (sides.prod() * _AGENTS_PER_CELL / count) ** (1 / ndim)
    guess = {
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "cells": np.clip(sides / cell, 8, 256).astype(int).tolist(),
        "boundary": ["periodic" if wrap else "unbounded" for wrap in wraps],
    }
    return validated(Domain, guess | given, "domain")
