"""Tables with a row for each frame and numbered columns for each agent, as idtracker.ai's."""

from collections import defaultdict

import numpy as np

from kinpde.errors import InputError
from kinpde.initial.readers.columns import Header, interpret, numbered
from kinpde.initial.readers.table import Chunk, Rewritten, Table, joined
from kinpde.models.initial import File

_CLOCKS = ("frame", "step", "time", "date")


def adapted(table: Table, initial: File) -> Table:
    """Beside a column of identities, x1 and x2 would be the corners of a box instead."""
    header = table.header
    agents: dict[int, dict[str, int]] = defaultdict(dict)  # the place of each one's columns
    for place, cell in enumerate(header.cells):
        if place not in header.skipped and (found := numbered(cell)):
            agents[found.agent][found.name] = place
    if "x" in header.places or "id" in header.places or not agents:
        return table
    names = list(dict.fromkeys(name for own in agents.values() for name in own))
    for agent, places in agents.items():
        for name in (name for name in names if name not in places):
            raise InputError(f"agent {agent} has no column {name}, as others do")
    clocks = {meaning: n for meaning, n in header.places.items() if meaning in _CLOCKS}
    shared = [meaning for meaning in clocks if meaning != "date"] or ["frame"]
    long = interpret([*shared, "id", *names], None, 1)
    if "x" not in long.places:
        return table
    own = {meaning: long.cells[n] for meaning, n in long.places.items() if n > len(shared)}
    columns = {f"{m} {agent}": places[own[m]] for agent, places in agents.items() for m in own}
    table.header = Header(header.cells, clocks | columns)

    def rewrite(rows: Chunk) -> Chunk:
        count = len(rows["line"])
        common = {name: rows.get(name, np.arange(count * 1.0)) for name in [*shared, "line"]}
        return joined(
            [
                common
                | {"id": np.full(count, float(agent))}
                | {meaning: rows[f"{meaning} {agent}"] for meaning in own}
                for agent in agents
            ]
        )

    return Rewritten(table, long, rewrite)
