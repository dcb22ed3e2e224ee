"""What every reader of rows gives: a header, and the rows a chunk at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers.columns import Header

# One array of floats for each meaning, NaN where a value is missing, and each row's `line`.
Chunk = dict[str, np.ndarray]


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

    def __init__(self) -> None:
        self.texts: dict[tuple[int, str], str] = {}  # what stood in place of a number
        self.remarks: list[str] = []  # for the one line
        self._identities: dict[str, float] = {}

    def chunks(self) -> Iterator[Chunk]:
        """All rows, in the file's order."""
        raise NotImplementedError

    def identities(self, names: Iterable[str]) -> np.ndarray:
        """Numbers for the agents' names. An agent without one is NaN."""
        known = self._identities
        return np.array([known.setdefault(n, -1.0 - len(known)) if n else np.nan for n in names])

    def complain(self, rows: Chunk, row: int, meaning: str) -> InputError:
        """The error for a value that is needed and is not a number."""
        line = int(rows["line"][row])
        text = self.texts.get((line, meaning), "" if np.isnan(rows[meaning][row]) else "inf")
        name = self.header.name(meaning)
        return InputError(f"{self.row_word} {line}: {name} = {text!r} is not a finite number")


class ArrayTable(Table):
    """Rows that are in memory already."""

    row_word = "row"

    def __init__(self, header: Header, columns: list[np.ndarray]) -> None:
        super().__init__()
        self.header, self._columns = header, columns

    def chunks(self) -> Iterator[Chunk]:
        rows = {}
        for meaning, n in self.header.places.items():
            values = np.ravel(self._columns[n])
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


def joined(chunks: list[Chunk]) -> Chunk:
    """Several chunks as one."""
    if len(chunks) == 1:
        return chunks[0]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def taken(rows: Chunk, which: np.ndarray) -> Chunk:
    """Some of the rows."""
    return {name: values[which] for name, values in rows.items()}
