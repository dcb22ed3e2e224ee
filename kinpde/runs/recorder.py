"""The observer that keeps a run: frames, checkpoints, signals, and faults and notices."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from kinpde.compute import signals
from kinpde.core.health import Health, is_check_due
from kinpde.core.splitting import Clock, Solver, State
from kinpde.errors import Checkpointed, RunError, give_notice
from kinpde.runs.jobs import Job
from kinpde.store import checkpoint
from kinpde.store.writer import Writer

# A checkpoint waits for this many times its own cost, and for at least a second.
_CHECKPOINT_PATIENCE = 50
_WORTH_SYNCING = 1.0  # seconds of computing
_ASSUMED_BYTES_PER_SECOND = 3e8  # until one has been timed


class Recorder:
    """Writes one job's file. `attributes` describe the command that it belongs to."""

    def __init__(self, job: Job, solver: Solver, attributes: dict[str, str]) -> None:
        self._job, self._ranks, self._attributes = job, job.ranks, attributes
        state, self._health = solver.state, Health(solver, job.ranks, job.notices)
        self._began = time.perf_counter() - job.wall_seconds
        size = sum(variable.values.nbytes for variable in state.snapshot().values())
        self._sync_due = 0.0
        self._schedule(size * self._ranks.size / _ASSUMED_BYTES_PER_SECOND)
        self._last_stored = job.stored_times[-1] if job.stored_times else -1.0
        output = job.run.problem.output
        self._detailed = output.particles if job.run.recipe.level == "particle" else output.f
        if not job.stored_times and self._ranks.is_root:
            job.path.parent.mkdir(exist_ok=True)
            checkpoint.checkpoint_of(job.path).unlink(missing_ok=True)  # It has lost its result.
        self._writer = Writer(job.path, not job.stored_times, state.coordinates(), self._ranks)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """A signal that is deferred meanwhile stops the run at its next step, with a checkpoint."""
        try:
            if self._job.stored_times:
                self._writer.commit(True, **self._description(), status="running")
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

    def _description(self) -> dict[str, Any]:
        job, given = self._job, {key: text for key, text in self._attributes.items() if text}
        return {"case": job.run.toml(), "inputs": json.dumps(job.inputs), **given}

    def _stop(self, message: str) -> Checkpointed:
        """Only rank 0 words it."""
        if not self._ranks.is_root:
            return Checkpointed()
        return Checkpointed(f"{self._job.path}: {message}; carry on with --resume")

    def _commit(self, clock: Clock, status: str, durable: bool = False, **more: Any) -> None:
        """A commit is also synced to the disk whenever that stays a small part of the run."""
        began = time.perf_counter()
        durable = durable or (began > self._sync_due and self._is_worth_syncing())
        more |= {"notices": json.dumps(self._health.notices), "steps": clock.steps}
        self._writer.commit(durable, status=status, wall_seconds=began - self._began, **more)
        if durable:
            self._sync_due = began + _CHECKPOINT_PATIENCE * (time.perf_counter() - began)

    def _is_worth_syncing(self) -> bool:
        return time.perf_counter() > self._began + _WORTH_SYNCING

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
            self._commit(
                clock,
                "complete",
                durable=self._is_worth_syncing() or bool(self._attributes["command"]),
            )
            if self._ranks.sum(signals.received()):
                raise self._stop("is complete with a checkpoint, and the command has stopped")
        else:
            self._attend(state, clock)

    def _attend(self, state: State, clock: Clock) -> None:
        """Write a checkpoint if one is due or a signal came. All ranks agree on both."""
        due = self._ranks.is_root and time.perf_counter() > self._checkpoint_due
        requests = self._ranks.sum(2 * signals.received() + due)
        if requests:
            self._check(clock)
            self._save(state, clock)
        if requests > 1:
            raise self._stop(f"stopped at t = {clock.time:g} with a checkpoint")

    def _save(self, state: State, clock: Clock) -> None:
        began = time.perf_counter()
        if self._last_stored >= 0:  # A checkpoint must never be ahead of the frames on disk.
            self._commit(clock, "running", durable=self._is_worth_syncing())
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
