"""SLEAP's tables have a row for each animal and frame, and columns such as `nose.x`."""

import numpy as np

from kinpde.initial.readers.bodies import centres
from kinpde.initial.readers.columns import Header, interpret
from kinpde.initial.readers.table import Chunk, Rewritten, Table, joined, taken
from kinpde.models.initial import File


def adapted(table: Table, initial: File) -> Table:
    """An animal stands at the centre of its parts, unless `initial.columns` picks one of them."""
    cells = [cell.lower() for cell in table.header.cells]
    parts = [cell[:-2] for cell in cells if cell.endswith(".x") and f"{cell[:-2]}.y" in cells]
    if "x" in table.header.places or not (parts and "frame" in table.header.places):
        return table
    axes = "xyz" if all(f"{part}.z" in cells for part in parts) else "xy"
    shared = {m: n for m, n in table.header.places.items() if m in ("frame", "time", "id")}
    header = interpret([*(cells[n] for n in shared.values()), *axes], None, 1)
    header.places = {meaning: n for n, meaning in enumerate([*shared, *axes])}
    of_parts = {cell: n for n, cell in enumerate(cells) if cell.rpartition(".")[0] in parts}
    table.header = Header(cells, shared | of_parts)
    table.remarks.append("positions are the centres of the body parts")

    def animal(rows: Chunk) -> Chunk:
        places = np.array([[rows[f"{part}.{axis}"] for axis in axes] for part in parts])
        for place, part in zip(places, parts, strict=True):
            if initial.likelihood and f"{part}.score" in rows:
                place[:, rows[f"{part}.score"] < initial.likelihood] = np.nan
        centre = centres(places.transpose(2, 0, 1))
        kept = {name: rows[name] for name in [*shared, "line"]}
        return kept | dict(zip(axes, centre.T, strict=True))

    def animals(rows: Chunk) -> Chunk:
        track = rows.get("id", np.zeros(len(rows["line"])))
        order = np.lexsort((rows["frame"], track))
        ends = 1 + np.flatnonzero(np.diff(track[order]) != 0)
        found = joined([animal(taken(rows, own)) for own in np.split(order, ends)])
        if np.isnan(track).all():  # SLEAP names no track until it has been asked to follow them.
            del found["id"]
        return found

    return Rewritten(table, header, animals)
