"""A run as an object in memory: step it, look at it, change it and go on."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kinpde.case.plan import Source, load_case
from kinpde.coefficients.vicsek_gci import require_positive
from kinpde.compute import signals
from kinpde.compute import threads as threading
from kinpde.compute.ranks import world
from kinpde.core.code import digest
from kinpde.core.health import is_check_due
from kinpde.core.splitting import Operator
from kinpde.core.state import Clock
from kinpde.diagnostics.own import Diagnostics
from kinpde.errors import InputError, blaming, refuse
from kinpde.models.problem import Time, next_multiple
from kinpde.runs.changes import changed_run
from kinpde.runs.own_code import OwnCode
from kinpde.runs.recording import record
from kinpde.runs.setup import Setup, require_in_reach
from kinpde.runs.stepper import Stepper
from kinpde.store.reader import Result


@dataclass
class _Callback:
    function: Callable[["Simulation"], object]
    every: float | None
    steps: int
    due: float  # the next time, or the next count of steps


class Simulation(Stepper):
    """One solver at work on one problem. It writes no file unless it is asked to.

    `case`, `solver`, `set`, `threads`, `pair_force`, `operators` and `diagnostics` are as in
    `kinpde.run`, and `solver` may also be the label of one of the case's runs. `model`, `domain`
    and `initial` are objects or tables that replace the case's own, or stand without a case.
    `initial` may also be a function of the cell centres.
    """

    def __init__(
        self,
        case: Source | None = None,
        solver: Source | None = None,
        set: Mapping[str, Any] | None = None,
        *,
        model: Any = None,
        domain: Any = None,
        initial: Any = None,
        pair_force: Callable[..., Any] | None = None,
        operators: Sequence[Operator] = (),
        diagnostics: Diagnostics = (),
        threads: int | None = None,
    ) -> None:
        if case is None and model is None:
            raise InputError("a Simulation needs a case, or a model")
        own = OwnCode(initial if callable(initial) else None, pair_force, operators, diagnostics)
        parts = {"model": model, "domain": domain, "initial": None if own.initial else initial}
        loaded = load_case({} if case is None else case).replacing(parts)
        run, self._endless = loaded.single_run(solver, own.changes(set))
        self._threads = threading.share_of(world()) if threads is None else threads
        self._callbacks: list[_Callback] = []
        self._history = ""  # a hash of what the case cannot say about how the state came about
        self._recording = False
        setup = Setup(run, own, world())
        with threading.limit(self._threads), threading.one_blas():
            setup.identify_inputs()
            super().__init__(setup, setup.solver(), Clock())
        setup.forget_data()

    def step(self) -> None:
        """Take one step. Steps land on the case's output times, as those of a stored run do."""
        solver, clock = self._solver, self._clock
        if solver.state.finished or not solver.operators:
            return
        target = clock.target
        if not clock.steps_left:
            end = self._time.end if not self._endless and clock.time < self._time.end else math.inf
            if (target := self._landing(end)) == math.inf or self._endless:
                target = min(target, clock.time + solver.max_dt)
        previous = threading.choose(self._threads)
        try:
            with np.errstate(all="ignore"):
                self._step_toward(target)
                if is_check_due(clock):
                    self._check()
                    self._give_notices()
        finally:
            threading.choose(previous)
        self._after_step()

    def run(self, until: float | None = None) -> None:
        """Advance to a time, by default the case's end. Ctrl-C stops it between two steps."""
        until = self._until(until)
        with self._computing():
            self._advance([until])

    def set(self, changes: Mapping[str, Any]) -> None:
        """Change dotted keys, and carry on from the present state. A refusal changes nothing."""
        old = self._setup
        run, rebuild = changed_run(old.run, changes)
        setup = replace(old, run=run)
        if rebuild:
            if self._lent:
                self._take_back()
            with threading.limit(self._threads), threading.one_blas():
                solver = setup.solver(blank=True)
                # A trial first, since settling the old state cannot be undone.
                for _ in range(1 + bool(self._clock.owed)):
                    with blaming(f"set {', '.join(changes)}"):
                        solver.state.adopt(self._solver.state, self._clock)
                        solver.begin(self.time)
                        solver.state.disturb()
                    self._solver.settle(self._clock)
            self._solver = self._health.solver = solver
            self._seen, self._clock.steps_left = None, 0
            self._note(old.run.toml())
        self._endless = self._endless and run.problem.time == old.run.problem.time
        self._setup = setup

    def record(
        self,
        until: float | None = None,
        every: float | None = None,
        out: str | os.PathLike[str] | None = None,
        force: bool = False,
    ) -> Result:
        """Run on, and keep a frame now, at each multiple of `every`, and at `until`.

        The defaults are the case's. The result stays in memory, unless `out` names a .h5 file or a
        folder. A file that is there is replaced only with `force`.
        """
        until = self._until(until)
        if every is not None:
            require_positive(every=every)
            self._setup.run.recipe.check_time("every", every, self._setup.run.problem)
        if self._setup.run.recipe.evolves:
            time = Time(end=until or 1e-300, save_every=every or self._time.save_every)
            times = [self.time, *(t for t in time.frames() if self.time * (1 + 1e-12) < t <= until)]
        else:
            time, times = None, [0.0]
        if self._lent:
            self._take_back()
        self._solver.settle(self._clock)
        run = self._setup.run
        described = replace(run, problem=run.problem.model_copy(update={"time": time}))
        story = (
            {"history": digest([self.time, self._history])} if self._history or self.steps else {}
        )
        setup = replace(self._setup, run=described, inputs=self._setup.inputs | story)
        self._recording = True
        try:
            with self._computing():
                return record(self, setup, times, out, force)
        finally:
            self._recording = False

    def add_callback(
        self,
        function: Callable[["Simulation"], object],
        every: float | None = None,
        steps: int | None = None,
    ) -> None:
        """Call `function(simulation)` at each later multiple of `every`, or after so many `steps`.

        With neither, it is called after each step. It may look, change the state, and `set`.
        """
        if not callable(function) or (every is not None and steps is not None):
            raise InputError("a callback needs a function, and either every or steps")
        require_positive(every=1 if every is None else every, steps=1 if steps is None else steps)
        if every:
            self._setup.run.recipe.check_time("every", every, self._setup.run.problem)
            self._clock.steps_left = 0
        due = next_multiple(every, self.time) if every else self.steps + (steps or 1)
        self._callbacks.append(_Callback(function, every, steps or 1, due))
        self._note(every, steps, getattr(function, "__code__", None))

    def __repr__(self) -> str:
        run = self._setup.run
        return f"<Simulation {run.label} of {run.problem.model.name}: t = {self.time:g}>"

    @property
    def _time(self) -> Time:
        return self._setup.run.problem.time or Time(end=1)

    def _until(self, until: float | None) -> float:
        run = self._setup.run
        if not run.recipe.evolves:
            return 0.0
        if until is None and self._endless:
            raise InputError("until is missing, and this simulation has no time.end")
        until = self._time.end if until is None else until
        if until != 0:
            require_positive(until=until)
        if until < self.time * (1 - 1e-12):
            raise refuse("until", until, f"is past; the simulation is at t = {self.time:g}")
        run.recipe.check_time("until", until, run.problem)
        require_in_reach("until", until, self._solver)
        return self.time if until <= self.time * (1 + 1e-12) else float(until)

    def _landing(self, target: float) -> float:
        stops = [callback.due for callback in self._callbacks if callback.every]
        if (every := self._time.save_every) and not self._recording:
            stops.append(next_multiple(every, self.time))
        return min((stop for stop in stops if stop < target * (1 - 1e-12)), default=target)

    def _after_step(self) -> None:
        for callback in self._callbacks:
            if (self.time * (1 + 1e-12) if callback.every else self.steps) >= callback.due:
                every, later = callback.every, self.steps + callback.steps
                callback.due = next_multiple(every, self.time) if every else later
                callback.function(self)
        if not self._recording:
            signals.stop_if_received()

    def _take_back(self) -> None:
        self._note("the state was lent")
        super()._take_back()

    def _note(self, *event: object) -> None:
        self._history = digest([self._history, self.time, event])

    @contextmanager
    def _computing(self) -> Iterator[None]:
        with (
            signals.catching(),
            signals.deferred(),
            threading.limit(self._threads),
            threading.one_blas(),
        ):
            yield
