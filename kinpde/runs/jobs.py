"""A run together with its file: what is there already, and the solver that carries it on."""

import copy
import hashlib
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from kinpde.case.plan import Run, load_case
from kinpde.case.settings import Table, dumped, flattened
from kinpde.compute.ranks import SERIAL, Ranks
from kinpde.core.health import OwnOperator
from kinpde.core.splitting import Clock, Solver
from kinpde.errors import InputError, blaming, refuse
from kinpde.initial.sources import digest_of, load_start
from kinpde.initial.start import Fields, Sample, Start
from kinpde.models.initial import File, Function
from kinpde.runs.own_code import OwnCode
from kinpde.schemes import Setting
from kinpde.store import checkpoint
from kinpde.store.reader import Result

Action = Literal["start", "resume", "reuse"]
_MOST_STEPS = 1e11


@dataclass
class Job:
    """`inputs` holds hashes of what the settings only point to: data files and Python code."""

    run: Run
    path: Path
    own: OwnCode = field(default_factory=OwnCode)
    ranks: Ranks = SERIAL
    inputs: dict[str, str] = field(default_factory=dict)
    stored_times: list[float] = field(default_factory=list)
    clock: Clock | None = None  # of the checkpoint to go on from
    wall_seconds: float = 0.0
    notices: list[str] = field(default_factory=list)  # that the stored run has given
    _loaded: Start | None = None

    def settings(self) -> Table:
        """Everything that the results depend on."""
        solver = flattened(dumped(self.run.recipe), "solver.")
        flat = flattened(dumped(self.run.problem)) | solver | self.inputs
        return {
            k: v for k, v in flat.items() if k != "initial.path" and not k.startswith("figure.")
        }

    def identity(self) -> str:
        """Ties a checkpoint to its run, however far that is extended.

        Defaults are left out, so that a release that adds a key still knows old checkpoints.
        """
        ignored: Any = {"time": {"end"}, "initial": {"path"}, "figure": True}
        problem = self.run.problem.model_dump(exclude_defaults=True, exclude=ignored)
        recipe = self.run.recipe.method, self.run.recipe.identity()
        settings = problem, recipe, self.inputs
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()

    def decide(self, resume: bool, force: bool = False) -> Action:
        """Compare with the file that is there, and refuse to mix or lose results."""
        self.stored_times, self.clock, self.wall_seconds, self.notices = [], None, 0.0, []
        if force or not self.path.exists():
            self._identify_inputs(None)
            return "start"
        try:
            result = Result(self.path)
        except InputError as error:
            raise InputError(f"{error}. Use --force to replace it, or another --out") from None
        (stored_run,) = load_case(result.case).runs()
        if result.attrs["kinpde_version"] == "1.0.0":
            self.run = replace(self.run, recipe=self.run.recipe.continuing(stored_run.recipe))
        stored = Job(stored_run, self.path, inputs=json.loads(result.attrs["inputs"]))
        self._identify_inputs(stored if resume else None)
        old, new = stored.settings(), self.settings()
        changed = sorted(key for key in old | new if old.get(key) != new.get(key))
        later = "time.end" in changed and new.get("time.end", 0) > old.get("time.end", 0)
        if changed and not (resume and later and changed == ["time.end"]):
            shown = [key for key in changed if not (resume and later and key == "time.end")]
            differences = "; ".join(
                f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}"
                for key in shown
            )
            extend = "--resume to extend it, " if later and len(changed) == 1 else ""
            advice = f"Use {extend}--force to replace it, or another --out"
            if resume:
                advice = "--resume allows only a later time.end"
            raise InputError(f"{self.path} was made with other settings: {differences}. {advice}")
        stopped_early = result.time[-1] < old.get("time.end", 0)
        if result.status == "complete" and (not changed or stopped_early):
            # A hash cannot see all that code depends on, so such a result is never just reused.
            if self.own.digests() and not resume:
                return "start"
            self.notices = result.notices
            return "reuse"
        self.notices = result.notices
        self.stored_times, self.wall_seconds = result.time.tolist(), result.attrs["wall_seconds"]
        self.clock = checkpoint.saved_clock(self.path, self.identity())
        return "resume"

    def _identify_inputs(self, stored: "Job | None") -> None:
        """Hash the inputs. When resuming, initial data that are gone count as unchanged."""
        self.inputs, initial = self.own.digests(), self.run.problem.initial
        if not isinstance(initial, File | Function):
            return
        gone = not (Path(initial.path).exists() if isinstance(initial, File) else self.own.initial)
        if stored and gone:
            self.inputs["initial_data"] = stored.inputs.get("initial_data", "")
            self._use_particles(getattr(stored.run.recipe, "particles", None))
            return
        start = self._load_start()
        self.inputs["initial_data"] = digest_of(start)
        if isinstance(start, Sample):
            self._use_particles(len(start.position))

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
            start = self._loaded or load_start(problem, for_particles, self.own.initial)
        if isinstance(problem.initial, File | Function):
            self._loaded = start
        return start

    def build(self) -> Solver:
        """The solver at time zero, or at the checkpoint."""
        problem, recipe = self.run.problem, self.run.recipe
        # Before a checkpoint overwrites it, any state of the right size will do.
        cells = problem.domain.cells
        start = Fields(np.ones(cells), np.zeros((*cells, 2))) if self.clock else self._load_start()
        with blaming(f"{self.run.origin}: run {self.run.label}"):
            self._check_resources()
            solver = recipe.build(Setting(problem, start, self.ranks, self.own.pair_force))
            # Copies keep one run from seeing what an operator remembers of another.
            solver.join([OwnOperator(own) for own in copy.deepcopy(list(self.own.operators))])
            if not solver.max_dt > problem.frames()[-1] / _MOST_STEPS:
                reason = f"is out of reach with steps of {solver.max_dt:.3g}"
                raise refuse("time.end", problem.frames()[-1], reason)
        if self.clock:
            checkpoint.restore(self.path, solver, self.clock, self.ranks)
        return solver

    def _check_resources(self) -> None:
        recipe, cells, size = self.run.recipe, self.run.problem.domain.cells, self.ranks.size
        if self.own.pair_force and not recipe.takes_pair_force:
            raise InputError("pair_force needs one of the particle solvers of the model swarm")
        if size > 1 and not (recipe.distributed and cells):
            raise InputError(
                f"this solver is not distributed, so it cannot use {size} MPI ranks. Run it "
                "without mpiexec, or spread many such runs over ranks with kinpde.sweep"
            )
        if size > 1 and cells[0] < 2 * size:
            raise refuse(
                "domain.cells", cells, f"{size} ranks need at least {2 * size} cells along x"
            )
