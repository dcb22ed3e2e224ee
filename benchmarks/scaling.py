"""Two MPI ranks on 512² × 32, the cost of output, and the inputs of the cost model."""

import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import kinpde
from benchmarks.timing import peak_bytes, report, seconds, stepper
from kinpde.case.plan import load_case
from kinpde.compute import threads
from kinpde.compute.ranks import world
from kinpde.runs.blueprint import Blueprint
from kinpde.verify.harness import build

GRID = {"domain.cells": [512, 512]}


def _time_steps(rows: int) -> None:
    """In a process of its own: print seconds per step on one thread, and per halo exchange."""
    (case,) = load_case("periodic_wave").runs("kinetic", {"domain.cells": [rows, 512]})
    solver = Blueprint(case, ranks=world()).solver()
    for work in (stepper(solver, 1), solver.state.field.fill_ghosts):
        times = []
        for _ in range(100):
            began = time.perf_counter()
            work()
            times.append(time.perf_counter() - began)
        if world().is_root:
            print(sorted(times)[50])


def _launch(rows: int, *launcher: str) -> subprocess.Popen[bytes]:
    line = [*launcher, sys.executable, "-m", "benchmarks.scaling", str(rows)]
    return subprocess.Popen(line, stdout=subprocess.PIPE)


def _times(*processes: subprocess.Popen[bytes]) -> list[float]:
    return max([float(word) for word in process.communicate()[0].split()] for process in processes)


def run(options: Namespace) -> None:
    mpiexec, rounds = str(Path(sys.executable).with_name("mpiexec")), []
    for _ in range(3):
        serial, apart = _times(_launch(512)), _times(_launch(256), _launch(256))
        rounds.append([serial[0], apart[0], *_times(_launch(512, mpiexec, "-n", "2"))])
    serial, apart, ranks, halo = (sorted(column)[1] for column in zip(*rounds, strict=True))
    report(
        "parallel efficiency of two ranks",
        50 * serial / ranks,
        "%",
        at_least=min(80, 50 * serial / apart),
    )
    report("  of two independent processes", 50 * serial / apart, "%")
    report(
        "  compute per unknown and step, with both cores busy", 2e9 * apart / (32 * 512**2), "ns"
    )
    report("  halo exchange per step", 1e6 * halo, "µs")

    def stored() -> None:
        with tempfile.TemporaryDirectory() as folder:
            kinpde.run("periodic_wave", "kinetic", GRID, out=folder, threads=2)

    def in_memory() -> None:
        with threads.limit(2):
            build("periodic_wave", "kinetic", GRID)._advance([0.5, 1.0, 1.5, 2.0])

    with_files, without = seconds(stored, in_memory, rounds=5)
    report(
        "frames and checkpoints, share of the run",
        100 * (1 - without / with_files),
        "%",
        at_most=10,
    )
    line = "periodic_wave --solver kinetic --set time.save_every=0.05 -- --set time.end=100"
    report("peak memory of 2,000 frames above that of 40", peak_bytes(*line.split()) / 2**20, "MiB")


if __name__ == "__main__":
    _time_steps(int(sys.argv[1]))
