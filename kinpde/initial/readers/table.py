"""What every reader of rows gives: a header, and the rows a chunk at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers.cells import PLACEHOLDERS, number
from kinpde.initial.readers.clocks import Clock
from kinpde.initial.readers.columns import Header

# One array of floats for each meaning, NaN where a value is missing, and each row's `line`.
Chunk = dict[str, np.ndarray]
_FIRST_WORD = -1e15  # Names that are words get numbers from here down, far from any in a file.


@dataclass
class Report:
    """What a run says of the data that it read: one line, and a notice for each guess."""

    line: str = ""
    notices: list[NoticeText] = field(default_factory=list)


class Table:
    """`chunks` can be gone through more than once."""

    header: Header
    row_word = "line"
    box: tuple[list[float], list[float], list[bool]] | None = None  # lower, upper, periodic
    tilted = False  # whether the file's box is periodic, and has no place in `box`
    unwrapped = False  # whether positions have been followed across periodic sides
    has_identities = True  # False if a pass through the file has shown that its `id` means nothing
    counts_steps = False  # whether its `step` is that of a simulation
    title = ""  # the lines above the header
    frame_rate: float | None = None  # if the title gives one
    clock: Clock | None = None  # if its times are dates or times of day

    def __init__(self) -> None:
        self.texts: dict[tuple[int, str], str] = {}  # what stood in place of a number
        self.remarks: list[str] = []  # for the one line
        self.notices: dict[str, NoticeText] = {}  # by code
        self.moments: dict[int, float] = {}  # the time that a comment gives a block
        self.empty_frames: list[dict[str, float]] = []  # the clocks of frames that have no rows
        self.named: dict[str, float] = {}  # the number of each agent whose name is a word

    def chunks(self) -> Iterator[Chunk]:
        """All rows, in the file's order."""
        raise NotImplementedError

    def notice(self, text: NoticeText) -> None:
        """Keep the first notice of each kind."""
        self.notices.setdefault(text.code, text)

    def where(self, line: int) -> str:
        """A row's `line` in words."""
        return f"{self.row_word} {line}"

    def identities(self, names: Iterable[str]) -> np.ndarray:
        """Numbers for the agents' names. An agent without one is NaN."""
        return np.array([self._identity(name) for name in names], float)

    def _identity(self, name: str) -> float:
        if not math.isnan(value := number(name)):
            return value
        if name.lower() in PLACEHOLDERS:
            return math.nan
        return self.named.setdefault(name, _FIRST_WORD - len(self.named))

    def complain(self, rows: Chunk, row: int, meaning: str) -> InputError:
        """The error for a value that is needed and is not a number."""
        line = int(rows["line"][row])
        text = self.texts.get((line, meaning), "" if np.isnan(rows[meaning][row]) else "inf")
        name = self.header.name(meaning)
        return InputError(f"{self.where(line)}: {name} = {text!r} is not a finite number")


class ArrayTable(Table):
    """Rows that are in memory already."""

    row_word = "row"

    def __init__(self, header: Header, columns: list[np.ndarray]) -> None:
        super().__init__()
        self.header = header
        self._columns = columns

    def chunks(self) -> Iterator[Chunk]:
        rows = {}
        for meaning, n in self.header.places.items():
            values = np.ravel(self._columns[n])
            if meaning == "date":
                continue
            if values.dtype.kind not in "fiub" and meaning != "id":
                raise InputError(
                    f"{self.header.name(meaning)} must hold real numbers, not {values.dtype}"
                )
            rows[meaning] = (
                values.astype(float)
                if values.dtype.kind in "fiub"
                else self.identities(map(str, values))
            )
        yield rows | {"line": np.arange(np.size(self._columns[0]))}


class Rewritten(Table):
    """Another table, whose rows are all read and then given the columns of a new `header`."""

    def __init__(self, source: Table, header: Header, rewrite: Callable[[Chunk], Chunk]) -> None:
        super().__init__()
        self.header = header
        self._source = source
        self._rewrite = rewrite
        self.row_word = source.row_word
        self.frame_rate = source.frame_rate
        self.texts = source.texts
        self.remarks = source.remarks

    def chunks(self) -> Iterator[Chunk]:
        if chunks := list(self._source.chunks()):
            yield self._rewrite(joined(chunks))


def joined(chunks: list[Chunk]) -> Chunk:
    """Several chunks as one."""
    if len(chunks) == 1:
        return chunks[0]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def taken(rows: Chunk, which: np.ndarray) -> Chunk:
    """Some of the rows."""
    return {name: values[which] for name, values in rows.items()}


def keep(rows: Chunk, which: np.ndarray) -> None:
    """The same in place, so that only one column at a time is held twice."""
    for name in rows:
        rows[name] = rows[name][which]
