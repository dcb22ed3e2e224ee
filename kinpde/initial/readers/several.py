"""Several files as one table: one for each agent, for each frame, or for each part of a film."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kinpde.errors import InputError, blaming
from kinpde.initial.readers.table import Chunk, Table, joined

_LINES_EACH = 2**40  # A row's `line` also counts the files before its own.


class Several(Table):
    """Files that cover the same frames hold different agents, whatever their numbers."""

    def __init__(self, tables: dict[str, Table]) -> None:
        super().__init__()
        self._tables = tables
        (first_name, first), *others = tables.items()
        self.header = first.header
        self.row_word = first.row_word
        self.box = first.box
        self.frame_rate = first.frame_rate
        for name, table in others:
            if table.header.places.keys() != first.header.places.keys():
                raise InputError(f"{name} has other columns than {first_name}")
            if (table.header.units, table.frame_rate) != (first.header.units, first.frame_rate):
                raise InputError(f"{name} has other units or another frame rate than {first_name}")
            # Words must get the same numbers in all files, and dates the same origin.
            table.named = first.named
            table.clock = first.clock

    def where(self, line: int) -> str:
        number, own = divmod(int(line), _LINES_EACH)
        return f"{list(self._tables)[number]}, {self.row_word} {own}"

    def chunks(self) -> Iterator[Chunk]:
        parts = [self._read(number, name) for number, name in enumerate(self._tables)]
        clock = next((name for name in ("frame", "step", "time") if name in parts[0]), None)
        if clock is None:
            self.remarks.append("each file is a frame, in the order given")
            for number, rows in enumerate(parts):
                yield rows | {"frame": np.full(len(rows["line"]), float(number))}
            return
        spans = sorted((rows[clock].min(), rows[clock].max()) for rows in parts)
        if any(later[0] <= earlier[1] for earlier, later in pairwise(spans)):
            self.remarks.append("the files overlap in time, so each holds other agents")
            self._tell_agents_apart(parts, clock)
        yield from parts

    def _read(self, number: int, name: str) -> Chunk:
        table = self._tables[name]
        with blaming(name):
            chunks = list(table.chunks())
            if not chunks:
                raise InputError("holds no rows")
        self.box = table.box
        self.tilted |= table.tilted
        self.unwrapped |= table.unwrapped
        self.has_identities &= table.has_identities
        self.counts_steps |= table.counts_steps
        self.notices |= table.notices
        before = number * _LINES_EACH
        self.texts |= {(before + line, meaning): t for (line, meaning), t in table.texts.items()}
        rows = joined(chunks)
        return rows | {"line": before + rows["line"].astype(np.int64)}

    def _tell_agents_apart(self, parts: list[Chunk], clock: str) -> None:
        if "id" not in parts[0]:
            if any(len(np.unique(rows[clock])) < len(rows[clock]) for rows in parts):
                return  # A file has several agents, and nothing to follow them by.
            for rows in parts:
                rows["id"] = np.zeros(len(rows[clock]))
        count = 0
        for rows in parts:
            names, own = np.unique(rows["id"], return_inverse=True)
            rows["id"] = np.where(np.isnan(rows["id"]), np.nan, count + own)
            count += len(names)
