"""Carry out runs: check them all first, then take them in turn."""

import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kinpde.case.plan import Run
from kinpde.compute import signals
from kinpde.compute import threads as threading
from kinpde.compute.ranks import SERIAL, Ranks
from kinpde.core.splitting import Observer
from kinpde.errors import InputError, Interrupted, blaming, give_notice, refuse
from kinpde.post.panels import check_panels
from kinpde.runs import ledger
from kinpde.runs.jobs import Action, Job
from kinpde.runs.ledger import Command
from kinpde.runs.own_code import OwnCode
from kinpde.runs.recorder import Recorder
from kinpde.runs.stepper import Stepper
from kinpde.store.files import make_folder, recover
from kinpde.store.locks import UNLOCKED, exclusive
from kinpde.store.reader import Result
from kinpde.store.replacement import discard_abandoned, is_from, promote, waiting_place
from kinpde.store.transaction import journal_of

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


def command_of(
    figure: str, runs: list[Run], sweep: dict[str, Any] | None = None, own_code: bool = False
) -> Command:
    """What a folder will remember of these runs."""
    return Command(figure, {run.label: run.toml() for run in runs}, sweep, own_code)


def with_token(folder: Path, command: Command, options: Options) -> Command:
    """A forced command gets a new token. Repeated without force, it takes up its old one."""
    token = new_token() if options.force else ledger.unfinished_token(folder, command)
    return replace(command, token=options.ranks.gather(token)[0])


def finish(folder: Path, command: Command, options: Options) -> None:
    """A forced command that has ended replaces nothing more."""
    if command.token and options.ranks.is_root:
        ledger.remember(folder, replace(command, token=""))


def new_token() -> str:
    """A name for one forced command."""
    return uuid.uuid4().hex[:8]


def carry_out(
    runs: list[Run],
    folder: Path,
    options: Options,
    own: OwnCode | None = None,
    watch: Watcher | None = None,
    command: Command | None = None,
    token: str = "",
) -> dict[str, Outcome]:
    """Write `folder/<label>.h5` for each run. Nothing is written unless all of them can start.

    With a `token`, files that lack it are replaced, once all the new ones are whole. The folder
    remembers the `command` before anything in it changes.
    """
    ranks, paths = options.ranks, [folder / f"{run.label}.h5" for run in runs]
    jobs = [
        Job(run, own or OwnCode(), ranks, path=path) for run, path in zip(runs, paths, strict=True)
    ]
    with ranks.failing_together(), computing(options), ExitStack() as locks:
        for job in jobs:
            with blaming(job.run.origin):
                check_panels(job.run.problem.figure.panels)
        _refuse_replacing_inputs(jobs)
        token = ranks.gather(token or _token_for_own_code(jobs, options))[0]
        actions = _decide(jobs, paths, options, token)
        moving = any(waiting_place(path, token).parent.exists() for path in paths if token)
        busy = moving or actions != ["reuse"] * len(jobs) or any(map(_has_journal, paths))
        ready: dict[str, Stepper] = {}
        try:
            for job, action in zip(jobs[::-1], actions[::-1], strict=True):
                if action != "reuse":  # The first run's solver is made last, and kept.
                    ready.clear()
                    ready[job.run.label] = job.build()
        except Interrupted:
            if command and ranks.is_root:
                ledger.remember(folder, command)
            raise
        locked = True
        if ranks.gather(busy or bool(command and command.sweep and os.access(folder, os.W_OK)))[0]:
            checked = [(job.path, job.clock, job.stored_times) for job in jobs]
            if ranks.is_root:
                with signals.deferred():
                    locked = _take_folder(folder, paths, token, command, locks)
            locked = ranks.gather(locked)[0]
            actions = _decide(jobs, paths, options, token)  # Now no other run can change them.
            ranks.gather(None)
            if checked != [(job.path, job.clock, job.stored_times) for job in jobs]:
                ready.clear()
        attributes = {"companions": json.dumps([job.run.toml() for job in jobs]), "command": token}
        for job, action in zip(jobs, actions, strict=True):
            signals.stop_if_received()
            if not (locked or action == "reuse" or UNLOCKED in job.notices):
                job.notices.append(UNLOCKED)
            for sentence in job.notices if ranks.is_root else ():
                give_notice(job.run.label, sentence)
            if action != "reuse":
                _advance(job, ready.popitem()[1] if ready else job.build(), attributes, watch)
        ranks.gather(None)
        with signals.deferred():
            for path in paths if token and busy and ranks.is_root else ():
                promote(path, token)
        ranks.gather(None)
        results = zip(runs, paths, actions, strict=True)
        return {run.label: Outcome(Result(path), action) for run, path, action in results}


@contextmanager
def computing(options: Options) -> Iterator[None]:
    """Set the kernels' threads. BLAS gets one, since its results may depend on the count."""
    share = threading.share_of(options.ranks)
    with (
        threading.limit(share if options.threads is None else options.threads),
        threading.one_blas(),
    ):
        yield


def _has_journal(path: Path) -> bool:
    return journal_of(path).exists()


def _token_for_own_code(jobs: list[Job], options: Options) -> str:
    """Finished runs with a user's code are computed anew, and deserve the same care as --force."""
    again = (job.path.exists() and job.decide(options.resume) == "start" for job in jobs)
    return new_token() if any(job.has_code() for job in jobs) and any(list(again)) else ""


def _decide(jobs: list[Job], paths: list[Path], options: Options, token: str) -> list[Action]:
    """If any result is to be replaced, all the new ones wait beside the old."""
    old = [bool(token) and not (path.exists() and is_from(path, token)) for path in paths]
    waiting = any(
        is_old and (path.exists() or waiting_place(path, token).exists())
        for is_old, path in zip(old, paths, strict=True)
    )
    for job, is_old, path in zip(jobs, old, paths, strict=True):
        job.path = waiting_place(path, token) if waiting and is_old else path
    return [job.decide(options.resume) for job in jobs]


def _take_folder(
    folder: Path, paths: list[Path], token: str, command: Command | None, locks: ExitStack
) -> bool:
    """Lock the files and mend them. Returns whether the file system has locks."""
    make_folder(folder)
    locked = [locks.enter_context(exclusive(path)) for path in paths]
    if command:
        ledger.remember(folder, command)
    for path in paths:
        recover(path)
        if token:
            discard_abandoned(path, token)
    return all(locked)


def _advance(job: Job, stepper: Stepper, attributes: dict[str, str], watch: Watcher | None) -> None:
    stepper._health.notices = list(job.notices)
    times = sorted({*job.stored_times, *job.run.problem.frames()})
    with signals.deferred(), watch(job) if watch else nullcontext() as watcher:
        recorder = Recorder(job, job.path, stepper, attributes, job.stored_times, job.wall_seconds)
        recorder.record(times, [watcher] if watcher else [])


def _refuse_replacing_inputs(jobs: list[Job]) -> None:
    targets = {job.path.resolve() for job in jobs}
    for job in jobs:
        source = getattr(job.run.problem.initial, "path", None)
        if source and Path(source).resolve() in targets:
            raise refuse("initial.path", source, "would be replaced by this run; use another --out")
