"""A run together with its file: what is there already, and the solver that carries it on."""

import copy
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from kinpde.case.plan import load_case
from kinpde.case.settings import Table, flattened
from kinpde.core.section import dumped
from kinpde.core.state import Clock
from kinpde.errors import InputError, NoticeText
from kinpde.runs.setup import Setup, without_paths
from kinpde.runs.stepper import Stepper
from kinpde.store import checkpoint
from kinpde.store.reader import Result

Action = Literal["start", "resume", "reuse"]


@dataclass
class Job(Setup):
    """What `decide` finds in the file is kept here."""

    path: Path = field(kw_only=True)
    stored_times: list[float] = field(default_factory=list)
    clock: Clock | None = None  # of the checkpoint to go on from
    wall_seconds: float = 0.0
    notices: list[NoticeText] = field(default_factory=list)  # that the stored run has given

    def settings(self) -> Table:
        """Everything that the results depend on."""
        solver = flattened(dumped(self.run.recipe), "solver.")
        flat = flattened(without_paths(dumped(self.run.problem))) | solver | self.inputs
        return {
            k: v for k, v in flat.items() if k != "initial.path" and not k.startswith("figure.")
        }

    def decide(self, resume: bool, force: bool = False) -> Action:
        """Compare with the file that is there, and refuse to mix or lose results."""
        self.stored_times, self.clock, self.wall_seconds, self.notices = [], None, 0.0, []
        if force or not self.path.exists():
            self.identify_inputs(None)
            return "start"
        try:
            result = Result(self.path)
        except InputError as error:
            raise InputError(f"{error}. Use --force to replace it, or another --out") from None
        (stored_run,) = load_case(result.case).runs()
        if result.attrs["kinpde_version"] == "1.0.0":
            self.run = replace(self.run, recipe=self.run.recipe.continuing(stored_run.recipe))
        stored = Job(stored_run, path=self.path, inputs=json.loads(result.attrs["inputs"]))
        self.identify_inputs(stored if resume else None)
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
            if self.has_code() and not resume:
                return "start"
            self.notices = result._coded_notices()
            return "reuse"
        self.notices = result._coded_notices()
        self.stored_times, self.wall_seconds = result.time.tolist(), result.attrs["wall_seconds"]
        self.clock = checkpoint.saved_clock(self.path, self.identity())
        return "resume"

    def build(self) -> Stepper:
        """The run at time zero, or at the checkpoint."""
        # Copies keep one run from seeing what an operator remembers of another.
        own = replace(self.own, operators=copy.deepcopy(list(self.own.operators)))
        setup = Setup(self.run, own, self.ranks, self.inputs, self._loaded, self.report)
        solver = setup.solver(blank=bool(self.clock))
        clock = replace(self.clock or Clock())
        if self.clock:
            checkpoint.restore(self.path, solver, clock, self.ranks)
        return Stepper(setup, solver, clock, self.notices)
