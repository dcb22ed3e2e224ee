"""DeepLabCut's tables, which have one row for each frame and three columns for each body part."""

from collections.abc import Iterator

import numpy as np

from kinpde.errors import InputError
from kinpde.initial.readers import cells as text
from kinpde.initial.readers.columns import interpret
from kinpde.initial.readers.lines import Runs, first_lines
from kinpde.initial.readers.table import Chunk, Table

_CONFIDENT = 0.6  # DeepLabCut's own default cut-off


class PoseTable(Table):
    """An animal stands at the mean of those of its body parts that were found with confidence."""

    def __init__(self, runs: Runs) -> None:
        super().__init__()
        self._runs, lines = runs, first_lines(runs, 4)
        self._separator = max(text.SEPARATORS[:3], key=lines[0].count)
        rows = {
            "".join(row[:1]).lower(): row[1:]
            for row in (text.split(line, self._separator) for line in lines)
        }
        kinds = rows.get("coords", [])
        owners, self._width = rows.get("individuals", ["animal"] * len(kinds)), len(kinds) + 1
        self._first = 4 + ("individuals" in rows)
        self._axes = [axis for axis in "xyz" if axis in kinds]
        starts = [n for n in range(len(kinds)) if kinds[n : n + len(self._axes)] == self._axes]
        if len(self._axes) < 2 or len(owners) != len(kinds) or not starts:
            raise InputError("line 1: begins as DeepLabCut's tables do, but has no row of coords")
        self._parts: dict[str, list[int]] = {}
        for n in (n for n in starts if owners[n] != "single"):  # That name holds the landmarks.
            self._parts.setdefault(owners[n], []).append(n + 1)
        self._scored = all(kinds[n + len(self._axes) :][:1] == ["likelihood"] for n in starts)
        self.header = interpret(["frame", "individual", *self._axes], None, 1)
        self.remarks.append(f"positions are means of the body parts with likelihood ≥ {_CONFIDENT}")

    def chunks(self) -> Iterator[Chunk]:
        for run in self._runs():
            numbered = [
                (n, text.split(line, self._separator))
                for n, line in enumerate(run.lines, run.first)
            ]
            numbered = [(n, row) for n, row in numbered if n >= self._first and any(row)]
            for line, row in (pair for pair in numbered if len(pair[1]) != self._width):
                raise InputError(f"line {line}: has {len(row)} values for {self._width} columns")
            values = np.array([list(map(text.number, row)) for _, row in numbered]).reshape(
                -1, self._width
            )
            for identity, parts in enumerate(map(np.array, self._parts.values())):
                places = values[:, parts[:, None] + np.arange(len(self._axes))]
                seen = np.isfinite(places).all(axis=2)
                seen &= values[:, parts + len(self._axes)] >= _CONFIDENT if self._scored else True
                if len(rows := np.flatnonzero(seen.any(axis=1))):
                    mean = (
                        np.where(seen[..., None], places, 0).sum(axis=1)[rows]
                        / seen.sum(axis=1)[rows, None]
                    )
                    own = {"frame": values[rows, 0], "id": np.full(len(rows), identity * 1.0)}
                    yield (
                        own
                        | dict(zip(self._axes, mean.T, strict=True))
                        | {"line": np.array([numbered[n][0] for n in rows])}
                    )
