"""Run a sweep's members side by side, one core each, and carry on past those that fail."""

import multiprocessing
import os
import shutil
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from kinpde.case.plan import Run
from kinpde.compute import memory, signals, threads
from kinpde.compute.ranks import SERIAL, Ranks
from kinpde.errors import Checkpointed, Interrupted, Notice, NoticeText
from kinpde.runs.runner import Options, carry_out

_PROCESS_BYTES = 250e6  # Python, the libraries and the compiler


@dataclass(frozen=True)
class Measured:
    """A member's last diagnostics, or why it failed."""

    label: str
    values: dict[str, float] = field(default_factory=dict)
    reused: bool = False
    failure: str = ""
    notices: list[NoticeText] = field(default_factory=list)


def run_members(runs: list[Run], folder: Path, options: Options, token: str) -> Iterator[Measured]:
    """Yield this rank's members as they end. Under MPI, a rank that is free takes the next."""
    ranks = options.ranks
    cores = options.threads or ranks.threads_each(threads.available())
    workers = min(cores, _room_for(runs)) if ranks.size == 1 else 1
    options = replace(options, ranks=SERIAL, threads=max(1, cores // workers))
    measure = partial(_measure, folder, options, token)
    if workers == 1:
        yield from map(measure, _claimed(runs, folder, ranks) if ranks.size > 1 else runs)
        return
    lost: list[Run] = []
    yield from _in_processes(runs, workers, measure, lost)
    # A killed worker takes the pool with it. Finding the culprit needs one member at a time.
    while lost:
        waiting, lost = lost, []
        yield from _in_processes(waiting, 1, measure, lost)
        if lost:
            yield Measured(
                lost.pop(0).label, failure="its process was killed; was it out of memory?"
            )


def _room_for(runs: list[Run]) -> int:
    """How many of the largest member fit into memory side by side."""
    with memory.tally() as sizes:
        for run in runs:
            run.recipe.check(run.problem)
    each = _PROCESS_BYTES + max(sizes, default=0)
    return max(1, int(min(len(runs), memory.shared_capacity() / each)))


def _claimed(runs: list[Run], folder: Path, ranks: Ranks) -> Iterator[Run]:
    """Creating a file is atomic, and needs no rank to stay idle and hand out the members."""
    claims = folder / ".claims"
    if ranks.is_root:
        shutil.rmtree(claims, ignore_errors=True)  # those of a sweep that was killed
        claims.mkdir(parents=True)
    ranks.gather(None)
    for number, run in enumerate(runs):
        try:
            (claims / str(number)).touch(exist_ok=False)
        except FileExistsError:
            continue
        yield run
    ranks.gather(None)
    if ranks.is_root:
        shutil.rmtree(claims)


def _measure(folder: Path, options: Options, token: str, run: Run) -> Measured:
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):  # The report gives them.
            outcome = carry_out([run], folder, options, token=token)[run.label]
    except Checkpointed as stop:
        raise Interrupted(*stop.args) from None  # The other ranks of a sweep have not agreed to it.
    except Exception as error:
        signals.stop_if_received()
        return Measured(run.label, failure=str(error) or type(error).__name__)
    values = {name: float(series[-1]) for name, series in outcome.result.diagnostics.items()}
    values |= {name: float(outcome.result.attrs[name]) for name in ("steps", "wall_seconds")}
    return Measured(
        run.label, values, outcome.action == "reuse", notices=outcome.result._coded_notices()
    )


def _in_processes(
    runs: list[Run], workers: int, measure: Callable[[Run], Measured], lost: list[Run]
) -> Iterator[Measured]:
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        with signals.deferred(), _children_deaf_to_ctrl_c():
            futures = {pool.submit(_work, measure, run): run for run in runs}
        yield from (f.result() for f in as_completed(futures) if not f.exception())
        for future, run in futures.items():
            if isinstance(future.exception(), BrokenProcessPool):
                lost.append(run)
            else:
                future.result()
    except BaseException as error:
        for worker in multiprocessing.active_children():
            worker.terminate()  # A member in progress writes its checkpoint.
        if isinstance(error, Interrupted):
            raise Interrupted(
                "the sweep has stopped; the same command carries on, as does --resume"
            ) from None
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """Workers inherit the mask, so a Ctrl-C while they start up prints no tracebacks."""
    mask = getattr(signal, "pthread_sigmask", None)
    previous = mask(signal.SIG_BLOCK, [signal.SIGINT]) if mask else ()
    try:
        yield
    finally:
        if mask:
            mask(signal.SIG_SETMASK, previous)


def _work(measure: Callable[[Run], Measured], run: Run) -> Measured:
    try:
        with signals.catching():
            return measure(run)
    except KeyboardInterrupt:
        os._exit(1)  # The pool would hand this worker another member.


def _follow_parent() -> None:
    """Stop when the parent is gone, even if it was killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
