"""DeepLabCut's tables have one row for each frame, and three columns for each body part."""

import re

import numpy as np

from kinpde.errors import InputError
from kinpde.initial.readers import cells as text
from kinpde.initial.readers.bodies import centres
from kinpde.initial.readers.columns import Header, interpret
from kinpde.initial.readers.lines import Runs, first_lines
from kinpde.initial.readers.table import Chunk, Rewritten, Table, joined
from kinpde.initial.readers.tables import Heading, TextTable
from kinpde.models.initial import File

_CONFIDENT = 0.6  # DeepLabCut's own default cut-off


def first_title(runs: Runs) -> int | None:
    """The index of the line with which such a table begins, or None if this is none."""
    lines = first_lines(runs, 20)
    return next((n for n, line in enumerate(lines) if re.match(r'\s*"?scorer\b', line, re.I)), None)


def animals(runs: Runs, initial: File) -> Table:
    """An animal stands at the centre of its body parts, of which only the confident ones count."""
    top = first_title(runs) or 0
    lines = first_lines(runs, top + 4)[top:]
    separator = max(text.SEPARATORS[:3], key=lines[0].count)
    split = [text.split(line, separator) for line in lines]
    titles = {"".join(row[:1]).lower(): row for row in split}
    kinds = titles.get("coords", [])
    owners = titles.get("individuals", ["animal"] * len(kinds))
    axes = [axis for axis in "xyz" if axis in kinds]
    starts = [n for n in range(len(kinds)) if kinds[n : n + len(axes)] == axes]
    if len(axes) < 2 or len(owners) != len(kinds) or not starts:
        raise InputError(
            f"line {top + 1}: begins as DeepLabCut's tables do, but has no row of coords"
        )
    names = ["frame", *(f"column {n + 1}" for n in range(1, len(kinds)))]
    heading = Heading(top + 2 + ("individuals" in titles), separator, names)
    source = TextTable(runs, initial.model_copy(update={"columns": None}), heading)
    source.header = Header(names, {name: n for n, name in enumerate(names)})
    cutoff = _CONFIDENT if initial.likelihood is None else initial.likelihood
    source.remarks.append(f"positions are centres of the body parts with likelihood ≥ {cutoff:g}")

    def part(rows: Chunk, start: int) -> np.ndarray:
        score = start + len(axes)
        place = np.stack([rows[name] for name in names[start:score]], axis=1)
        if kinds[score : score + 1] == ["likelihood"]:
            place[~(rows[names[score]] >= cutoff)] = np.nan
        return place

    def rewrite(rows: Chunk) -> Chunk:
        found: list[Chunk] = []
        # The name `single` holds the landmarks.
        for owner in dict.fromkeys(owners[n] for n in starts if owners[n] != "single"):
            places = np.stack([part(rows, n) for n in starts if owners[n] == owner], axis=1)
            own = dict(zip(axes, centres(places).T, strict=True))
            own["id"] = np.full(len(places), float(len(found)))
            found.append(own | {name: rows[name] for name in ("frame", "line")})
        if not any(np.isfinite(own["x"]).any() for own in found):
            raise InputError(
                f"no body part of an animal has a likelihood of {cutoff:g} or more; lower this "
                "cut-off with initial.likelihood"
            )
        return joined(found)

    return Rewritten(source, interpret(["frame", "individual", *axes], None, 1), rewrite)
