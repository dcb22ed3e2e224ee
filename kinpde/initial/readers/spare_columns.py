"""A notice for an unused column that looks like the frame or the identity that a table lacks."""

import re
from collections.abc import Iterator
from itertools import combinations

from kinpde.errors import NoticeText
from kinpde.initial.readers.columns import Header

_CLOCKS = ("frame", "step", "time")
_LIKE = {
    "frame": re.compile(r"frame|slice|image|time|step|tick|snapshot|bild|zeit|temps", re.I),
    "id": re.compile(r"track|traj|(?<![a-z])id(?![a-z])|ident|particle|individ|tag$|spur", re.I),
}
_FEWEST_ROWS = 6


def overlooked(header: Header, sample: list[list[str]]) -> Iterator[NoticeText]:
    """Judges the first rows, as text.

    A frame and an identity each repeat, but no pair of them does. A name may also give one away.
    """
    if "density" in header.places or "f" in header.places:
        return
    clock = next((header.places[name] for name in _CLOCKS if name in header.places), None)
    known = {"frame": clock, "id": header.places.get("id")}
    missing = [meaning for meaning, place in known.items() if place is None]
    rows = [row for row in sample if len(row) >= len(header.cells)]
    columns = list(zip(*rows, strict=False))[: len(header.cells)]
    spare = [
        place
        for place, values in enumerate(columns)
        if place not in header.places.values() and place not in header.skipped
        if 1 < len(set(values)) <= len(rows) / 2
    ]
    suspects = [n for n in spare if any(_LIKE[m].search(header.cells[n]) for m in missing)]
    if not suspects and len(rows) >= _FEWEST_ROWS and missing:
        partners = [place for place in known.values() if place is not None]
        pairs = [(n, other) for n in spare for other in partners] or combinations(spare[:20], 2)
        for pair in pairs:
            values = [columns[n] for n in pair]
            repeats = all(len(set(own)) <= len(rows) / 2 for own in values)
            if repeats and len(set(zip(*values, strict=True))) == len(rows):
                suspects = [n for n in pair if n in spare]
                break
    if suspects:
        names = " and ".join(repr(header.cells[n]) for n in suspects[:2])
        yield NoticeText(
            "unused_column",
            f"the table has no column of {' or '.join(missing)}, but the unused {names} may be "
            "one; name or skip it with initial.columns",
        )
