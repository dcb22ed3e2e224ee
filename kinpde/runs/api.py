"""`kinpde.run`."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from kinpde.case.plan import Source, load_case
from kinpde.compute import signals
from kinpde.compute.ranks import world
from kinpde.core.splitting import Operator
from kinpde.diagnostics.own import Diagnostics
from kinpde.runs.own_code import OwnCode
from kinpde.runs.runner import Options, carry_out, command_of, finish, with_token
from kinpde.store.reader import Result


def run(
    case: Source,
    solver: Source | Sequence[Source] | None = None,
    set: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    threads: int | None = None,
    resume: bool = False,
    force: bool = False,
    initial: Callable[..., Any] | None = None,
    pair_force: Callable[..., Any] | None = None,
    operators: Sequence[Operator] = (),
    diagnostics: Diagnostics = (),
) -> dict[str, Result]:
    """Run a case and return its results by label.

    `case` and `solver` are shipped names, TOML files, or dicts with the same keys. `set`, `out`,
    `threads`, `resume` and `force` are as on the command line.

    `initial(x[, y[, z]])` gets the cell centres and returns (density, angle), or a dict of arrays
    named as in a .npz file. `pair_force(offset, v, w)` maps three 3-tuples to a swarm's pair force
    and is compiled by numba. `operators` join the splitting. `diagnostics` are functions of the
    simulation, each of which gives one number for every frame.
    """
    loaded, own = load_case(case), OwnCode(initial, pair_force, operators, diagnostics)
    folder = Path("results", loaded.name) if out is None else Path(out)
    runs, options = loaded.runs(solver, own.changes(set)), Options(resume, force, threads, world())
    has_code = bool(own.digests()) or any(run.has_code() for run in runs)
    command = with_token(folder, command_of(loaded.name, runs, None, has_code), options)
    with signals.catching():
        outcomes = carry_out(runs, folder, options, own, None, command, command.token)
        finish(folder, command, options)
    return {label: outcome.result for label, outcome in outcomes.items()}
