"""Run a sweep's members side by side, one core each, and carry on past those that fail."""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kinpde.case.plan import Run
from kinpde.case.runner import Options, carry_out
from kinpde.compute import threads
from kinpde.compute.ranks import SERIAL
from kinpde.errors import Interrupted, Notice


@dataclass(frozen=True)
class Measured:
    """A member's last diagnostics, or why it failed."""

    label: str
    values: dict[str, float] = field(default_factory=dict)
    reused: bool = False
    failure: str = ""
    notices: list[str] = field(default_factory=list)


def run_members(runs: list[Run], folder: Path, options: Options) -> Iterator[Measured]:
    """Yield this rank's members as they end. Under MPI, each rank takes every P-th member."""
    ranks = options.ranks
    cores = options.threads or ranks.threads_each(threads.available())
    mine, workers = runs[ranks.rank :: ranks.size], min(cores, len(runs)) if ranks.size == 1 else 1
    options = replace(options, ranks=SERIAL, threads=max(1, cores // workers))
    if workers == 1:
        yield from (_measure(run, folder, options) for run in mine)
        return
    lost: list[Run] = []
    yield from _in_processes(mine, workers, folder, options, lost)
    # A killed worker takes the pool with it. Finding the culprit needs one member at a time.
    while lost:
        waiting, lost = lost, []
        yield from _in_processes(waiting, 1, folder, options, lost)
        if lost:
            yield Measured(
                lost.pop(0).label, failure="its process was killed; was it out of memory?"
            )


def _measure(run: Run, folder: Path, options: Options) -> Measured:
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):  # The report gives them.
            outcome = carry_out([run], folder, options)[run.label]
    except Exception as error:
        return Measured(run.label, failure=str(error) or type(error).__name__)
    values = {name: float(series[-1]) for name, series in outcome.result.diagnostics.items()}
    values |= {name: float(outcome.result.attrs[name]) for name in ("steps", "wall_seconds")}
    return Measured(run.label, values, outcome.action == "reuse", notices=outcome.result.notices)


def _in_processes(
    runs: list[Run], workers: int, folder: Path, options: Options, lost: list[Run]
) -> Iterator[Measured]:
    def stop(number: int, frame: Any) -> None:
        raise Interrupted(f"{folder.parent}: stopped; the same command carries on")

    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        futures = {pool.submit(_work, run, folder, options): run for run in runs}
        yield from (f.result() for f in as_completed(futures) if not f.exception())
        for future, run in futures.items():
            if isinstance(future.exception(), BrokenProcessPool):
                lost.append(run)
            else:
                future.result()
    except BaseException:
        for worker in multiprocessing.active_children():
            worker.terminate()  # A member in progress writes its checkpoint.
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        for number, handler in previous.items():
            signal.signal(number, handler)


def _work(run: Run, folder: Path, options: Options) -> Measured:
    try:
        return _measure(run, folder, options)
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
