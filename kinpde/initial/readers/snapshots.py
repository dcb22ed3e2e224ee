"""What the trajectory formats of simulation codes share: a file that is a row of frames."""

import itertools
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers.columns import interpret
from kinpde.initial.readers.table import Chunk, Table, taken
from kinpde.models.initial import File

Lines = Iterator[tuple[int, str]]


class Snapshot(NamedTuple):
    """One frame: its columns by name, its first line, and its `step` or `time` if it has one."""

    columns: dict[str, np.ndarray]
    line: int
    clock: dict[str, float]


class Snapshots(Table):
    """Frames count in the file's order. Atoms are sorted by their identity."""

    rows_are_agents = True  # whether an agent keeps its row, so that it needs no id

    def __init__(self, path: Path, initial: File) -> None:
        super().__init__()
        self._path = path
        first = next(self._snapshots(), None)
        if first is None:
            raise InputError("holds no frame")
        self.counts_steps = "step" in first.clock
        self._names = list(first.columns)
        self.header = interpret(self._names, initial.columns, first.line)

    def _snapshots(self) -> Iterator[Snapshot]:
        raise NotImplementedError

    def chunks(self) -> Iterator[Chunk]:
        counts = set()
        boxes = set()
        self.empty_frames.clear()
        for block, snapshot in enumerate(self._in_rising_time()):
            if list(snapshot.columns) != self._names:
                place = self.where(snapshot.line)
                raise InputError(f"{place}: this frame has other columns than the first")
            count = len(snapshot.columns[self._names[0]])
            counts.add(count)
            boxes.add(str(self.box))
            shared = {"block": float(block)} | snapshot.clock
            if not count:
                self.empty_frames.append(shared)
                continue
            rows = {m: snapshot.columns[self._names[n]] for m, n in self.header.places.items()}
            rows["line"] = snapshot.line + np.arange(count)
            if "id" in rows:
                rows = taken(rows, np.argsort(rows["id"], kind="stable"))
            elif self.rows_are_agents:
                rows["id"] = np.arange(count * 1.0)
            yield rows | {name: np.broadcast_to(value, count) for name, value in shared.items()}
        self._look_back(counts - {0}, boxes)

    def _look_back(self, counts: set[int], boxes: set[str]) -> None:
        """A row means the same agent only while no agent comes or goes."""
        if "id" not in self.header.places and len(counts) > 1:
            self.has_identities = False
        if len(boxes) > 1 and not self.unwrapped:
            self.notice(
                NoticeText(
                    "changing_box",
                    "the file's box changes, and its last one was used for all frames; for "
                    "displacements, save unwrapped positions or image flags",
                )
            )

    def _in_rising_time(self) -> Iterator[Snapshot]:
        """A run that is appended writes its first frame again, and may reset its clock."""
        last: Snapshot | None = None
        shifts = {"step": 0.0, "time": 0.0}
        gaps = {"step": 1.0, "time": 1.0}
        for snapshot in self._snapshots():
            is_repeat = False
            for name, now in snapshot.clock.items() if last else ():
                assert last
                gap = now - last.clock.get(name, -np.inf)
                if gap <= 0:
                    is_repeat = _holds_the_same_places(last, snapshot)
                    shifts[name] += (0.0 if is_repeat else gaps[name]) - gap
                    self._note_a_restart(name, snapshot)
                elif gap < np.inf:
                    gaps[name] = gap
            last = snapshot
            if not is_repeat:
                clock = {name: now + shifts[name] for name, now in snapshot.clock.items()}
                yield snapshot._replace(clock=clock)

    def _note_a_restart(self, name: str, snapshot: Snapshot) -> None:
        self.notice(
            NoticeText(
                "restarted_clock",
                f"{self.where(snapshot.line)}: the {name} {snapshot.clock[name]:g} does not follow "
                "the one before, so the frames were read in the file's order, the clock was "
                "carried on, and a frame that was written twice counts once",
            )
        )


def _holds_the_same_places(first: Snapshot, second: Snapshot) -> bool:
    axes = [axis for axis in "xyz" if axis in first.columns]
    return all(
        np.array_equal(np.sort(first.columns[axis]), np.sort(second.columns[axis])) for axis in axes
    )


def take(lines: Lines, count: int, after: int) -> list[str]:
    """So many lines, which the line `after` has announced."""
    found = [line for _, line in itertools.islice(lines, count)]
    if len(found) < count:
        raise InputError(
            f"line {after}: announces {count} lines, but the file ends after {len(found)}"
        )
    return found


def numbers(
    lines: list[str], width: int, line: int, words: Collection[int] = ()
) -> list[np.ndarray]:
    """The columns of some lines. Those in `words` may hold anything, and come back as zeros."""
    kinds = [(f"c{n}", "U1" if n in words else "f8") for n in range(width)]
    try:
        with warnings.catch_warnings(action="ignore"):
            values = np.loadtxt(lines, kinds, None, ndmin=1)
    except ValueError:
        values = np.empty(0)
    if len(values) != len(lines):
        if len(lines) > 1:
            for n, text in enumerate(lines):
                numbers([text], width, line + n, words)
        raise InputError(f"line {line}: should hold {width} numbers")
    return [np.zeros(len(lines)) if n in words else values[f"c{n}"] for n in range(width)]


def atom_count(text: str, line: int) -> int:
    """The number that a line holds."""
    if not re.fullmatch(r"\s*[0-9]{1,9}\s*", text):
        raise InputError(f"line {line}: should be the number of atoms")
    return int(text)
