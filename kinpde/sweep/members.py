"""The points of a sweep, and the runs at each."""

import hashlib
import itertools
import json
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from kinpde.case.plan import Case, Run, Source, load_case
from kinpde.case.settings import Table, flattened, overridden
from kinpde.core.section import PositiveCount, Section, validated
from kinpde.errors import InputError, blaming, refuse, suggest

_MOST_MEMBERS = 10**6


class SweepTable(Section):
    """A case's `[sweep]`.

    Each of `points` sets keys that change together, and is combined with every value of `vary`.
    `set` holds for the whole sweep, `solvers` replace the case's runs, and `measure` names the
    diagnostics to draw `against` a key, by default the first.
    """

    vary: Table = {}
    points: list[Table] = []
    seeds: PositiveCount = 1
    set: Table = {}
    solvers: list[str] = []
    measure: list[str] = []
    against: str | None = None


@dataclass(frozen=True)
class Point:
    """One run's label at one setting, with a run per seed, or the reason that it was refused."""

    label: str
    values: Table
    runs: list[Run]
    refusal: str = ""


@dataclass(frozen=True)
class Sweep:
    """The first key is the figure's abscissa. `coupled` keys follow from the first of `points`."""

    keys: list[str]
    coupled: list[str]
    points: list[Point]
    seeds: int
    measure: list[str]

    def table(self) -> Table:
        """The plan as JSON holds it."""
        points = [
            vars(point) | {"runs": [run.toml() for run in point.runs]} for point in self.points
        ]
        return json.loads(json.dumps(vars(self) | {"points": points}, default=str))

    @classmethod
    def from_table(cls, table: Table, changes: Mapping[str, Any] | None = None) -> Self:
        """The inverse of `table`, with some keys of every member changed."""

        def runs(texts: list[str]) -> list[Run]:
            return [load_case(tomllib.loads(text)).runs(None, changes)[0] for text in texts]

        points = [Point(**point | {"runs": runs(point["runs"])}) for point in table["points"]]
        return cls(table["keys"], table["coupled"], points, table["seeds"], table["measure"])


def plan_sweep(
    case: Case,
    solvers: Sequence[Source] | None,
    changes: Mapping[str, Any],
    vary: Mapping[str, list[Any]],
    seeds: int | None,
) -> Sweep:
    """Resolve all members. `vary` replaces the case's own grid, and a key in `changes` is fixed."""
    with blaming(case.origin):
        table = validated(SweepTable, overridden(case.table, changes).get("sweep", {}), "sweep")
        fixed = flattened(overridden({}, changes))
        grid = dict(vary) or {k: v for k, v in flattened(table.vary).items() if k not in fixed}
        for key, axis in grid.items():
            if key in fixed:
                raise InputError(f"{key} is given to both --vary and --set")
            if not isinstance(axis, list) or not axis:
                raise refuse(f"sweep.vary.{key}", axis, "should be a list of values")
            if len({json.dumps(value, default=str) for value in axis}) < len(axis):
                raise refuse(f"sweep.vary.{key}", axis, "repeats a value")
        if not (grid or seeds or "sweep" in case.table):
            raise InputError("has no [sweep]; give --vary or --seeds")
    together = [] if vary else [flattened(point) for point in table.points]
    together = [{k: v for k, v in point.items() if k not in fixed} for point in together]
    joint = list(dict.fromkeys(key for point in together for key in point))
    if table.against and not vary and table.against not in (*grid, *joint, *fixed):
        raise refuse("sweep.against", table.against, suggest(table.against, [*grid, *joint]))
    seeds = seeds or table.seeds
    size = seeds * max(1, len(together)) * math.prod(map(len, grid.values()))
    if size > _MOST_MEMBERS:
        reason = f"gives {size:.3g} runs of each solver, and a sweep may have {_MOST_MEMBERS:.0e}"
        raise refuse(
            "sweep.seeds" if seeds > 1 else "sweep.vary", seeds if seeds > 1 else [*grid], reason
        )
    settings = [
        point | dict(zip(grid, values, strict=True))
        for point in [p for n, p in enumerate(together) if p not in together[:n]] or [{}]
        for values in itertools.product(*grid.values())
    ]
    points = []
    for values in settings:
        try:
            runs = case.runs(
                solvers or table.solvers, flattened(table.set) | dict(changes) | values
            )
        except InputError as error:
            points.append(Point("", values, [], str(error)))
            continue
        for run in runs:
            members = [_member(run, values, run.problem.seed + n) for n in range(seeds)]
            points.append(Point(run.label, values, members))
    if all(point.refusal for point in points):
        raise InputError(points[0].refusal)
    keys = sorted(dict.fromkeys([*grid, *joint]), key=lambda key: key != table.against)
    return Sweep(keys, joint[1:], points, seeds, table.measure)


def shown(value: Any) -> str:
    """A value as it is typed."""
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _member(run: Run, values: Table, seed: int) -> Run:
    """The label, which names the member's file, spells out its settings as far as a name can."""
    label = ",".join([run.label, *(f"{key}={shown(value)}" for key, value in values.items())])
    if (tidy := re.sub(r"[^\w.+=,-]", "", label)[:110]) != label:
        tidy += "-" + hashlib.sha256(label.encode()).hexdigest()[:8]
    problem = run.problem.model_copy(update={"seed": seed})
    return replace(run, label=f"{tidy},seed={seed}", problem=problem)
