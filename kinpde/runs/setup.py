"""All that a solver is built from: settings, the user's code, and the data that they point to."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from kinpde.case.plan import Run
from kinpde.compute.blocks import Blocks, best_split
from kinpde.compute.ranks import SERIAL, Ranks, even_ends
from kinpde.core.code import Code
from kinpde.core.own_operator import OwnOperator
from kinpde.core.splitting import Solver
from kinpde.errors import blaming, refuse
from kinpde.initial.equilibrium import under_law
from kinpde.initial.readers.table import Report
from kinpde.initial.sources import digest_of, load_start
from kinpde.initial.start import Fields, Sample, Start
from kinpde.models.base import Use
from kinpde.models.initial import File, Function
from kinpde.runs.coarseness import Coarseness
from kinpde.runs.own_code import OwnCode
from kinpde.runs.step_count import too_many_steps
from kinpde.runs.step_limits import GivenStep, step_limits
from kinpde.schemes import Inputs

_MOST_STEPS = 1e11


@dataclass
class Setup:
    """`inputs` holds hashes of what the settings only point to: data files and Python code."""

    run: Run
    own: OwnCode = field(default_factory=OwnCode)
    ranks: Ranks = SERIAL
    inputs: dict[str, str] = field(default_factory=dict)
    _loaded: Start | None = None
    report: Report = field(default_factory=Report)

    def has_code(self) -> bool:
        """Whether Python objects act during the run."""
        return bool(self.own.digests()) or self.run.has_code()

    def identity(self) -> str:
        """Ties a checkpoint to its run, however far that is extended.

        Defaults are left out, so that a release that adds a key still knows old checkpoints.
        """
        ignored: Any = {"time": {"end"}, "initial": {"path"}, "figure": True}
        problem = without_paths(self.run.problem.model_dump(exclude_defaults=True, exclude=ignored))
        recipe = self.run.recipe.method, self.run.recipe.identity()
        settings = problem, recipe, self.inputs
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()

    def identify_inputs(self, stored: "Setup | None" = None) -> None:
        """Hash the inputs. Initial data that are gone count as those of the `stored` run."""
        self.inputs, initial = self.own.digests(), self.run.problem.initial
        with blaming(self.run.origin):
            if pictures := self.run.problem.domain.pictures():
                self.inputs["wall_pictures"] = " ".join(pictures)
        if not isinstance(initial, File | Function):
            return
        gone = not (Path(initial.path).exists() if isinstance(initial, File) else self.own.initial)
        if stored and gone:
            self.inputs["initial_data"] = stored.inputs.get("initial_data", "")
            self._use_particles(getattr(stored.run.recipe, "particles", None))
            return
        start = self._load_start()
        self.inputs["initial_data"] = self._digest(start)
        if isinstance(start, Sample):
            self._use_particles(len(start.position))

    def _digest(self, start: Start) -> str:
        """Where ranks hold blocks, rank 0 reads the data once more, a share at a time."""
        if not (isinstance(start, Fields) and start.block):
            return digest_of(lambda: [start])
        problem, ranks = self.run.problem, self.ranks
        self.report.notices[:] = [n for own in ranks.gather(self.report.notices) for n in own]
        rows, *others = problem.domain.cells
        ends = np.unique(even_ends(rows, 2 * ranks.size)).tolist()
        slabs = [(slice(*pair), *(slice(0, n) for n in others)) for pair in pairwise(ends)]

        def parts() -> Iterator[Start]:
            return (load_start(problem, False, None, slab, Report()) for slab in slabs)

        with blaming(self.run.origin):
            return ranks.gather(digest_of(parts) if ranks.is_root else "")[0]

    def forget_data(self) -> None:
        """Free the initial data, once the solver has them."""
        self._loaded = None

    def _use_particles(self, count: int | None) -> None:
        if count and self.run.recipe.level == "particle":
            self.run = replace(
                self.run, recipe=self.run.recipe.model_copy(update={"particles": count})
            )
            with blaming(self.run.origin):
                self.run.recipe.check(self.run.problem)

    def _load_start(self) -> Start:
        """Data from outside are loaded once, so that the run starts from what was hashed."""
        problem = self.run.problem
        for_particles = self.run.recipe.level == "particle" or problem.model.name == "swarm"
        with blaming(self.run.origin):
            start = self._loaded or load_start(
                problem, for_particles, self.own.initial, self._block(), self.report
            )
        if isinstance(problem.initial, File | Function):
            self._loaded = start
        return start

    def _block(self) -> tuple[slice, ...]:
        """The cells on which a grid solver's rank needs its initial data; () stands for all."""
        problem, size = self.run.problem, self.ranks.size
        on_a_grid = self.run.recipe.level != "particle" and problem.model.family == "alignment"
        if size > 1 and on_a_grid and best_split(problem.domain.cells, size):
            return Blocks(problem.domain.cells, self.ranks).own
        return ()

    def solver(self, blank: bool = False) -> Solver:
        """The solver at time zero, or a `blank` one for a saved state to be copied into."""
        problem, recipe = self.run.problem, self.run.recipe
        cells = [part.stop - part.start for part in self._block()] or problem.domain.cells
        start = (
            Fields(np.ones(cells), np.zeros((*cells, 2)), block=self._block())
            if blank
            else self._load_start()
        )
        start = start if blank else under_law(start, problem)
        with blaming(f"{self.run.origin}: run {self.run.label}"):
            self._check_resources()
            inputs = Inputs(problem, start, self.ranks, self.own.pair_force)
            solver = recipe.build(inputs)
            if potential := getattr(problem.model, "potential", None):
                solver.checks.append(partial(iter, list(potential.checks(problem.domain))))
            solver.checks.append(partial(iter, recipe.idle_notices(inputs)))
            coarseness = Coarseness(problem, recipe, solver.state, blank)
            solver.checks.append(lambda: coarseness(solver.state.now))
            solver.checks.append(partial(iter, self.report.notices))
            solver.checks.append(partial(too_many_steps, problem, recipe, solver))
            solver.limits += step_limits(problem, solver.state)
            if getattr(recipe, "dt", None) and solver.limits:
                solver.limits = [given := GivenStep(solver.limits)]
                solver.checks.append(given.checks)
            others = [*recipe.other_terms(problem), *self.own.operators]
            solver.join([OwnOperator(operator) for operator in others])
            if not blank:
                solver.begin(0.0)
                solver.state.disturb()
                require_in_reach("time.end", problem.frames()[-1], solver)
        return solver

    def _check_resources(self) -> None:
        recipe, size = self.run.recipe, self.ranks.size
        if self.own.pair_force:
            recipe.require(self.run.problem, Use("a pair force in Python", "pair_force", None))
        for _, _, side in self.run.problem.domain.each_side():
            if isinstance(code := getattr(side, "code", None), Code):
                code.required()
        if size > 1:
            recipe.check_ranks(self.run.problem, size)


def without_paths(table: dict[str, Any]) -> dict[str, Any]:
    """A picture counts by its content, wherever it lies."""
    for wall in table.get("domain", {}).get("walls") or ():
        wall.pop("path", None)
    return table


def require_in_reach(key: str, end: float, solver: Solver) -> None:
    """Refuse a time that no computer would get to."""
    if not solver.max_dt > end / _MOST_STEPS:
        raise refuse(key, end, f"is out of reach with steps of {solver.max_dt:.3g}")
