"""The only time loop. Everything that advances a solver goes through it."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kinpde.core.health import Health, is_check_due
from kinpde.core.own_operator import OwnOperator
from kinpde.core.splitting import Observer, Solver
from kinpde.core.state import Clock, Variable, diagnostics
from kinpde.diagnostics.own import by_name
from kinpde.errors import Fault, InputError, NoticeText, RunError, give_notice, refuse
from kinpde.runs.setup import Setup
from kinpde.store.files import whole_shape


class Stepper:
    """A solver with its clock and its health. It is also what a user's diagnostics are shown."""

    def __init__(
        self, setup: Setup, solver: Solver, clock: Clock, notices: Iterable[NoticeText] = ()
    ) -> None:
        self._setup, self._solver, self._clock = setup, solver, clock
        self._health = Health(solver, setup.ranks, notices)
        self._seen: dict[str, Variable] | None = None  # the present frame, once it is worked out
        self._lent = self._measuring = False
        self._broken: str | None = None

    @property
    def time(self) -> float:
        """The present time."""
        return self._clock.time

    @property
    def steps(self) -> int:
        """How many steps have been taken."""
        return self._clock.steps

    @property
    def notices(self) -> list[str]:
        """What the run has found doubtful so far."""
        return [str(text) for text in self._health.notices]

    @property
    def notice_codes(self) -> list[str]:
        """The code of each of those notices."""
        return [text.code for text in self._health.notices]

    @property
    def case(self) -> dict[str, Any]:
        """The present settings, as a case with one run."""
        run = self._setup.run
        table = run.table()
        solver = table["run"][0]["solver"]
        # A value that was given may have been rounded, as the count of headings is.
        solver |= {k: v for k, v in run.recipe.pinned(run.problem).items() if k in solver}
        return table

    def _centres(self, axis: str) -> np.ndarray:
        if axis not in (centres := self._setup.run.problem.domain.centres()):
            raise AttributeError(f"this domain has no axis {axis}")
        return centres[axis]

    x = property(lambda self: self._centres("x"), doc="The cell centres along x.")
    y = property(lambda self: self._centres("y"), doc="The cell centres along y.")
    z = property(lambda self: self._centres("z"), doc="The cell centres along z.")

    @property
    def density(self) -> np.ndarray:
        """A copy of shape (*cells)."""
        return self._field("density")

    @property
    def flux(self) -> np.ndarray:
        """A copy of shape (*cells, component)."""
        return self._field("flux")

    @property
    def diagnostics(self) -> dict[str, float]:
        """The present value of each diagnostic."""
        frame = self._look() | ({} if self._measuring else self._own_diagnostics())
        return {k.partition("/")[2]: float(v.values) for k, v in frame.items() if "/" in k}

    @property
    def state(self) -> Any:
        """The solver's own arrays, as an operator sees them. Fetch it anew after each step."""
        if not (self._lent or self._measuring):
            self._solver.settle(self._clock)
            self._solver.state.before_edit()
            self._lent = True
        return self._solver.state

    def _field(self, name: str) -> np.ndarray:
        if name not in (frame := self._look()):
            raise AttributeError(f"this solver has no {name}")
        variable, ranks = frame[name], self._setup.ranks
        whole = np.empty(whole_shape(variable, ranks))
        own = variable.split, variable.values
        for block, values in ranks.gather(own) if variable.split else [own]:
            whole[block] = values
        return whole

    def _look(self) -> dict[str, Variable]:
        """The present frame. Looking changes no later step, so a lagging operator is undone."""
        if self._seen is None or self._lent:
            solver, clock = self._solver, self._clock
            saved = {k: v.values.copy() for k, v in solver.state.snapshot().items() if clock.owed}
            if clock.owed:
                outer = solver.operators[0]
                outer = copy.deepcopy(outer) if isinstance(outer, OwnOperator) else outer
                replace(solver, operators=[outer]).settle(replace(clock))
            with np.errstate(all="ignore"):
                frame = solver.state.frame(False, False)
            self._seen = {k: replace(v, values=np.array(v.values)) for k, v in frame.items()}
            if clock.owed:
                solver.state.prepare({name: values.shape for name, values in saved.items()}, clock)
                for name, variable in solver.state.snapshot().items():
                    variable.values[...] = saved[name]
        return self._seen

    def _own_diagnostics(self) -> dict[str, Variable]:
        values, self._measuring = {}, True
        try:
            for name, measure in by_name(self._setup.own.diagnostics).items():
                if f"diagnostics/{name}" in self._look():
                    raise refuse("diagnostics", name, "is the name of one of kinpde's own")
                if (value := np.asarray(measure(self))).ndim or value.dtype.kind not in "fiub":
                    raise refuse("diagnostics", name, "must return one real number")
                values[name] = float(value)
        finally:
            self._measuring = False
        return diagnostics(**values)

    def _frame(self, last: bool) -> dict[str, Variable]:
        """What is stored at an output time."""
        run, own = self._setup.run, self._own_diagnostics()
        output = run.problem.output
        detailed = output.particles if run.recipe.level == "particle" else output.f
        try:
            return self._solver.state.frame(detailed, last) | own
        except InputError as error:
            raise self._undefined(error) from None

    def _undefined(self, error: InputError) -> Fault:
        """A formula has left its range."""
        failure = f"undefined at t = {self.time:g} (step {self.steps}): {error}"
        self._broken = f"its solution is {failure}"
        return Fault(failure)

    def _take_back(self) -> None:
        """Account for what the user did to the state."""
        self._lent, self._seen = False, None
        damage = self._solver.state.after_edit() or self._solver.state.first_nonfinite()
        for place in filter(None, self._setup.ranks.gather(damage)):
            raise Fault(f"unphysical at t = {self.time:g}, in {place} after a change to the state")
        self._solver.state.disturb()

    def _step_toward(self, target: float) -> None:
        if self._broken:
            raise RunError(f"this simulation cannot go on, since {self._broken}")
        if self._lent:
            self._take_back()
        self._seen, self._broken = None, "an error or a signal cut one of its steps short"
        try:
            self._solver.step(self._clock, target)
        except InputError as error:
            raise self._undefined(error) from None
        self._broken = None

    def _check(self) -> None:
        try:
            failure = self._health.fault(self._clock)
        except InputError as error:
            raise self._undefined(error) from None
        if failure:
            self._broken = f"its solution is {failure}"
            raise Fault(failure)

    def _give_notices(self) -> None:
        if sentences := self._health.new_notices():
            for sentence in sentences if self._setup.ranks.is_root else ():
                give_notice(self._setup.run.label, sentence)

    def _advance(self, times: Sequence[float], observers: Sequence[Observer] = ()) -> None:
        """Go through the increasing output `times` that are not yet past."""
        for target in (time for time in times if time >= self._clock.time):
            while self._clock.time < target and not self._solver.state.finished:
                with np.errstate(all="ignore"):  # `_check` reports these, with the place.
                    self._step_toward(self._landing(target))
                    if self._clock.time < target and not self._solver.state.finished:
                        if is_check_due(self._clock):
                            self._check()
                            self._give_notices()
                        for observer in observers:
                            observer.after_step(self._solver.state, self._clock)
                self._after_step()
            finished = self._solver.state.finished
            with np.errstate(all="ignore"):
                self._check()
                self._give_notices()
                for observer in observers:
                    observer.at_frame(
                        self._solver.state, self._clock, finished or target == times[-1]
                    )
            if finished:
                break

    def _landing(self, target: float) -> float:
        """Where the next equal steps lead, on the way to `target`."""
        return target

    def _after_step(self) -> None:
        pass
