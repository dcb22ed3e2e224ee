"""The observer that keeps a run: frames, checkpoints, signals, and faults and notices."""

import io
import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kinpde.compute import signals
from kinpde.core.splitting import Observer
from kinpde.core.state import Clock, State
from kinpde.errors import Checkpointed, Fault, Notice, RunError, notice_attributes
from kinpde.runs.setup import Setup
from kinpde.runs.stepper import Stepper
from kinpde.store import checkpoint
from kinpde.store.writer import Writer

# A checkpoint waits for this many times its own cost, and for at least a second.
_CHECKPOINT_PATIENCE = 50
_WORTH_SYNCING = 1.0  # seconds of computing
_ASSUMED_BYTES_PER_SECOND = 3e8  # until one has been timed


class Recorder:
    """Writes one run's file, or a buffer. `attributes` describe the command that it belongs to.

    A file that is carried on has `stored_times`, and has taken `wall_seconds` so far.
    """

    def __init__(
        self,
        setup: Setup,
        path: Path | io.BytesIO,
        stepper: Stepper,
        attributes: dict[str, str],
        stored_times: Sequence[float] = (),
        wall_seconds: float = 0.0,
    ) -> None:
        self._setup, self._ranks, self._attributes = setup, setup.ranks, attributes
        self._stepper, state = stepper, stepper._solver.state
        self._file = path if isinstance(path, Path) else None
        self._began = time.perf_counter() - wall_seconds
        size = sum(variable.values.nbytes for variable in state.snapshot().values())
        self._sync_due, self._notices_kept = 0.0, len(stepper.notices)
        self._schedule(size * self._ranks.size / _ASSUMED_BYTES_PER_SECOND)
        self._vote: Callable[[], float] | None = None
        self._last_stored = stored_times[-1] if stored_times else -1.0
        if self._file and not stored_times and self._ranks.is_root:
            self._file.parent.mkdir(exist_ok=True)
            checkpoint.checkpoint_of(self._file).unlink(missing_ok=True)  # It has lost its result.
        self._writer = Writer(path, not stored_times, state.coordinates(), self._ranks)

    @property
    def has_frames(self) -> bool:
        """Whether any frame is stored."""
        return self._last_stored >= 0

    def record(self, times: Sequence[float], watchers: Sequence[Observer] = ()) -> None:
        """A signal that is deferred meanwhile stops the run at its next step, with a checkpoint."""
        try:
            try:
                if self.has_frames:
                    self._writer.commit(True, **self._description(), status="running")
                self._stepper._advance(times, [self, *watchers])
            except Fault as fault:
                if self.has_frames:
                    self._commit(self._stepper._clock, "failed", failure=fault.failure)
                where = f"{self._file}: " if self._file else ""
                raise Fault(fault.failure, f"{where}{fault}{self._kept}") from None
            except Notice:  # The user has made notices errors.
                if self.has_frames:
                    self._commit(self._stepper._clock, "running")
                raise
        except OSError as error:
            raise RunError(
                f"{self._file}: cannot be written: {error.strerror or error}{self._kept}. "
                "Make room, then carry on with --resume"
            ) from None
        finally:
            self._writer.close()

    @property
    def _kept(self) -> str:
        return f". Frames up to t = {self._last_stored:g} are kept" * self.has_frames

    def _description(self) -> dict[str, Any]:
        job, given = self._setup, {key: text for key, text in self._attributes.items() if text}
        given |= {"read": job.report.line} if job.report.line else {}
        return {"case": job.run.toml(), "inputs": json.dumps(job.inputs), **given}

    def _stop(self, message: str) -> Checkpointed:
        """Only rank 0 words it."""
        if not (self._ranks.is_root and self._file):
            return Checkpointed()
        return Checkpointed(f"{self._file}: {message}; carry on with --resume")

    def _commit(self, clock: Clock, status: str, durable: bool = False, **more: Any) -> None:
        """A commit is also synced to the disk whenever that stays a small part of the run."""
        began = time.perf_counter()
        durable = durable or (began > self._sync_due and self._is_worth_syncing())
        self._notices_kept = len(self._stepper.notices)
        more |= notice_attributes(self._stepper._health.notices) | {"steps": clock.steps}
        self._writer.commit(durable, status=status, wall_seconds=began - self._began, **more)
        if durable:
            self._sync_due = began + _CHECKPOINT_PATIENCE * (time.perf_counter() - began)

    def _is_worth_syncing(self) -> bool:
        return time.perf_counter() > self._began + _WORTH_SYNCING

    def after_step(self, state: State, clock: Clock) -> None:
        if self._notices_kept < len(self._stepper._health.notices):
            self._commit(clock, "running")
        self._attend(clock, lagging=self._ranks.size > 1)

    def at_frame(self, state: State, clock: Clock, last: bool) -> None:
        first = not self.has_frames
        if first and "initial_data" in self._setup.inputs:
            self._save(clock)  # From here on the run needs nothing outside its folder.
        if first:
            self._writer.keep(state.constants())
        if clock.time > self._last_stored:  # A resumed run passes its stored frames again.
            self._writer.append(clock.time, self._stepper._frame(last))
            self._commit(clock, "running", **(self._description() if first else {"behind": True}))
            self._last_stored = clock.time
        if last:
            self._count_vote()
            self._save(clock)
            self._commit(
                clock,
                "complete",
                durable=self._is_worth_syncing() or bool(self._attributes["command"]),
            )
            if self._ranks.sum(signals.received()):
                raise self._stop("is complete with a checkpoint, and the command has stopped")
        else:
            self._attend(clock)

    def _attend(self, clock: Clock, lagging: bool = False) -> None:
        """Write a checkpoint if one is due or a signal came. All ranks agree on both.

        If `lagging`, they act on the last step's vote, so that no rank waits for this one.
        """
        due = (
            self._ranks.is_root and bool(self._file) and time.perf_counter() > self._checkpoint_due
        )
        vote, earlier = 2 * signals.received() + due, self._count_vote()
        if lagging and not earlier:
            self._vote = self._ranks.begin_sum(vote)
            return
        requests = self._ranks.sum(vote)
        if requests:
            self._stepper._check()
            self._save(clock)
        if requests > 1:
            raise self._stop(f"stopped at t = {clock.time:g} with a checkpoint")

    def _count_vote(self) -> float:
        vote, self._vote = self._vote, None
        return vote() if vote else 0.0

    def _save(self, clock: Clock) -> None:
        if not self._file:
            return
        began = time.perf_counter()
        if self.has_frames:  # A checkpoint must never be ahead of the frames on disk.
            self._commit(clock, "running", durable=self._is_worth_syncing())
        checkpoint.save(
            self._file, self._stepper._solver, clock, self._setup.identity(), self._ranks
        )
        self._schedule(time.perf_counter() - began)

    def _schedule(self, cost: float) -> None:
        self._checkpoint_due = time.perf_counter() + max(1.0, _CHECKPOINT_PATIENCE * cost)
