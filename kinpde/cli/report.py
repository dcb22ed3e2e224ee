"""What a run shows: progress with time left, then its figure and a short table."""

import datetime
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from kinpde.cli.common import console, print_table
from kinpde.core.splitting import Observer
from kinpde.core.state import Clock, State
from kinpde.errors import InputError, suggest
from kinpde.post.comparison import final_distance
from kinpde.post.panels import SERIES
from kinpde.runs.jobs import Job
from kinpde.runs.runner import Outcome
from kinpde.store.reader import Result

_SECONDS_BETWEEN_LINES = 2, 30  # at a frame, and between frames


class _Bar:
    def __init__(self, bar: Progress, job: Job) -> None:
        self._bar = bar
        self._task = bar.add_task(job.run.label, total=job.run.problem.frames()[-1] or 1)

    def after_step(self, state: State, clock: Clock) -> None:
        self._bar.update(self._task, completed=clock.time)

    def at_frame(self, state: State, clock: Clock, last: bool) -> None:
        self.after_step(state, clock)


class _Log:
    """Progress as plain lines, for a batch job's log."""

    def __init__(self, job: Job) -> None:
        self._label, self._end = job.run.label, job.run.problem.frames()[-1]
        self._first: tuple[float, float] | None = None
        self._printed, self._is_serial = -float("inf"), job.ranks.size == 1

    def after_step(self, state: State, clock: Clock) -> None:
        self._first = self._first or (time.perf_counter(), clock.time)  # after any compiling
        self._line(clock, "at", _SECONDS_BETWEEN_LINES[1])

    def at_frame(self, state: State, clock: Clock, last: bool) -> None:
        if clock.steps:
            self._first = self._first or (time.perf_counter(), clock.time)
        saved = (
            last or self._is_serial
        )  # Over ranks, the frame may still be on its way to the disk.
        self._line(clock, "saved" if saved else "at", 0 if last else _SECONDS_BETWEEN_LINES[0])

    def _line(self, clock: Clock, verb: str, patience: float) -> None:
        if (now := time.perf_counter()) - self._printed < patience:
            return
        self._printed, left = now, ""
        if self._first and clock.time > self._first[1]:
            pace = (now - self._first[0]) / (clock.time - self._first[1])
            left = f", {datetime.timedelta(seconds=round(pace * (self._end - clock.time)))} left"
        print(f"{self._label}: {verb} t = {clock.time:g} of {self._end:g}{left}", flush=True)


def compiling() -> None:
    """Say what a first run waits for."""
    print("compiling kernels; later runs reuse them", flush=True)


@contextmanager
def progress(job: Job) -> Iterator[Observer]:
    """A bar on a terminal, and lines elsewhere."""
    if job.report.line and not job.stored_times:
        print(f"{job.run.label}: read {job.report.line}", flush=True)
    if job.stored_times:
        print(
            f"{job.run.label}: resuming from t = {job.clock.time if job.clock else 0:g}", flush=True
        )
    if not sys.stdout.isatty():
        yield _Log(job)
        return
    columns = TextColumn("{task.description:<20}"), BarColumn(), TaskProgressColumn()
    left = TimeRemainingColumn(), TextColumn("left")
    with Progress(*columns, *left, console=console(), transient=True) as bar:
        yield _Bar(bar, job)


def conclude(outcomes: dict[str, Outcome], figure: Path | None) -> None:
    """Draw the figure, as PNG and PDF, and print each run's mass balance, distance and file."""
    results = [outcome.result for outcome in outcomes.values()]
    if figure:
        from kinpde.post.figures import plot, save

        save(plot(results), figure, figure.with_suffix(".pdf"))
        print(f"figure: {figure}")
        known = {name for result in results for name in result.axes if name.startswith(SERIES)}
        for name in results[0].case["figure"]["panels"]:
            if name.startswith(SERIES) and name not in known:
                print(f"figure: left out {name}, which no run has. {suggest(name, known)}")
    macro = next((r for r in results if r.case["run"][0]["solver"]["level"] == "macro"), None)
    rows = []
    for label, outcome in outcomes.items():
        result = outcome.result
        balance = result.diagnostics.get("mass_balance")
        rows.append((
            label,
            "-" if balance is None else f"{balance[-1]:.1e}",
            _distance(result, macro),
            "reused" if outcome.action == "reuse" else f"{result.attrs['wall_seconds']:.1f} s",
            str(result.path),
        ))  # fmt: skip
    print_table(["run", "mass balance", "L¹ from macro", "time", "file"], rows)
    if notices := [(result.name, notice) for result in results for notice in result.notices]:
        print_table(["run", "notice"], notices)


def _distance(result: Result, macro: Result | None) -> str:
    if macro is None or macro is result:
        return "-"
    try:
        return f"{final_distance(macro, result):.2e}"
    except InputError:  # The runs share no place or no time.
        return "-"
