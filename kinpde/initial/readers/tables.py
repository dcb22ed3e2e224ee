"""Tables of text, as people and their tools save them.

A library's parser takes each run of lines that is plain. Python's csv module takes the others, with
their comments, gaps and oddities, and knows each row's line.
"""

import csv
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinpde.errors import InputError
from kinpde.initial.readers import cells as text
from kinpde.initial.readers.clocks import Clock, is_stamp
from kinpde.initial.readers.columns import interpret, is_a_coordinate, is_known, parsed
from kinpde.initial.readers.lines import Run, Runs, first_lines
from kinpde.initial.readers.plain import plain_columns
from kinpde.initial.readers.spare_columns import overlooked
from kinpde.initial.readers.table import Chunk, Table
from kinpde.models.initial import File

MOST_COLUMNS = 4096
_TITLE_LINES = 500


class Heading(NamedTuple):
    """The index of the line that names the columns, their separator, and the cells of that line."""

    at: int
    separator: str
    cells: list[str]


class TextTable(Table):
    """Rows also get their `block`, which counts repeated headers, times and double blanks."""

    def __init__(self, runs: Runs, initial: File, heading: Heading | None = None) -> None:
        super().__init__()
        self._runs = runs
        self._decimal = initial.decimal
        self._marks: dict[str, list[tuple[int, str, str]]] = {".": [], ",": []}
        lines = first_lines(runs, _TITLE_LINES)
        if not any(map(str.strip, lines)):
            raise InputError("is empty")
        at, self._separator, self._written = heading or _find_header(lines, initial.columns)
        self.title = "\n".join(lines[: max(at, 0)])
        if rate := text.FRAME_RATE.search(self.title):
            self.frame_rate = text.number(rate[1] or rate[2]) or None
        rows = [(n, text.split(line, self._separator)) for n, line in enumerate(lines) if n > at]
        rows = [(n, row) for n, row in rows if any(row) and not _is_remark(lines[n], row)]
        wordy = _rows_of_words([row for _, row in rows])
        self._first = 1 + (rows[len(wordy) - 1][0] + 1 if wordy else at + 1)
        names = self._written[: 1 + max(n for n, cell in enumerate(self._written) if cell)]
        data = [row for _, row in rows[len(wordy) :] if row != self._written]
        is_comment = lines[at][:1] in ("#", "%")
        if is_comment and not names[0] and {len(row) for row in data} == {len(names) - 1}:
            names = names[1:]  # The separator stood behind a comment's mark, and no column does.
        if len(names) > MOST_COLUMNS:
            raise InputError(
                f"line {at + 1}: has {len(names)} columns; at most {MOST_COLUMNS} are read"
            )
        shift = _has_row_names(data, len(names)) and not isinstance(initial.columns, list)
        names = _without_copies([""] * shift + names, data)
        self.header = interpret(names, initial.columns, at + 1)
        for meaning, n in self.header.places.items() if wordy else ():
            unit = "".join(wordy[-1][n - shift :][:1]).strip("()[]").lower()
            self.header.units[meaning] = self.header.units[meaning] or unit
        self._look_at_values(data)

    def _look_at_values(self, data: list[list[str]]) -> None:
        """The first rows tell which columns hold words, dates, or what the header has missed."""
        places = self.header.places

        def first(meaning: str) -> str:
            return "".join(data[0][places[meaning] :][:1]) if data and meaning in places else ""

        if data and "label" in places and not text.NUMBER.fullmatch(first("label")):
            del places["label"]
        is_time_of_day = first("time").find(":") in (1, 2)
        if not (is_stamp(first("date")) and is_time_of_day):
            date = places.pop("date", None)
            has_clock = {"frame", "step", "time"} & {*places}
            if (
                date is not None
                and not has_clock
                and data
                and is_stamp("".join(data[0][date:][:1]))
            ):
                places["time"] = date
        if "date" in places or is_stamp(first("time")):
            dated = places.get("date", places["time"])
            self.clock = Clock(row[dated] for row in data if len(row) > dated)
        self._has_words = {
            n
            for row in data[:20]
            for n, cell in enumerate(row)
            if cell and not text.NUMBER.fullmatch(cell)
        }
        for notice in overlooked(self.header, data):
            self.notice(notice)

    def chunks(self) -> Iterator[Chunk]:
        self._block = 0
        self._blanks = 0
        self._begun = False
        found = False
        for run in self._runs():
            if (skipped := min(run.count, self._first - run.first)) > 0:
                parts = run.text.split("\n", skipped)
                self._note_comment(parts[skipped - 1])
                if skipped == run.count:
                    continue
                run = Run(run.first + skipped, parts[-1])
            rows = self._plainly(run) or self._with_care(run.first, run.lines)
            if len(rows["line"]):
                found = True
                yield rows
        if not found:
            raise InputError(f"line {self._first - 1}: there are no rows below this header")
        self._check_decimal_mark()

    def _plainly(self, run: Run) -> Chunk | None:
        places, separator = self.header.places, self._separator
        ends = [cell for line in run.tail(8) for cell in text.split(line, separator)]
        if run.count < 1000 or self.clock or any(map(text.SUMMARY.fullmatch, ends)):
            return None
        if any(mark in run.text and f"\n{mark}" in f"\n{run.text}" for mark in "#%"):
            return None  # A row that is commented out has the right number of cells.
        worded = places["id"] if places.get("id") in self._has_words else None
        self._with_care(run.first, run.head(20), looking=True)  # for the decimal mark
        if separator != "," and self._marks[","] and "." not in run.text:
            run = Run(run.first, run.text.replace(",", "."))
        columns = plain_columns(run, separator, len(self.header.cells), places.values(), worded)
        if columns is None:
            return None
        rows = {meaning: columns[n] for meaning, n in places.items()}
        if worded is not None:
            names, inverse = np.unique(rows["id"], return_inverse=True)
            rows["id"] = self.identities(text.tidied(names.tolist()))[inverse]
        self._begin_row()
        last = run.first + run.count
        lines = np.arange(run.first, last, dtype=np.int32 if last < 2**31 else np.int64)
        return rows | {"line": lines, "block": np.broadcast_to(self._block, run.count)}

    def _begin_row(self) -> None:
        self._block += self._begun and self._blanks > 1
        self._begun = True
        self._blanks = 0

    def _begin_block(self) -> None:
        self._block += self._begun
        self._begun = False

    def _note_comment(self, line: str) -> None:
        if moment := text.MOMENT.match(line.strip()):
            self._begin_block()
            self.moments[self._block] = float(moment["time"])

    def _with_care(self, first: int, lines: list[str], looking: bool = False) -> Chunk:
        """If only `looking`, nothing is counted and nothing is refused."""
        separator, width, places = self._separator, len(self.header.cells), self.header.places
        source = [" ".join(line.split()) for line in lines] if separator == " " else lines
        # A quotation mark in a comment must not swallow the lines after it.
        source = [
            line.replace('"', "") if line.lstrip()[:1] in ("#", "%") else line for line in source
        ]
        reader = csv.reader(
            (f"{line}\n" for line in source), delimiter=separator, skipinitialspace=True
        )
        kept, numbers, blocks, at = [], [], [], 0
        while True:
            try:
                row = text.tidied(next(reader))
            except StopIteration:
                break
            except csv.Error as error:
                raise InputError(
                    f"line {first + at}: has a quotation that does not end ({error})"
                ) from None
            line, written, at = first + at, lines[at], reader.line_num
            if looking:
                if len(row) >= width and not text.COMMENT.match(row[0]):
                    kept.append(row)
                    numbers.append(line)
            elif not any(row):
                self._blanks += not written.strip()
            elif row == self._written or (
                text.split(written.lstrip("#% "), separator) == self._written
                and written.lstrip()[0] in "#%"
            ):
                self._begin_block()
            elif _is_remark(written, row):
                self._note_comment(written)
            elif any(map(text.SUMMARY.fullmatch, row)) and first + len(lines) - line < 12:
                if (remark := f"left out the summary on line {line}") not in self.remarks:
                    self.remarks.append(remark)
            elif len(row) < width or any(row[width:]):
                hint = "; decimal commas need another separator" * (
                    separator == "," and len(row) > width
                )
                raise InputError(f"line {line}: has {len(row)} values for {width} columns{hint}")
            else:
                self._begin_row()
                kept.append(row)
                numbers.append(line)
                blocks.append(self._block)
        cells = {meaning: [row[n] for row in kept] for meaning, n in places.items()}
        if "date" in cells:  # A workbook's dates come with a midnight.
            days = [re.split("[T ]", day)[0] for day in cells.pop("date")]
            cells["time"] = [f"{day} {time}" for day, time in zip(days, cells["time"], strict=True)]
        rows = {meaning: self._column(meaning, own, numbers) for meaning, own in cells.items()}
        return rows | {"line": np.array(numbers, int), "block": np.array(blocks, int)}

    def _column(self, meaning: str, column: list[str], lines: list[int]) -> np.ndarray:
        if meaning == "id":
            return self.identities(column)
        is_stamped = meaning == "time" and self.clock
        if is_stamped and self.clock:
            values = np.array(list(map(self.clock.seconds, column, lines)))
        else:
            column = list(map(text.ungrouped, column))
            values = np.array([text.number(cell) for cell in column])
        for n in np.flatnonzero(np.isnan(values))[: max(0, 100_000 - len(self.texts))]:
            self.texts[lines[n], meaning] = column[n][:40]
        for mark, seen in () if is_stamped else self._marks.items():
            marked = (
                n for n, cell in enumerate(column) if mark in cell and not math.isnan(values[n])
            )
            seen += [
                (lines[n], meaning, column[n])
                for n, _ in zip(marked, range(1000 * (len(seen) < 10**5)), strict=False)
            ]
        return values

    def _check_decimal_mark(self) -> None:
        commonest = max(self._marks, key=lambda mark: len(self._marks[mark]))
        mark = self._decimal or commonest
        for line, name, cell in self._marks["," if mark == "." else "."]:
            raise InputError(
                f"line {line}: {name} = {cell!r}, but the decimal mark is {mark!r} elsewhere; "
                "use one mark, and no thousands separators"
            )
        usual = "," if self._separator == ";" else "."
        suspects = self._marks[mark] if mark != usual and not self._decimal else []
        if suspects and all(text.LIKE_THOUSANDS.fullmatch(cell) for _, _, cell in suspects):
            line, name, cell = suspects[0]
            raise InputError(
                f"line {line}: {name} = {cell!r} could be a decimal or thousands; "
                f'if it is a decimal, set initial.decimal = "{mark}"'
            )


def _find_header(lines: list[str], given: list[str] | dict[str, str] | None) -> Heading:
    """The line before the first numbers that names the most known columns, with its separator."""
    renamed = (
        {parsed(name)[0] for pair in given.items() for name in pair}
        if isinstance(given, dict)
        else ()
    )
    best = 1
    found: Heading | None = None
    for at, line in enumerate(lines):
        splits = {separator: _header_cells(line, separator) for separator in text.SEPARATORS}
        numeric = [
            s for s, row in splits.items() if sum(map(bool, map(text.NUMBER.fullmatch, row))) > 1
        ]
        if numeric and not text.COMMENT.match(line.strip()):
            fitting = [
                s for s in numeric if isinstance(given, list) and len(splits[s]) == len(given)
            ]
            if fitting and isinstance(given, list):
                return Heading(at - 1, fitting[0], [name or "skip" for name in given])
            if found:
                break
        counts = {
            separator: sum(
                is_known(cell) or is_a_coordinate(cell) or parsed(cell[:100])[0] in renamed
                for cell in row[:MOST_COLUMNS]
            )
            for separator, row in splits.items()
        }
        if any(counts[s] > 1 and _separates(s, lines[at + 1 :]) for s in counts if s != " "):
            del counts[" "]  # Then spaces stand inside names.
        for separator, known in counts.items():
            # TrackMate's rows of names in words follow its keys, and must not replace them.
            if (known > best or (known == best and found and found.at < at)) and not (
                found and "POSITION_X" in found.cells
            ):
                best = known
                found = Heading(at, separator, splits[separator])
    if not found:
        raise InputError(
            "no line names the columns. Fields need a header such as x,density,angle, and "
            "particles one such as x,y,vx,vy; or give one name for each column in initial.columns"
        )
    return found


def _separates(separator: str, lines: list[str]) -> bool:
    """Whether it parts all the numbers of the first line that has some."""
    for line in lines[:8]:
        if re.search(r"\d", line) and not text.COMMENT.match(line.strip()):
            cells = text.split(line, separator)
            spaced = [cell.split() for cell in cells if " " in text.ungrouped(cell)]
            return not any(all(map(text.NUMBER.fullmatch, words)) for words in spaced)
    return True


def _is_remark(line: str, row: list[str]) -> bool:
    return bool(text.COMMENT.match(row[0]) or text.MOMENT.match(line.strip()))


def _rows_of_words(rows: list[list[str]]) -> list[list[str]]:
    """TrackMate repeats the names in words, and a row of units may follow."""
    wordy = [row for row in rows[:4] if not any(map(text.NUMBER.fullmatch, row))]
    return wordy if rows[: len(wordy)] == wordy and len(rows) > len(wordy) else []


def _without_copies(names: list[str], rows: list[list[str]]) -> list[str]:
    """pandas saves its index in front, which may be a copy of a column. That loses its name."""
    last = {name: n for n, name in enumerate(names)}
    whole = [row for row in rows if len(row) >= len(names)]

    def is_copy(n: int, other: int) -> bool:
        pairs = ((row[n], row[other]) for row in whole)
        return n != other and all(a == b or text.number(a) == text.number(b) for a, b in pairs)

    return ["" if is_copy(n, last[name]) else name for n, name in enumerate(names)]


def _header_cells(line: str, separator: str) -> list[str]:
    row = text.split(line.lstrip("#% "), separator)
    for n in range(len(row) - 1, 0, -1) if separator == " " else ():
        if row[n][:1] + row[n][-1:] in ("()", "[]"):  # a unit, and not a column
            row[n - 1 : n + 1] = [f"{row[n - 1]} {row[n]}"]
    return row


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R and pandas write a first column that the header does not name: words, or a count."""
    if not rows or any(len(row) != width + 1 or not row[-1] for row in rows):
        return False
    names = [text.number(row[0]) for row in rows]
    counted = (
        all(row[0].isdigit() for row in rows) and names[0] in (0, 1) and (np.diff(names) > 0).all()
    )
    return bool(np.isnan(names).all() or (counted and (len(rows) > 1 or "." in "".join(rows[0]))))
