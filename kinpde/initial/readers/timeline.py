"""Which rows of a table belong to one moment, and the velocities that its tracks imply."""

from dataclasses import dataclass

import numpy as np

from kinpde.domain.box import nearest_images
from kinpde.errors import InputError, NoticeText, refuse
from kinpde.initial.readers.frames import chosen_frame
from kinpde.initial.readers.table import Chunk, Report, Table, joined, taken
from kinpde.models.initial import File

_HELD_ROWS = 2_500_000  # A longer file is read twice, and only the frames that are needed are kept.
MOST_ROWS = 50_000_000


@dataclass
class Timeline:
    """The frames of a table, as the rising values `keys` of one column. Each has a time."""

    table: Table
    column: str  # or "" if there is one frame
    keys: np.ndarray
    times: np.ndarray
    held: list[Chunk] | None
    period: float = 0.0  # if agents keep their own clocks, times are rounded to this

    def key_of(self, rows: Chunk) -> np.ndarray:
        """Each row's frame."""
        if not self.column:
            return np.zeros(len(rows["line"]))
        values = rows[self.column]
        return (
            self.keys[0] + self.period * np.rint((values - self.keys[0]) / self.period)
            if self.period
            else values
        )

    def rows(self, first: int, last: int) -> Chunk:
        """Those of the frames first…last, each with the `index` of its frame."""
        parts, count = [], 0
        for chunk in self.held or self.table.chunks():
            index = np.searchsorted(self.keys, self.key_of(chunk) - 0.25 * self.period)
            wanted = (index >= first) & (index <= last)
            if wanted.any():
                parts.append(
                    chunk | {"index": index}
                    if wanted.all()
                    else taken(chunk | {"index": index}, wanted)
                )
                if (count := count + len(parts[-1]["line"])) > MOST_ROWS:
                    raise InputError(
                        f"has more than {MOST_ROWS} rows in the frames that are needed"
                    )
        return joined(parts)

    def choose(self, initial: File) -> int:
        """The index of the frame that a case asks for. A column of frames is asked by value."""
        by_value = self.column == "frame" and "time" not in self.table.header.places
        if by_value and initial.frame is not None and initial.frame >= 0 and initial.time is None:
            if initial.frame not in self.keys:
                span = (
                    f"there are {len(self.keys)} frames, from {self.keys[0]:g} to {self.keys[-1]:g}"
                )
                raise refuse("initial.frame", initial.frame, span)
            return int(np.searchsorted(self.keys, initial.frame))
        if self.period and initial.time is not None:
            nearest = self.times[np.abs(self.times - initial.time).argmin()]
            if abs(nearest - initial.time) < self.period / 2:
                initial = initial.model_copy(update={"time": nearest})
        return chosen_frame(self.times, initial)

    def describe(self, index: int) -> str:
        """A frame in words."""
        if not self.column:
            return ""
        name = self.table.header.name(self.column)
        key = "" if self.column in ("block", "repeat") else f" ({name} = {self.keys[index]:g})"
        return f"frame {index + 1} of {len(self.keys)}{key}"


def scan(table: Table, initial: File, report: Report) -> Timeline:
    """Go through the file once, and find its frames."""
    held: list[Chunk] | None = []
    keys, times, counts, total, column = np.empty(0), np.empty(0), np.empty(0), 0, ""
    for chunk in table.chunks():
        if not total:
            first, column = (
                chunk,
                next((c for c in ("frame", "step", "time", "block") if c in chunk), ""),
            )
        total += len(chunk["line"])
        held = [*held, chunk] if held is not None and (total <= _HELD_ROWS or not held) else None
        if column and len(chunk["line"]):
            for row in np.flatnonzero(~np.isfinite(chunk[column]))[:1]:
                raise table.complain(chunk, row, column)
            own, where, sizes = np.unique(chunk[column], return_index=True, return_counts=True)
            keys, old, place = np.unique(np.r_[keys, own], return_index=True, return_inverse=True)
            times = np.r_[times, chunk.get("time", chunk.get("step", chunk[column]))[where]][old]
            counts = np.bincount(place, np.r_[counts, sizes]).astype(float)
    if not total:
        raise InputError("holds no rows")
    units = {unit for axis in "xyz" if (unit := table.header.units.get(axis, "")).endswith("m")}
    if len(units) > 1 and units <= {"km", "m", "cm", "mm", "nm", "µm"}:
        raise InputError(f"the axes have different units, {' and '.join(sorted(units))}")
    if table.tilted and not table.unwrapped and len(keys) > 1:
        report.notices.append(
            NoticeText(
                "tilted_box",
                "the file's periodic box is tilted, so an agent that crosses a side seems to jump; "
                "for displacements, save unwrapped positions or image flags",
            )
        )
    single = Timeline(table, "", np.zeros(1), np.zeros(1), held)
    if column == "block" and "id" in first and len(keys) == 1 and held:
        return _by_repeats(table, joined(held), report) or single
    if not column or (column == "block" and len(keys) == 1 and not getattr(table, "moments", None)):
        return single
    found = Timeline(table, column, keys, times if np.isfinite(times).all() else keys, held)
    if column == "block" and hasattr(table, "moments"):
        if all(key in table.moments for key in keys):
            found.times = np.array([table.moments[key] for key in keys])
        elif not _blocks_are_frames(joined(held) if held else first, counts, initial, report):
            return single
    if column == "time" and "density" not in first and "f" not in first and len(keys) > 1:
        return _with_own_clocks(found, first, counts, report) or single
    return found


def _by_repeats(table: Table, rows: Chunk, report: Report) -> Timeline | None:
    """Without a column of frames, an identity that comes again begins its next frame."""
    order = np.argsort(rows["id"], kind="stable")
    repeat = np.empty(len(order))
    repeat[order] = np.arange(len(order)) - np.searchsorted(rows["id"][order], rows["id"][order])
    if not (repeat := repeat * np.isfinite(rows["id"])).any():
        return None
    name, keys = table.header.name("id"), np.unique(repeat)
    report.notices.append(
        NoticeText(
            "guessed_frames",
            f"{name} repeats, so its rows were taken as {len(keys)} frames; name the column of "
            f"frames, or skip {name}, with initial.columns",
        )
    )
    return Timeline(table, "repeat", keys, keys, [rows | {"repeat": repeat}])


def _blocks_are_frames(rows: Chunk, counts: np.ndarray, initial: File, report: Report) -> bool:
    """They may also be parts of one table."""
    marks = ["id"] if "id" in rows else [name for name in ("x", "y", "z", "angle") if name in rows]
    if "id" in rows or "density" in rows or "f" in rows:
        marks = marks if "f" in rows else [name for name in marks if name != "angle"]
        return bool(marks) and np.unique([rows[name] for name in marks], axis=1).shape[1] < len(
            rows["line"]
        )
    if initial.frame is not None or counts.max() == 1:
        return initial.frame is not None
    if equal := bool(np.ptp(counts) == 0):
        report.notices.append(
            NoticeText(
                "guessed_frames",
                f"the file has {len(counts)} equal blocks, which were taken as frames; "
                "set initial.frame",
            )
        )
    else:
        report.notices.append(
            NoticeText(
                "guessed_frames",
                f"the file has {len(counts)} unequal blocks, which were taken as one swarm; if "
                "they are frames, set initial.frame",
            )
        )
    return equal


def _with_own_clocks(
    found: Timeline, rows: Chunk, counts: np.ndarray, report: Report
) -> Timeline | None:
    """Agents that are logged one after another share a frame, though no two share a time."""
    name = found.table.header.name("time")
    if "id" not in rows:
        if counts.max() == 1:
            report.notices.append(
                NoticeText(
                    "single_agent",
                    f"no two rows share a {name}, so one agent was read; if the rows are different "
                    f"agents, skip {name} with initial.columns",
                )
            )
        return found
    order = np.lexsort((rows["time"], rows["id"]))
    gaps = np.diff(rows["time"][order])[np.diff(rows["id"][order]) == 0]
    if not (gaps > 0).any():
        if counts.max() > 1:
            return found
        report.notices.append(
            NoticeText(
                "guessed_frames",
                f"each agent has its own {name}, so all were read; "
                f"to silence this, skip {name} with initial.columns",
            )
        )
        return None
    period = float(np.median(gaps[gaps > 0]))
    if np.median(np.diff(found.keys)) > 0.51 * period:
        return found
    report.notices.append(
        NoticeText(
            "rounded_clocks",
            f"each agent has its own clock, so times were rounded to frames {period:g} apart; add "
            "a column of frames to be exact",
        )
    )
    found.period, clocks = period, found.keys
    found.keys = np.r_[clocks[0] + np.ptp(clocks[clocks < clocks[0] + 0.999 * period]) / 2]
    found.times = found.keys = np.unique(found.key_of({"time": clocks}))
    return found


def velocities(
    rows: Chunk, position: np.ndarray, times: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Differences along each track: central where a row has both neighbours, and NaN with none.

    `periods` holds the length of each periodic axis, and infinity for the others.
    """
    found, usable = (
        np.full(position.shape, np.nan),
        np.flatnonzero(np.isfinite(position).all(axis=1)),
    )
    order = usable[np.lexsort((rows["index"][usable], rows["id"][usable]))]
    linked = (np.diff(rows["id"][order]) == 0)[:, None]
    steps, waits = np.diff(position[order], axis=0), np.diff(times[order])[:, None]
    steps = nearest_images(steps, periods)
    steps, waits = (np.pad(values * linked, [(1, 1), (0, 0)]) for values in (steps, waits))
    spans = waits[1:] + waits[:-1]
    if len(order):
        found[order] = (steps[1:] + steps[:-1]) / np.where(spans > 0, spans, np.nan)
    return found
