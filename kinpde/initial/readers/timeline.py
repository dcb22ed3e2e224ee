"""Which rows of a table belong to one moment."""

from dataclasses import dataclass

import numpy as np

from kinpde.errors import InputError, NoticeText, refuse
from kinpde.initial.readers.frames import chosen_frame
from kinpde.initial.readers.table import Chunk, Report, Table, joined, taken
from kinpde.initial.readers.tables import TextTable
from kinpde.models.initial import File

_HELD_ROWS = 2_500_000  # A longer file is read twice, and only the frames that are needed are kept.
MOST_ROWS = 50_000_000
STEPS_AS_TIME = NoticeText(
    "steps_as_time",
    "the file counts steps and gives no time, so a step is the unit of times and of velocities "
    "from the tracks; set initial.time_scale to the length of a step",
)


@dataclass
class Timeline:
    """The frames of a table, as the rising values `keys` of one column. Each has a time."""

    table: Table
    column: str  # or "" if there is one frame
    keys: np.ndarray
    times: np.ndarray
    held: list[Chunk] | None
    period: float = 0.0  # if agents keep their own clocks, times are rounded to this
    unit: float = 1.0  # of time, by which the file's own numbers have been multiplied
    has_time_unit: bool = False  # whether times are more than counts of frames or steps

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

    def _indexed(self, chunk: Chunk) -> Chunk:
        """A chunk with the `index` of each row's frame."""
        keys = self.key_of(chunk)
        starts = _run_starts(keys)
        frames = np.searchsorted(self.keys, keys[starts] - 0.25 * self.period).astype(np.int32)
        index = np.repeat(frames, np.diff(starts, append=len(keys)))
        is_dropped = "id" in chunk and not self.table.has_identities
        return {name: v for name, v in chunk.items() if name != "id" or not is_dropped} | {
            "index": index
        }

    def rows(self, first: int, last: int) -> Chunk:
        """Those of the frames first…last, each with the `index` of its frame."""
        parts = []
        count = 0
        for chunk in map(self._indexed, self.held or self.table.chunks()):
            wanted = (chunk["index"] >= first) & (chunk["index"] <= last)
            if wanted.any():
                parts.append(chunk if wanted.all() else taken(chunk, wanted))
                count += len(parts[-1]["line"])
            if count > MOST_ROWS:
                raise InputError(f"has more than {MOST_ROWS} rows in the frames that are needed")
        if not parts:
            raise InputError("has no agents in this frame; choose another with initial.frame")
        return joined(parts)

    def drain(self) -> Chunk:
        """All rows in the same way. Each held chunk is freed as it is copied.

        The coordinates are the columns of one array, which is under `position`.
        """
        assert self.held
        spent = {"frame", "step", "block", "repeat"} | ({"time"} if not self.period else set())
        end = sum(len(chunk["line"]) for chunk in self.held)
        kinds = {name: values.dtype for name, values in self._indexed(self.held[-1]).items()}
        axes = [axis for axis in "xyz" if axis in kinds]
        position = np.empty((end, len(axes)))
        rows = dict(zip(axes, position.T, strict=True))
        rows |= {name: np.empty(end, kinds[name]) for name in kinds if name not in {*spent, *axes}}
        while self.held:
            chunk = self._indexed(self.held.pop())
            start = end - len(chunk["line"])
            for name, values in rows.items():
                values[start:end] = chunk[name]
            end = start
        return rows | {"position": position}

    def moments(self, rows: Chunk, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row an index, and the times that these point to. Frames have `times`."""
        if self.period:
            return np.arange(len(rows["time"]), dtype=np.int32), self.unit * rows["time"]
        return rows["index"], times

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
            if abs(nearest - initial.time) < self.unit * self.period / 2:
                initial = initial.model_copy(update={"time": nearest})
        return chosen_frame(self.times, initial)

    def describe(self, index: int) -> str:
        """A frame in words."""
        if not self.column:
            return ""
        name = self.table.header.name(self.column)
        key = "" if self.column in ("block", "repeat") else f" ({name} = {self.keys[index]:g})"
        return f"frame {index + 1} of {len(self.keys)}{key}"


def scan(table: Table, initial: File, report: Report, whole: bool = False) -> Timeline:
    """Go through the file once, and find its frames and times. If `whole`, all rows are held."""
    timeline = _frames(table, initial, report, whole)
    report.notices += table.notices.values()
    is_counted = timeline.times is timeline.keys and timeline.column in ("frame", "block", "repeat")
    if is_counted and table.frame_rate and not initial.time_scale:
        timeline.unit = 1 / table.frame_rate
        table.remarks.append(f"{table.frame_rate:g} frames a second")
    timeline.unit = initial.time_scale or timeline.unit
    timeline.times = timeline.unit * timeline.times
    timeline.has_time_unit |= bool(initial.time_scale or table.frame_rate)
    return timeline


def _run_starts(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins. Most files are sorted by frame, so these are few."""
    return np.r_[0, 1 + np.flatnonzero(values[1:] != values[:-1])]


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rising values, a row that has each, and their counts."""
    starts = _run_starts(values)
    keys, first, place = np.unique(values[starts], return_index=True, return_inverse=True)
    return keys, starts[first], np.bincount(place, np.diff(starts, append=len(values)))


def _frames(table: Table, initial: File, report: Report, whole: bool) -> Timeline:
    held: list[Chunk] | None = []
    first: Chunk = {}
    column = ""
    total = 0
    found_keys = []  # for each chunk: keys, their times, and their counts of rows
    for chunk in table.chunks():
        if not len(chunk["line"]):
            continue
        if not first:
            first = chunk
            column = next(
                (name for name in ("frame", "step", "time", "block") if name in chunk), ""
            )
        total += len(chunk["line"])
        if whole and total > MOST_ROWS:
            raise InputError(f"has more than {MOST_ROWS} rows")
        if held is not None and (whole or total <= _HELD_ROWS or not held):
            held.append(chunk)
        else:
            held = None
        if column:
            own, where, sizes = _distinct(chunk[column])
            for row in where[~np.isfinite(own)][:1]:
                raise table.complain(chunk, row, column)
            found_keys.append(
                [own, chunk.get("time", chunk.get("step", chunk[column]))[where], sizes]
            )
            if len(found_keys) > 64:
                found_keys = [_merged(found_keys)]
    if not total:
        raise InputError("holds no rows")
    for clock in table.empty_frames:
        found_keys.append(
            [np.array([value]) for value in (clock[column], clock.get("time", clock[column]), 0)]
        )
    keys, times, counts = _merged(found_keys) if column else np.empty((3, 0))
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
    if not column or (column == "block" and len(keys) == 1 and not table.moments):
        return single
    # A time of day is often too coarse to tell the frames of a film apart.
    is_usable = np.isfinite(times).all() and not (table.clock and (np.diff(times) <= 0).any())
    has_times = is_usable and ("time" in first or "step" in first)
    found = Timeline(table, column, keys, times if has_times else keys, held)
    found.has_time_unit = bool(is_usable) and "time" in first
    if column == "block" and isinstance(table, TextTable):
        if all(key in table.moments for key in keys):
            found.times = np.array([table.moments[key] for key in keys])
        elif not _blocks_are_frames(joined(held) if held else first, counts, initial, report):
            return single
    if column == "time" and "density" not in first and "f" not in first and len(keys) > 1:
        return _with_own_clocks(found, first, counts, report) or single
    return found


def _merged(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
    """Keys, times and counts, with each key once."""
    keys, times, counts = map(np.concatenate, zip(*parts, strict=True))
    keys, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return [keys, times[first], np.bincount(place, counts)]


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
