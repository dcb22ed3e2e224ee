"""Timing that is fair on a noisy machine, and the rows of the report."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from kinpde.compute import threads
from kinpde.core.state import Clock

Work = Callable[[], object]


def seconds(*works: Work, rounds: int = 9) -> list[float]:
    """Each work's median time. They take turns, so a slow spell hits all alike.

    Quick work is repeated within its turn, so that it is timed with warm caches.
    """
    times: list[list[float]] = [[] for _ in works]
    for work in works:
        work()
    for _ in range(rounds):
        for work, record in zip(works, times, strict=True):
            turn: list[float] = []
            while sum(turn) < 0.05:
                began = time.perf_counter()
                work()
                turn.append(time.perf_counter() - began)
            record.append(statistics.median(turn))
    return [statistics.median(record) for record in times]


def stepper(built: Any, count: int = 2) -> Work:
    """One full step of a solver on so many threads."""
    solver = getattr(built, "solver", built)
    clock, far = Clock(), 1e6 * solver.max_dt

    def step() -> None:
        with threads.limit(count):
            solver.step(clock, far)

    return step


def peak_bytes(*arguments: str) -> int:
    """The peak resident memory of `python -m kinpde.case ...`, less that of a tiny run before it.

    The tiny run is given by the arguments up to "--"; those after it make the run large.
    """
    split = arguments.index("--")
    small, large = arguments[:split], arguments[:split] + arguments[split + 1 :]
    program = (
        "import contextlib, io, re, sys, tempfile; from kinpde.case.__main__ import main\n"
        "with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):\n"
        "    assert main([*sys.argv[1:], '--out', out, '--no-plots', '--no-sweep']) == 0\n"
        "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    )
    peaks = [
        int(subprocess.check_output([sys.executable, "-c", program, *a]))
        for a in (small, small, large)
    ]
    return 1024 * (peaks[2] - peaks[1])  # The first run may have compiled.


def report(
    what: str, value: float, unit: str = "", at_least: float = 0, at_most: float = 0
) -> None:
    """Print one figure, with its target if it has one."""
    verdict = ""
    if at_least or at_most:
        met = value >= at_least if at_least else value <= at_most
        target = f"≥ {at_least:.3g}" if at_least else f"≤ {at_most:g}"
        verdict = f"target {target}: {'met' if met else 'MISSED'}"
    print(f"  {what:<66} {value:>10.3g} {unit:<7} {verdict}", flush=True)
