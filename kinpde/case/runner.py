"""Carry out runs: check them all first, then take them in turn."""

import json
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
from threadpoolctl import threadpool_limits

from kinpde.case.jobs import Action, Job
from kinpde.case.own_code import OwnCode
from kinpde.case.plan import Run, load_case
from kinpde.case.recorder import Recorder
from kinpde.case.settings import blaming
from kinpde.compute import threads as threading
from kinpde.compute.ranks import SERIAL, Ranks
from kinpde.errors import ForeignFile, InputError, give_notice, refuse
from kinpde.post.panels import check_panels
from kinpde.splitting import Observer, Solver, integrate
from kinpde.store.files import exclusive, make_folder
from kinpde.store.reader import Result

Watcher = Callable[[Job], AbstractContextManager[Observer]]


@dataclass(frozen=True)
class Options:
    """How to run, which never changes a result."""

    resume: bool = False
    force: bool = False
    threads: int | None = None
    ranks: Ranks = SERIAL

    def __post_init__(self) -> None:
        if self.resume and self.force:
            raise InputError("--resume carries on and --force starts anew; give only one")


@dataclass(frozen=True)
class Outcome:
    """A run's file, and whether it was started, resumed or reused."""

    result: Result
    action: Action


def carry_out(
    runs: list[Run],
    folder: Path,
    options: Options,
    own: OwnCode | None = None,
    watch: Watcher | None = None,
) -> dict[str, Outcome]:
    """Write `folder/<label>.h5` for each run. Nothing is written unless all of them can start."""
    ranks = options.ranks
    jobs = [Job(run, folder / f"{run.label}.h5", own or OwnCode(), ranks) for run in runs]
    with ranks.failing_together(), computing(options):
        ready: dict[str, Solver] = {}
        for job in reversed(jobs):  # The first run's solver is made last, and kept.
            with blaming(job.run.origin):
                check_panels(job.run.problem.figure.panels)
            if job.decide(options.resume, options.force) != "reuse":
                ready.clear()
                ready[job.run.label] = job.build()
        _refuse_replacing_inputs(jobs)
        companions = [job.run.toml() for job in jobs]
        return {job.run.label: _carry_out(job, options, ready, companions, watch) for job in jobs}


@contextmanager
def computing(options: Options) -> Iterator[None]:
    """Set the kernels' threads. BLAS gets one, since its results may depend on the count."""
    share = options.ranks.threads_each(threading.available())
    with (
        threading.limit(share if options.threads is None else options.threads),
        threadpool_limits(1),
    ):
        yield


def _carry_out(
    job: Job,
    options: Options,
    ready: dict[str, Solver],
    companions: list[str],
    watch: Watcher | None,
) -> Outcome:
    with ExitStack() as stack:
        checked = job.clock, job.stored_times
        action = job.decide(options.resume, options.force)
        for sentence in job.notices if job.ranks.is_root else ():
            give_notice(job.run.label, sentence)
        if action != "reuse":
            if job.ranks.is_root:
                make_folder(job.path.parent)
                stack.enter_context(exclusive(job.path))
            job.ranks.gather(None)
            action = job.decide(options.resume, options.force)  # Now no other run can change it.
            job.ranks.gather(None)
        if action != "reuse":
            if checked != (job.clock, job.stored_times):
                ready.clear()
            solver = ready.pop(job.run.label, None) or job.build()
            recorder = Recorder(job, solver, companions)
            stack.enter_context(recorder.recording())
            watcher = stack.enter_context(watch(job) if watch else nullcontext())
            times = sorted({*job.stored_times, *job.run.problem.frames()})
            integrate(solver, times, [recorder, watcher] if watcher else [recorder], job.clock)
    job.ranks.gather(None)
    return Outcome(Result(job.path), action)


def _refuse_replacing_inputs(jobs: list[Job]) -> None:
    targets = {job.path.resolve() for job in jobs}
    for job in jobs:
        source = getattr(job.run.problem.initial, "path", None)
        if source and Path(source).resolve() in targets:
            raise refuse("initial.path", source, "would be replaced by this run; use another --out")


def stored_runs(folder: Path, changes: Mapping[str, Any]) -> list[Run]:
    """The runs that a folder's files describe, with those that had not yet begun."""
    results = []
    for path in sorted(folder.glob("*.h5")):
        with suppress(ForeignFile):
            results.append(Result(path))
    if not results:
        raise InputError(f"{folder}: holds no run to resume; a sweep resumes by its own command")
    tables = {}
    for result in results:
        for table in map(tomllib.loads, json.loads(result.attrs["companions"])):
            tables[table["run"][0]["label"]] = table
    tables |= {result.name: result.case for result in results}
    return [load_case(table).runs(None, changes)[0] for table in tables.values()]
