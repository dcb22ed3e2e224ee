"""The observer that keeps a run: frames, checkpoints, signals, and faults and notices."""

import json
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from kinpde.case.jobs import Job
from kinpde.errors import Interrupted, RunError, give_notice
from kinpde.health import Health, is_check_due
from kinpde.splitting import Clock, Solver, State
from kinpde.store import checkpoint
from kinpde.store.transaction import journal_of
from kinpde.store.writer import Writer

# A checkpoint waits for this many times its own cost, and for at least a second.
_CHECKPOINT_PATIENCE = 50
_ASSUMED_BYTES_PER_SECOND = 3e8  # until one has been timed


class Recorder:
    """Writes one job's file. `companions` are the TOML of all runs that were asked for with it."""

    def __init__(self, job: Job, solver: Solver, companions: list[str]) -> None:
        self._job, self._ranks, self._companions = job, job.ranks, companions
        state, self._health = solver.state, Health(solver, job.ranks, job.notices)
        self._began = time.perf_counter() - job.wall_seconds
        size = sum(variable.values.nbytes for variable in state.snapshot().values())
        self._signal = 0
        self._schedule(size * self._ranks.size / _ASSUMED_BYTES_PER_SECOND)
        self._last_stored = job.stored_times[-1] if job.stored_times else -1.0
        output = job.run.problem.output
        self._detailed = output.particles if job.run.recipe.level == "particle" else output.f
        if not job.stored_times and self._ranks.is_root:
            for old in (job.path, journal_of(job.path), checkpoint.checkpoint_of(job.path)):
                old.unlink(missing_ok=True)
        self._writer = Writer(job.path, not job.stored_times, state.coordinates(), self._ranks)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """While this lasts, SIGINT and SIGTERM stop the run at the next step, with a checkpoint."""
        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
        previous = {number: signal.signal(number, self._note_signal) for number in numbers}
        try:
            if self._job.stored_times:
                self._writer.commit(**self._description(), status="running")
            with np.errstate(all="ignore"):  # `_check` reports these, with the place.
                yield
        except OSError as error:
            kept = f"Frames up to t = {self._last_stored:g} are kept. " * (self._last_stored >= 0)
            raise RunError(
                f"{self._job.path}: cannot be written: {error.strerror or error}. "
                f"{kept}Make room, then carry on with --resume"
            ) from None
        finally:
            self._writer.close()
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _note_signal(self, number: int, frame: Any) -> None:
        self._signal = number

    def _description(self) -> dict[str, Any]:
        job, companions = self._job, json.dumps(self._companions)
        return {"case": job.run.toml(), "inputs": json.dumps(job.inputs), "companions": companions}

    def _commit(self, clock: Clock, status: str, **more: Any) -> None:
        seconds = time.perf_counter() - self._began
        more["notices"] = json.dumps(self._health.notices)
        self._writer.commit(status=status, steps=clock.steps, wall_seconds=seconds, **more)

    def after_step(self, state: State, clock: Clock) -> None:
        if is_check_due(clock):
            self._check(clock)
            self._give_notices(clock)
        self._attend(state, clock)

    def at_frame(self, state: State, clock: Clock, last: bool) -> None:
        self._check(clock)
        first = self._last_stored < 0
        if first and "initial_data" in self._job.inputs:
            self._save(state, clock)  # From here on the run needs nothing outside its folder.
        if clock.time > self._last_stored:  # A resumed run passes its stored frames again.
            self._writer.append(clock.time, state.frame(self._detailed, last))
            self._commit(clock, "running", **(self._description() if first else {}))
            self._last_stored = clock.time
        self._give_notices(clock)
        if last:
            self._save(state, clock)
            self._commit(clock, "complete")
        else:
            self._attend(state, clock)

    def _attend(self, state: State, clock: Clock) -> None:
        """Write a checkpoint if one is due or a signal came. All ranks agree on both."""
        due = self._ranks.is_root and time.perf_counter() > self._checkpoint_due
        requests = self._ranks.sum(2 * bool(self._signal) + due)
        if requests:
            self._check(clock)
            self._save(state, clock)
        if requests > 1 and not self._ranks.is_root:
            raise Interrupted
        if requests > 1:
            raise Interrupted(
                f"{self._job.path}: stopped at t = {clock.time:g} with a checkpoint; "
                "carry on with --resume"
            )

    def _save(self, state: State, clock: Clock) -> None:
        began = time.perf_counter()
        if self._last_stored >= 0:  # A checkpoint must never be ahead of the frames on disk.
            self._commit(clock, "running", durable=True)
        checkpoint.save(self._job.path, state, clock, self._job.identity(), self._ranks)
        self._schedule(time.perf_counter() - began)

    def _schedule(self, cost: float) -> None:
        self._checkpoint_due = time.perf_counter() + max(1.0, _CHECKPOINT_PATIENCE * cost)

    def _check(self, clock: Clock) -> None:
        if failure := self._health.fault(clock):
            kept = ""
            if self._last_stored >= 0:
                self._commit(clock, "failed", failure=failure)
                kept = f". Frames up to t = {self._last_stored:g} are kept"
            raise RunError(f"{self._job.path}: the solution is {failure}{kept}")

    def _give_notices(self, clock: Clock) -> None:
        if sentences := self._health.new_notices():
            self._commit(clock, "running")
            for sentence in sentences if self._ranks.is_root else ():
                give_notice(self._job.run.label, sentence)
